-- The key that OpenClaw knows this deployment by. All replicas must show the same one.
ALTER TABLE deployment ADD COLUMN device_seed bytea NOT NULL
    DEFAULT sha256(uuid_send(gen_random_uuid()) || uuid_send(gen_random_uuid()) || uuid_send(gen_random_uuid()));

CREATE TABLE tasks (
    id           uuid PRIMARY KEY,
    -- Drawn under the admission lock, so it is the order of arrival on all gateways.
    arrival      bigint GENERATED ALWAYS AS IDENTITY,
    session_id   uuid NOT NULL REFERENCES sessions ON DELETE CASCADE,
    lane         text NOT NULL,
    -- What a dialect needs to answer for the task.
    labels       jsonb NOT NULL,
    -- Bytes, because text cannot hold a NUL.
    prompt       bytea NOT NULL,
    output       bytea NOT NULL DEFAULT '',
    expected     text[] NOT NULL,
    -- Its runner's lock. Taking it raises the epoch, which fences whoever had it before.
    epoch        bigint NOT NULL DEFAULT 1,
    locked_until timestamptz NOT NULL DEFAULT '-infinity',
    state        jsonb NOT NULL,
    status       text NOT NULL,
    -- When a runner should next pick it up. NULL once it has left its lane.
    due_at       timestamptz
);
CREATE INDEX tasks_by_session ON tasks (session_id, id);
CREATE INDEX tasks_in_lane ON tasks (lane, arrival) WHERE due_at IS NOT NULL;
CREATE INDEX tasks_of_session_in_lane ON tasks (session_id, arrival) WHERE due_at IS NOT NULL;
CREATE INDEX tasks_by_label ON tasks USING gin (labels jsonb_path_ops) WHERE labels <> '{}';
CREATE UNIQUE INDEX tasks_one_at_a_time ON tasks (session_id) WHERE status = 'running';

CREATE TABLE artifacts (
    task_id uuid REFERENCES tasks ON DELETE CASCADE,
    number  integer,
    path    text NOT NULL,
    content bytea,
    sha256  text GENERATED ALWAYS AS (encode(sha256(content), 'hex')) STORED,
    missing text CHECK ((missing IS NULL) <> (content IS NULL)),
    PRIMARY KEY (task_id, number)
);

-- What each agent calls a session's conversation.
CREATE TABLE conversations (
    session_id uuid REFERENCES sessions ON DELETE CASCADE,
    lane       text,
    name       text NOT NULL,
    PRIMARY KEY (session_id, lane)
);

-- A dialect's own name for a session.
CREATE TABLE session_aliases (
    tenant     text,
    user_name  text,
    alias      text,
    session_id uuid NOT NULL REFERENCES sessions ON DELETE CASCADE DEFERRABLE INITIALLY DEFERRED,
    PRIMARY KEY (tenant, user_name, alias)
);
CREATE INDEX session_aliases_by_session ON session_aliases (session_id);
