-- As in 0011: running services write these tables in other orders, so take all locks or none.
DO $$
BEGIN
    SET LOCAL lock_timeout = '100ms';
    FOR attempt IN 1..50 LOOP
        BEGIN
            LOCK sessions, sandboxes IN SHARE ROW EXCLUSIVE MODE;
            LOCK deployment, sandbox_requests IN ACCESS EXCLUSIVE MODE;
            EXIT;
        EXCEPTION WHEN lock_not_available THEN
            PERFORM pg_sleep(0.1);
        END;
    END LOOP;
    SET LOCAL lock_timeout = DEFAULT;
END $$;

-- Each guest's key is derived from this and its session. Its token would not do: the sandbox's programs see that.
ALTER TABLE deployment ADD COLUMN guest_secret text NOT NULL DEFAULT gen_random_uuid()::text || gen_random_uuid()::text;

ALTER TABLE sandbox_requests ADD COLUMN origin jsonb;

-- Not columns of `sessions`, since that would fail the prepared `SELECT *` of services that still run.
CREATE TABLE session_setups (
    session_id uuid PRIMARY KEY REFERENCES sessions ON DELETE CASCADE,
    metadata   jsonb NOT NULL DEFAULT '{}',
    env        jsonb NOT NULL DEFAULT '{}',
    repo       jsonb
);
CREATE INDEX session_setups_by_metadata ON session_setups USING gin (metadata jsonb_path_ops);

CREATE TABLE session_secrets (
    session_id uuid REFERENCES sessions ON DELETE CASCADE,
    name       text,
    sealed     bytea NOT NULL,
    PRIMARY KEY (session_id, name)
);

-- The last death of each. It is JSON in text, since output may have a NUL.
CREATE TABLE sandbox_exits (
    session_id uuid PRIMARY KEY REFERENCES sandboxes ON DELETE CASCADE,
    exit       text NOT NULL
);

-- The output is in the guest. A row is written before its command is started.
CREATE TABLE commands (
    session_id   uuid REFERENCES sandboxes ON DELETE CASCADE,
    id           uuid,
    -- The one run of the guest in which it may start.
    boot         text NOT NULL,
    run          text NOT NULL,
    tty          boolean NOT NULL,
    hold         boolean NOT NULL,
    started_by   text NOT NULL,
    started_at   timestamptz NOT NULL DEFAULT now(),
    status       text NOT NULL DEFAULT 'running',
    exit_code    integer,
    timed_out    boolean NOT NULL DEFAULT false,
    output_bytes bigint,
    ended_at     timestamptz CHECK ((ended_at IS NULL) = (status = 'running')),
    PRIMARY KEY (session_id, id)
);
CREATE INDEX commands_running ON commands (session_id) WHERE status = 'running';
CREATE INDEX commands_by_end ON commands (ended_at) WHERE ended_at IS NOT NULL;

-- A link is a signed ticket that names its row. Revoking it brings `expires_at` forward.
CREATE TABLE previews (
    session_id uuid REFERENCES sandboxes ON DELETE CASCADE,
    id         uuid,
    port       jsonb NOT NULL,
    made_by    text NOT NULL,
    expires_at timestamptz NOT NULL,
    PRIMARY KEY (session_id, id)
);

CREATE TRIGGER sandbox_status AFTER UPDATE OF status ON sandboxes FOR EACH ROW
    WHEN (OLD.status <> NEW.status)
    EXECUTE FUNCTION notify_waiters('sandbox_status', 'session_id');

CREATE TRIGGER preview_revoked AFTER UPDATE OF expires_at ON previews FOR EACH ROW
    EXECUTE FUNCTION notify_waiters('preview_revoked', 'session_id');
