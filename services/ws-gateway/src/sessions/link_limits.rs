//! What a link holds: a place at this gateway, and one under its tenant's limit if that has one.

use std::time::Duration;

use holdfast_protocol::{GatewayId, LinkId, LinkOpening, SessionId, tenant::Limit};
use holdfast_service::reconcile::until_it_works;
use holdfast_shares::{Charge, Owner};
use holdfast_store::{SessionRow, Store};

use crate::{Gateway, failure::Result};

/// A client that closes a link and opens another may be quicker than the release of its place.
const RELEASE_TAKES: Duration = Duration::from_millis(100);

pub struct Place {
    here: Charge,
    _counted: Option<Box<Counted>>,
}

/// Releases its row when it is dropped. If this gateway dies first, heartbeat's closing of the link does as much.
struct Counted {
    store: Store,
    ids: (LinkId, SessionId, GatewayId),
}

impl Place {
    /// For a link that no limit applies to.
    pub fn uncounted(here: Charge) -> Self {
        Self { here, _counted: None }
    }

    pub fn owner(&self) -> Owner {
        self.here.owner()
    }
}

impl Gateway {
    pub(super) async fn count_link(
        &self,
        here: Charge,
        session: &SessionRow,
        opening: &LinkOpening,
    ) -> Result<Place> {
        self.count_as_costly();
        if !session.counts_links {
            return Ok(Place::uncounted(here));
        }
        let (counts, mut is_second_try) = (here.owner() != Owner::OPERATOR, false);
        loop {
            let mut tx = self.backends.begin().await?;
            tx.link_place_insert(opening, self.id, counts).await?;
            if counts && let Err(refusal) = tx.limit_check(session.id, &[Limit::Links]).await? {
                drop(tx);
                if std::mem::replace(&mut is_second_try, true) {
                    return Err(refusal.into());
                }
                tokio::time::sleep(RELEASE_TAKES).await;
                continue;
            }
            // Before the commit, which may work although it seems to fail.
            let counted =
                Counted { store: self.backends.store.clone(), ids: (opening.id, session.id, self.id) };
            tx.commit().await?;
            return Ok(Place { here, _counted: Some(Box::new(counted)) });
        }
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        let (store, (link, session, gateway)) = (self.store.clone(), self.ids);
        tokio::spawn(async move {
            until_it_works("releasing a link's place", || store.link_place_release(link, session, gateway))
                .await
        });
    }
}
