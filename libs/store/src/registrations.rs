use holdfast_protocol::{
    Timestamp,
    app::{PackageName, Registration},
};
use sqlx::{query, query_as};

use crate::{Result, Store, Tx};

#[derive(Clone)]
pub struct RegistrationRow {
    pub package_name: PackageName,
    pub name: String,
    pub public_url: String,
    pub key_hash: [u8; 32],
    pub created_at: Timestamp,
}

impl RegistrationRow {
    pub fn describe(self, api_key: Option<String>) -> Registration {
        let Self { package_name, name, public_url, created_at, key_hash: _ } = self;
        Registration { package_name, name, public_url, created_at, api_key }
    }
}

impl Store {
    pub async fn registration_get(&self, package: &PackageName) -> Result<Option<RegistrationRow>> {
        let select = query_as!(
            RegistrationRow,
            r#"SELECT package_name AS "package_name: _", name, public_url, key_hash AS "key_hash: _",
                   created_at
               FROM app_registrations WHERE package_name = $1"#,
            package.as_str(),
        );
        Ok(select.fetch_optional(&self.pool).await?)
    }

    pub async fn registration_list(&self) -> Result<Vec<RegistrationRow>> {
        let select = query_as!(
            RegistrationRow,
            r#"SELECT package_name AS "package_name: _", name, public_url, key_hash AS "key_hash: _",
                   created_at
               FROM app_registrations ORDER BY package_name"#,
        );
        Ok(select.fetch_all(&self.pool).await?)
    }

    /// False if there was none.
    pub async fn registration_delete(&self, package: &PackageName) -> Result<bool> {
        let delete = query!("DELETE FROM app_registrations WHERE package_name = $1", package.as_str());
        Ok(delete.execute(&self.pool).await?.rows_affected() > 0)
    }
}

impl Tx {
    /// False if the package name is taken.
    pub async fn registration_insert(&mut self, row: &RegistrationRow) -> Result<bool> {
        let insert = query!(
            "INSERT INTO app_registrations (package_name, name, public_url, key_hash, created_at)
             VALUES ($1, $2, $3, $4, $5) ON CONFLICT DO NOTHING",
            row.package_name.as_str(),
            row.name,
            row.public_url,
            &row.key_hash,
            row.created_at,
        );
        Ok(insert.execute(&mut *self.inner).await?.rows_affected() > 0)
    }

    pub async fn registration_set_key(&mut self, package: &PackageName, key_hash: [u8; 32]) -> Result<()> {
        let update = query!(
            "UPDATE app_registrations SET key_hash = $2 WHERE package_name = $1",
            package.as_str(),
            &key_hash
        );
        update.execute(&mut *self.inner).await?;
        Ok(())
    }
}
