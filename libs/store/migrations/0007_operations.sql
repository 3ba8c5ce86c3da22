-- A user's tokens from before this moment are void.
CREATE TABLE revocations (
    tenant     text,
    user_name  text,
    revoked_at timestamptz NOT NULL,
    -- By Postgres's clock, for gateways to ask what is new.
    written_at timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (tenant, user_name)
);
CREATE INDEX revocations_by_age ON revocations (written_at);

-- For people only. Nothing is decided by it.
CREATE TABLE replicas (
    id         text PRIMARY KEY,
    service    text NOT NULL,
    host       text NOT NULL,
    version    text NOT NULL,
    started_at timestamptz NOT NULL DEFAULT now(),
    heard_at   timestamptz NOT NULL DEFAULT now()
);

CREATE TABLE samples (
    at                    timestamptz PRIMARY KEY,
    links                 bigint NOT NULL,
    wakes                 bigint NOT NULL,
    average_wake_ms       double precision,
    sandbox_seconds_saved double precision NOT NULL
);

-- The wakes since the last sample.
CREATE TABLE wakes (
    took_ms double precision NOT NULL
);

ALTER TABLE sandboxes ADD COLUMN status_since timestamptz NOT NULL DEFAULT now();

-- So that work continues its caller's trace, whichever replica finds it and however.
ALTER TABLE tasks ADD COLUMN traceparent text;
ALTER TABLE sandbox_requests ADD COLUMN traceparent text;
