-- A row for the making of each log, with ordinal 0, and one for each restart of NATS since.
-- The log has a marker for each too, but trims take those.
CREATE TABLE log_epochs (
    log            bigint,
    ordinal        integer,
    id             bigint NOT NULL,
    first_sequence bigint NOT NULL,
    -- NATS lost the marker, and all that followed it.
    lost           boolean NOT NULL,
    stored_at      timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (log, ordinal)
);

-- Rows of the outbox that the log can never take. A `session.change_lost` event stands in for each.
CREATE TABLE outbox_rejects (
    id          bigint PRIMARY KEY,
    session_id  uuid NOT NULL,
    event       text NOT NULL,
    cause       text NOT NULL,
    rejected_at timestamptz NOT NULL DEFAULT now()
);
