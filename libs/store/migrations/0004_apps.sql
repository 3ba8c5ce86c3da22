CREATE TABLE app_registrations (
    package_name text PRIMARY KEY,
    name         text NOT NULL,
    public_url   text NOT NULL,
    -- The SHA-256 of the key's text.
    key_hash     bytea NOT NULL CHECK (length(key_hash) = 32),
    created_at   timestamptz NOT NULL DEFAULT now()
);

-- Written only under the lock of the session's row. It outlives its registration, to say what became of it.
CREATE TABLE apps (
    session_id   uuid REFERENCES sessions ON DELETE CASCADE,
    package_name text,
    -- What the app's server calls this session.
    instance     text NOT NULL,
    state        jsonb NOT NULL,
    -- Of the start, stop or recovery that is under way.
    traceparent  text,
    -- These three follow from `state`.
    status       text NOT NULL,
    due_at       timestamptz,
    user_away    boolean NOT NULL,
    PRIMARY KEY (session_id, package_name)
);
CREATE INDEX apps_by_instance ON apps (package_name, instance);
CREATE INDEX apps_due ON apps (due_at) WHERE due_at IS NOT NULL;

-- Only a link that stands for its user keeps a session out of grace, and its apps awake.
ALTER TABLE links ADD COLUMN is_user boolean NOT NULL DEFAULT true;
