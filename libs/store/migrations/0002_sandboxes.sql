-- One row. Sandboxes carry this id at their provider, and the sweeper touches no others.
CREATE TABLE deployment (
    only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    id       text NOT NULL
);
INSERT INTO deployment (id) VALUES (left(md5(gen_random_uuid()::text), 12));

-- Spares the sessions that have none a second query.
ALTER TABLE sessions ADD COLUMN has_sandbox boolean NOT NULL DEFAULT false;

CREATE TABLE sandboxes (
    session_id   uuid PRIMARY KEY REFERENCES sessions ON DELETE CASCADE,
    template     text NOT NULL,
    provider     text NOT NULL,
    -- What the sandbox calls back with. Each new instance is given it, so it cannot be kept as a hash.
    token        text NOT NULL DEFAULT 'hfs_' || replace(gen_random_uuid()::text || gen_random_uuid()::text, '-', ''),
    -- The migration lock. Taking it raises the epoch, which fences whoever had it before.
    epoch        bigint NOT NULL DEFAULT 1,
    locked_until timestamptz NOT NULL DEFAULT '-infinity',
    state        jsonb NOT NULL,
    -- Two parts of the state, for indexes and for the compare-and-set.
    status       text NOT NULL,
    instance     text,
    -- When to look at it next. NULL for a sandbox that needs nothing, as a sleeping one does.
    due_at       timestamptz,
    completion   text,
    completion_id text
);
CREATE INDEX sandboxes_due ON sandboxes (due_at) WHERE due_at IS NOT NULL;
CREATE INDEX sandboxes_awake ON sandboxes (session_id) WHERE status NOT IN ('paused', 'stopped');

CREATE TABLE sandbox_requests (
    id          bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    session_id  uuid NOT NULL REFERENCES sandboxes ON DELETE CASCADE,
    request     jsonb NOT NULL,
    answer      text,
    answered_at timestamptz CHECK ((answered_at IS NULL) = (answer IS NULL))
);
CREATE INDEX sandbox_requests_by_session ON sandbox_requests (session_id, id);
CREATE INDEX sandbox_requests_waiting ON sandbox_requests (session_id, id) WHERE answer IS NULL;
CREATE INDEX sandbox_requests_answered ON sandbox_requests (answered_at) WHERE answered_at IS NOT NULL;

-- Holds that outlive whoever took them. A released one stays for a while, to say when it ended.
CREATE TABLE holds (
    session_id uuid REFERENCES sandboxes ON DELETE CASCADE,
    name       text,
    until      timestamptz NOT NULL,
    PRIMARY KEY (session_id, name)
);

CREATE TABLE tool_calls (
    session_id    uuid REFERENCES sandboxes ON DELETE CASCADE,
    tool          text,
    call_id       text,
    -- Whoever is making the call keeps this in the future.
    running_until timestamptz NOT NULL,
    result        text,
    PRIMARY KEY (session_id, tool, call_id)
);
CREATE INDEX tool_calls_by_age ON tool_calls (running_until);
