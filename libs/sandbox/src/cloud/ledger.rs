//! A cloud picks its own ids, and tells some of them only once. The ledger keeps them under our names.

use std::{collections::BTreeMap, fmt, marker::PhantomData, sync::Arc, time::SystemTime};

use async_trait::async_trait;
use parking_lot::Mutex;
use serde::{Serialize, de::DeserializeOwned};

use crate::{
    DeploymentId, Error, Result,
    owner::{Kind, Owner},
};

/// Text by key, shared by all callers of a provider. Writes are compare-and-set, which settles their races.
#[async_trait]
pub trait Ledger: fmt::Debug + Send + Sync {
    async fn get(&self, key: &str) -> Result<Option<String>>;

    /// False if the entry is not `old`. `uses` names the images that the new entry needs.
    async fn swap(&self, key: &str, old: Option<&str>, new: &str, uses: &[String]) -> Result<bool>;

    async fn remove(&self, key: &str) -> Result<()>;

    /// The keys that start with `prefix`, and when each was first written.
    async fn list(&self, prefix: &str) -> Result<Vec<(String, SystemTime)>>;

    /// Whether any entry needs the image.
    async fn uses(&self, image: &str) -> Result<bool>;
}

/// A ledger for sandboxes that need not outlive this process, such as the doctor's.
#[derive(Default)]
pub struct MemoryLedger(Mutex<BTreeMap<String, Row>>);

struct Row {
    entry: String,
    uses: Vec<String>,
    created_at: SystemTime,
}

impl fmt::Debug for MemoryLedger {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.0.lock().keys()).finish()
    }
}

#[async_trait]
impl Ledger for MemoryLedger {
    async fn get(&self, key: &str) -> Result<Option<String>> {
        Ok(self.0.lock().get(key).map(|row| row.entry.clone()))
    }

    async fn swap(&self, key: &str, old: Option<&str>, new: &str, uses: &[String]) -> Result<bool> {
        let mut rows = self.0.lock();
        let found = rows.get(key);
        if found.map(|row| &*row.entry) != old {
            return Ok(false);
        }
        let created_at = found.map_or_else(SystemTime::now, |row| row.created_at);
        rows.insert(key.into(), Row { entry: new.into(), uses: uses.into(), created_at });
        Ok(true)
    }

    async fn remove(&self, key: &str) -> Result<()> {
        self.0.lock().remove(key);
        Ok(())
    }

    async fn list(&self, prefix: &str) -> Result<Vec<(String, SystemTime)>> {
        let rows = self.0.lock();
        let ours = rows.iter().filter(|(key, _)| key.starts_with(prefix));
        Ok(ours.map(|(key, row)| (key.clone(), row.created_at)).collect())
    }

    async fn uses(&self, image: &str) -> Result<bool> {
        Ok(self.0.lock().values().any(|row| row.uses.iter().any(|used| used == image)))
    }
}

pub trait Entry: Clone + PartialEq + Serialize + DeserializeOwned + Send + Sync {
    const KIND: Kind;

    fn uses(&self) -> Vec<String> {
        Vec::new()
    }
}

/// One provider's sandboxes or snapshots in the ledger, as `PROVIDER.DEPLOYMENT.KIND.NAME`.
#[derive(Debug)]
pub struct Entries<T> {
    ledger: Arc<dyn Ledger>,
    prefix: String,
    entries: PhantomData<T>,
}

impl<T: Entry> Entries<T> {
    pub fn new(ledger: &Arc<dyn Ledger>, provider: &str, deployment: &DeploymentId) -> Self {
        let prefix = format!("{provider}.{deployment}.{}.", T::KIND.as_str());
        Self { ledger: ledger.clone(), prefix, entries: PhantomData }
    }

    pub async fn get(&self, owner: &Owner) -> Result<Option<T>> {
        self.ledger.get(&self.key(owner)).await?.map(|text| parse(owner, &text)).transpose()
    }

    /// Stores `entry` unless a rival has stored one, and returns whichever stands.
    pub async fn claim(&self, owner: &Owner, entry: T) -> Result<T> {
        loop {
            if self.write(owner, None, &entry).await? {
                return Ok(entry);
            }
            if let Some(rivals) = self.get(owner).await? {
                return Ok(rivals);
            }
        }
    }

    /// Applies `change` to the entry as it is now, and returns the result. `None` if there is no entry.
    pub async fn update(&self, owner: &Owner, mut change: impl FnMut(&mut T) + Send) -> Result<Option<T>> {
        while let Some(text) = self.ledger.get(&self.key(owner)).await? {
            let before: T = parse(owner, &text)?;
            let mut after = before.clone();
            change(&mut after);
            if after == before || self.write(owner, Some(&text), &after).await? {
                return Ok(Some(after));
            }
        }
        Ok(None)
    }

    pub async fn remove(&self, owner: &Owner) -> Result<()> {
        self.ledger.remove(&self.key(owner)).await
    }

    pub async fn list(&self) -> Result<Vec<(Owner, SystemTime)>> {
        let named =
            |(key, at): (String, _)| Some((Owner::parse(T::KIND, key.strip_prefix(&self.prefix)?)?, at));
        Ok(self.ledger.list(&self.prefix).await?.into_iter().filter_map(named).collect())
    }

    async fn write(&self, owner: &Owner, old: Option<&str>, entry: &T) -> Result<bool> {
        let new = serde_json::to_string(entry)
            .map_err(|error| Error::Failed(format!("writing the ledger's entry for {owner}: {error}")))?;
        self.ledger.swap(&self.key(owner), old, &new, &entry.uses()).await
    }

    fn key(&self, owner: &Owner) -> String {
        format!("{}{}", self.prefix, owner.name())
    }
}

fn parse<T: Entry>(owner: &Owner, text: &str) -> Result<T> {
    // The parser's own message could quote a token.
    serde_json::from_str(text).map_err(|error| {
        Error::Failed(format!(
            "the ledger's entry for {owner} is not understood, at column {}",
            error.column()
        ))
    })
}
