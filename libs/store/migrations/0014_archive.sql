-- As in 0011: running services write these tables in other orders, so take all locks or none.
DO $$
BEGIN
    SET LOCAL lock_timeout = '100ms';
    FOR attempt IN 1..50 LOOP
        BEGIN
            LOCK outbox_relay IN ACCESS EXCLUSIVE MODE;
            LOCK sessions IN SHARE ROW EXCLUSIVE MODE;
            EXIT;
        EXCEPTION WHEN lock_not_available THEN
            PERFORM pg_sleep(0.1);
        END;
    END LOOP;
    SET LOCAL lock_timeout = DEFAULT;
END $$;

-- The same as `SessionId::partition`.
CREATE FUNCTION partition_of(session uuid) RETURNS integer IMMUTABLE LANGUAGE sql
    RETURN CASE get_byte(uuid_send(session), 6) >> 4 WHEN 8 THEN get_byte(uuid_send(session), 15) % 32 ELSE 0 END;

-- As `log_epoch` and `sequence`, for the partitions after the first.
ALTER TABLE outbox_relay
    ADD COLUMN later_epochs bigint[] NOT NULL DEFAULT '{}',
    ADD COLUMN later_sequences bigint[] NOT NULL DEFAULT '{}';

-- Every entry up to `archived_through` is in a run or a loss. A partition never gives those sequences out again.
CREATE TABLE log_partitions (
    number           integer PRIMARY KEY,
    -- The id of its stream when that was last archived or opened.
    log              bigint,
    archived_through bigint NOT NULL DEFAULT 0
);
INSERT INTO log_partitions (number) VALUES (0);

-- Consecutive events of one session. A row with no `data` stands for events that have expired.
CREATE TABLE archive_runs (
    session_id         uuid REFERENCES sessions ON DELETE CASCADE,
    last_sequence      bigint,
    first_sequence     bigint NOT NULL,
    -- Of its last event that is not about a link; 0 for none.
    last_without_links bigint NOT NULL,
    events             integer NOT NULL DEFAULT 0,
    -- Before compression.
    bytes              integer NOT NULL DEFAULT 0,
    kinds              text[] NOT NULL DEFAULT '{}',
    stored_at          timestamptz NOT NULL DEFAULT now(),
    archived_at        timestamptz NOT NULL DEFAULT now(),
    -- gzip, of a line `[SEQUENCE, EVENT]` for each event.
    data               bytea,
    PRIMARY KEY (session_id, last_sequence)
);
ALTER TABLE archive_runs ALTER data SET STORAGE EXTERNAL;
CREATE INDEX archive_runs_by_age ON archive_runs (stored_at) WHERE data IS NOT NULL;

-- The sum of each session's runs. Whoever changes those holds this row's lock.
CREATE TABLE archive_sizes (
    session_id uuid PRIMARY KEY REFERENCES sessions ON DELETE CASCADE,
    bytes      bigint NOT NULL
);
CREATE INDEX archive_sizes_by_bytes ON archive_sizes (bytes);

-- Entries that were gone before they could be archived. They may have been any earlier session's.
CREATE TABLE archive_losses (
    partition      integer,
    last_sequence  bigint,
    first_sequence bigint NOT NULL,
    reason         text NOT NULL,
    noted_at       timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (partition, last_sequence)
);
