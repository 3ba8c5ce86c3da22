CREATE TABLE sessions (
    id            uuid PRIMARY KEY,
    tenant        text NOT NULL,
    user_name     text NOT NULL,
    client_type   text,
    end_when_gone boolean NOT NULL,
    created_at    timestamptz NOT NULL,
    -- Every write of the columns below is a compare-and-set on this, and raises it.
    epoch         bigint NOT NULL DEFAULT 1,
    status        text NOT NULL CHECK (status IN ('active', 'grace', 'ended', 'deleted')),
    grace_until   timestamptz CHECK ((grace_until IS NOT NULL) = (status = 'grace')),
    ended_at      timestamptz CHECK ((ended_at IS NOT NULL) = (status IN ('ended', 'deleted'))),
    end_reason    text CHECK ((end_reason IS NOT NULL) = (ended_at IS NOT NULL))
);
CREATE INDEX sessions_by_owner ON sessions (tenant, user_name, id);
CREATE INDEX sessions_by_tenant ON sessions (tenant, id);
CREATE INDEX sessions_in_grace ON sessions (grace_until) WHERE grace_until IS NOT NULL;
CREATE INDEX sessions_over ON sessions (ended_at) WHERE ended_at IS NOT NULL;

CREATE TABLE gateways (
    id          uuid,
    term        integer,
    heard_at    timestamptz NOT NULL DEFAULT now(),
    written_off boolean NOT NULL DEFAULT false,
    PRIMARY KEY (id, term)
);

-- Written only under the lock of the session's row.
CREATE TABLE links (
    id         uuid PRIMARY KEY,
    session_id uuid NOT NULL REFERENCES sessions ON DELETE CASCADE,
    gateway_id uuid NOT NULL,
    term       integer NOT NULL,
    status     text NOT NULL CHECK (status IN ('open', 'written_off', 'closed')),
    opening    jsonb NOT NULL,
    disconnect jsonb CHECK ((disconnect IS NULL) = (status = 'open')),
    stats      jsonb,
    written_at timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX links_by_session ON links (session_id, id);
CREATE INDEX links_open_by_session ON links (session_id) WHERE status = 'open';
CREATE INDEX links_open_by_gateway ON links (gateway_id, term) WHERE status = 'open';
CREATE INDEX links_closed ON links (written_at) WHERE status <> 'open';

-- Events that are committed with their state change and not yet known to be in the log.
CREATE TABLE outbox (
    id          bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    session_id  uuid NOT NULL,
    event       text NOT NULL,
    traceparent text
);

-- One row. Its lock admits one relay at a time, and it holds the furthest place that the relay reached.
CREATE TABLE outbox_relay (
    only_row  boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    log_epoch bigint NOT NULL,
    sequence  bigint NOT NULL
);
INSERT INTO outbox_relay (log_epoch, sequence) VALUES (0, 0);

-- What was dropped from the log: how far in all, and the newest event of each session.
CREATE TABLE log_trims (
    log_epoch      bigint PRIMARY KEY,
    through        bigint NOT NULL,
    unseen_through bigint NOT NULL
);
CREATE TABLE session_trims (
    session_id         uuid REFERENCES sessions ON DELETE CASCADE,
    log_epoch          bigint,
    last_event         bigint NOT NULL,
    last_without_links bigint NOT NULL,
    PRIMARY KEY (session_id, log_epoch)
);

CREATE TABLE idempotency_keys (
    -- Digests: of the caller, the route and the key; and of the request's body.
    key        bytea PRIMARY KEY,
    request    bytea NOT NULL,
    outcome    text NOT NULL,
    created_at timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX idempotency_keys_by_age ON idempotency_keys (created_at);
