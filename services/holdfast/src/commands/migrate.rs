//! `holdfast migrate`.

use super::{Source, retry::retry};

pub async fn run(source: Source) -> anyhow::Result<()> {
    let settings = source.settings()?;
    let url = holdfast_settings::required("postgres.url", &settings.postgres.url)?;
    let store = holdfast_store::Store::new(url, "holdfast migrate", 1)?;
    retry(async || store.migrate().await).await
}
