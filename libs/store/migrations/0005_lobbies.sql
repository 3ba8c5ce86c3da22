-- Spares the sessions that have none a second query.
ALTER TABLE sessions ADD COLUMN has_lobby boolean NOT NULL DEFAULT false;

CREATE TABLE lobbies (
    session_id    uuid PRIMARY KEY REFERENCES sessions ON DELETE CASCADE,
    template      text NOT NULL,
    host          text NOT NULL,
    -- All that it takes to make the lobby again, PIN included. Encrypted.
    recipe        bytea NOT NULL,
    -- Its keeper's lease. Taking it raises the epoch, which fences whoever had it before.
    epoch         bigint NOT NULL DEFAULT 1,
    locked_until  timestamptz NOT NULL DEFAULT '-infinity',
    state         jsonb NOT NULL,
    -- Copied out of the state, for queries.
    status        text NOT NULL,
    lobby_id      text,
    stopped       boolean NOT NULL DEFAULT false,
    -- When Wolf last bore the status out, and until when it may be believed.
    checked_at    timestamptz,
    vouched_until timestamptz NOT NULL,
    -- Written by others than the keeper, who then raise `asked` to have it look.
    ending        boolean NOT NULL DEFAULT false,
    guests        jsonb NOT NULL DEFAULT '[]',
    asked         bigint NOT NULL DEFAULT 0,
    answered      bigint NOT NULL DEFAULT 0
);
CREATE INDEX lobbies_live ON lobbies (host, session_id) WHERE NOT stopped;
CREATE UNIQUE INDEX lobbies_one_session_each ON lobbies (host, lobby_id) WHERE NOT stopped;

-- What only one process at a time may do at a host.
CREATE TABLE wolf_locks (
    host         text,
    duty         text,
    epoch        bigint NOT NULL DEFAULT 1,
    locked_until timestamptz NOT NULL,
    PRIMARY KEY (host, duty)
);

CREATE TABLE wolf_hosts (
    name   text PRIMARY KEY,
    health jsonb NOT NULL
);

-- Each lobby that a host is known to have had, until its runner is known to be gone.
CREATE TABLE wolf_runners (
    host     text,
    lobby_id text,
    PRIMARY KEY (host, lobby_id)
);

ALTER TABLE deployment ADD COLUMN last_reconciliation jsonb;
