//! The pool of connections, at which callers take turns by tenant and by user.

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, TryFutureExt, future::BoxFuture, stream::BoxStream};
use holdfast_shares::{Turn, Turns};
use sqlx::{
    Connection, Describe, Either, Execute, Executor, PgPool, Postgres, Result, SqlStr, Transaction,
    postgres::{PgConnectOptions, PgPoolOptions, PgQueryResult, PgRow, PgStatement, PgTypeInfo},
};

const ACQUIRE_TIMEOUT: Duration = Duration::from_secs(3);
const TRUST_A_PING_FOR: Duration = Duration::from_millis(50);

#[derive(Clone)]
pub(crate) struct Pool {
    connections: PgPool,
    turns: Arc<Turns>,
}

impl Pool {
    /// Connects when first used.
    pub fn new(options: PgConnectOptions, max_connections: u32) -> Self {
        let pool = PgPoolOptions::new()
            .max_connections(max_connections)
            .acquire_timeout(ACQUIRE_TIMEOUT)
            // The pool pings a connection when it comes back, so a busy one needs no second ping.
            .test_before_acquire(false)
            .before_acquire(|connection, about| {
                Box::pin(async move {
                    if about.idle_for > TRUST_A_PING_FOR {
                        connection.ping().await?;
                    }
                    Ok(true)
                })
            });
        Self {
            connections: pool.connect_lazy_with(options),
            turns: Turns::new(max_connections as usize).into(),
        }
    }

    pub fn connect_options(&self) -> Arc<PgConnectOptions> {
        self.connections.connect_options()
    }

    pub async fn begin(&self) -> Result<(Transaction<'static, Postgres>, Turn)> {
        let turn = self.turn().await?;
        Ok((self.connections.begin().await?, turn))
    }

    async fn turn(&self) -> Result<Turn> {
        tokio::time::timeout(ACQUIRE_TIMEOUT, self.turns.take()).await.map_err(|_| sqlx::Error::PoolTimedOut)
    }
}

impl std::fmt::Debug for Pool {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.connections.fmt(f)
    }
}

impl<'p> Executor<'p> for &'p Pool {
    type Database = Postgres;

    fn fetch_many<'e, 'q: 'e, E>(self, query: E) -> BoxStream<'e, Result<Either<PgQueryResult, PgRow>>>
    where
        'p: 'e,
        E: 'q + Execute<'q, Postgres>,
    {
        let rows = async move {
            let turn = self.turn().await?;
            // The closure keeps the turn for as long as there are rows.
            Ok(self.connections.fetch_many(query).inspect(move |_| {
                let _held = &turn;
            }))
        };
        rows.try_flatten_stream().boxed()
    }

    fn fetch_optional<'e, 'q: 'e, E>(self, query: E) -> BoxFuture<'e, Result<Option<PgRow>>>
    where
        'p: 'e,
        E: 'q + Execute<'q, Postgres>,
    {
        Box::pin(async move {
            let _turn = self.turn().await?;
            self.connections.fetch_optional(query).await
        })
    }

    fn prepare_with<'e>(self, sql: SqlStr, parameters: &'e [PgTypeInfo]) -> BoxFuture<'e, Result<PgStatement>>
    where
        'p: 'e,
    {
        self.connections.prepare_with(sql, parameters)
    }

    fn describe<'e>(self, sql: SqlStr) -> BoxFuture<'e, Result<Describe<Postgres>>>
    where
        'p: 'e,
    {
        self.connections.describe(sql)
    }
}
