//! Stops a sandbox's driver at a chosen step, or log-keeper at the end of a batch, which is the phase `archived`.

use sqlx::{Connection, PgConnection};

use crate::until;

#[derive(Clone, Copy, Debug)]
pub enum Moment {
    /// A driver that dies here has made the last step's call and not recorded it.
    BeforeCommit,
    /// A driver that dies here has recorded its intent and not acted on it.
    InCommit,
}

/// A trigger in Postgres that makes a driver wait at the write of a chosen phase.
pub struct Trap(PgConnection);

impl Trap {
    pub async fn install(postgres_url: &str) -> Self {
        let mut connection = PgConnection::connect(postgres_url).await.unwrap();
        let triggers = "
            CREATE TABLE trap (phase text, moment text);
            CREATE FUNCTION spring() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
                IF NEW.state <> OLD.state AND EXISTS (SELECT FROM trap WHERE phase = NEW.state #>> '{phase,name}' AND moment = TG_ARGV[0])
                THEN PERFORM pg_advisory_xact_lock(1); END IF;
                RETURN NEW;
            END $$;
            CREATE TRIGGER early AFTER UPDATE ON sandboxes FOR EACH ROW EXECUTE FUNCTION spring('BeforeCommit');
            CREATE CONSTRAINT TRIGGER late AFTER UPDATE ON sandboxes INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION spring('InCommit');
            CREATE FUNCTION spring_archive() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
                IF NEW.archived_through > OLD.archived_through AND EXISTS (SELECT FROM trap WHERE phase = 'archived' AND moment = TG_ARGV[0])
                THEN PERFORM pg_advisory_xact_lock(1); END IF;
                RETURN NEW;
            END $$;
            CREATE TRIGGER early AFTER UPDATE ON log_partitions FOR EACH ROW EXECUTE FUNCTION spring_archive('BeforeCommit');
            CREATE CONSTRAINT TRIGGER late AFTER UPDATE ON log_partitions INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION spring_archive('InCommit');";
        sqlx::raw_sql(triggers).execute(&mut connection).await.unwrap();
        Self(connection)
    }

    pub async fn set(&mut self, phase: &str, moment: Moment) {
        sqlx::query("SELECT pg_advisory_lock(1)").execute(&mut self.0).await.unwrap();
        sqlx::query("INSERT INTO trap VALUES ($1, $2)")
            .bind(phase)
            .bind(format!("{moment:?}"))
            .execute(&mut self.0)
            .await
            .unwrap();
    }

    pub async fn sprung(&mut self) {
        let waiting = "SELECT FROM pg_locks WHERE locktype = 'advisory' AND objid = 1 AND NOT granted";
        until("the controller to reach the trap", async || {
            sqlx::query(waiting).fetch_optional(&mut self.0).await.unwrap().is_some()
        })
        .await;
    }

    pub async fn release(&mut self) {
        sqlx::raw_sql("DELETE FROM trap; SELECT pg_advisory_unlock(1)").execute(&mut self.0).await.unwrap();
    }
}
