use holdfast_protocol::{Name, api::Revocation};

use super::Target;

#[derive(clap::Args)]
pub struct Args {
    user: Name,
    #[arg(long, default_value_t = Name::default_tenant())]
    tenant: Name,
    #[command(flatten)]
    target: Target,
}

pub async fn run(Args { user, tenant, target }: Args) -> anyhow::Result<()> {
    Ok(target.client()?.revoke(&Revocation { user, tenant: Some(tenant) }).await?)
}
