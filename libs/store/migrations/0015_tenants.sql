-- As in 0011: running services write these tables in other orders, so take all locks or none.
DO $$
BEGIN
    SET LOCAL lock_timeout = '100ms';
    FOR attempt IN 1..50 LOOP
        BEGIN
            LOCK outbox, log_partitions IN ACCESS EXCLUSIVE MODE;
            LOCK sessions, sandboxes, tasks, artifacts IN SHARE ROW EXCLUSIVE MODE;
            EXIT;
        EXCEPTION WHEN lock_not_available THEN
            PERFORM pg_sleep(0.1);
        END;
    END LOOP;
    SET LOCAL lock_timeout = DEFAULT;
END $$;

-- A tenant with no row has no limits. A row is never deleted, so that gateways can ask what has changed.
CREATE TABLE tenants (
    name       text PRIMARY KEY,
    policy     jsonb NOT NULL DEFAULT '{}',
    -- Copied out of the policy.
    retention  interval,
    status     text NOT NULL DEFAULT 'active' CHECK (status IN ('active', 'suspended', 'erasing', 'erased')),
    -- Who is at `stored_bytes`, as log-keeper last found.
    is_full    boolean NOT NULL DEFAULT false,
    full_users text[] NOT NULL DEFAULT '{}',
    created_at timestamptz NOT NULL DEFAULT now(),
    changed_at timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX tenants_by_change ON tenants (changed_at);
CREATE INDEX tenants_limiting_bytes ON tenants (name) WHERE (policy -> 'limits') || (policy -> 'user_limits') ? 'stored_bytes'
    OR is_full OR full_users <> '{}';
INSERT INTO tenants (name) SELECT DISTINCT tenant FROM sessions;

CREATE TRIGGER tenants AFTER INSERT OR UPDATE ON tenants FOR EACH ROW EXECUTE FUNCTION notify_waiters('revocations');

CREATE TABLE tenant_secrets (
    tenant text REFERENCES tenants,
    name   text,
    sealed bytea NOT NULL,
    PRIMARY KEY (tenant, name)
);

-- A key is a signed token, which is not kept. Revoking it deletes the row and adds a revocation.
CREATE TABLE service_keys (
    id         uuid PRIMARY KEY,
    tenant     text NOT NULL REFERENCES tenants,
    name       text,
    created_at timestamptz NOT NULL,
    expires_at timestamptz NOT NULL
);
CREATE INDEX service_keys_by_tenant ON service_keys (tenant, id);

-- It also voids its subject's earlier tokens, and so is kept for as long as a token can last.
CREATE TABLE erasures (
    id         uuid PRIMARY KEY,
    tenant     text NOT NULL,
    -- NULL for the whole tenant.
    user_name  text,
    created_at timestamptz NOT NULL,
    tried_at   timestamptz NOT NULL DEFAULT '-infinity',
    -- When all of its sessions were found deleted, with nothing left that could add an event.
    quiet_at   timestamptz,
    done_at    timestamptz
);
CREATE UNIQUE INDEX erasures_running ON erasures (tenant, coalesce(user_name, '')) WHERE done_at IS NULL;
CREATE INDEX erasures_by_age ON erasures (created_at);

CREATE TRIGGER erasures AFTER INSERT ON erasures FOR EACH ROW EXECUTE FUNCTION notify_waiters('revocations');

CREATE VIEW erasure_sessions AS
    SELECT e.id AS erasure_id, s.id, s.status FROM erasures e JOIN sessions s USING (tenant)
    WHERE e.done_at IS NULL AND e.user_name IS NULL
    UNION ALL
    SELECT e.id, s.id, s.status FROM erasures e JOIN sessions s USING (tenant, user_name)
    WHERE e.done_at IS NULL AND s.created_at <= e.created_at;

-- Whose turn it is. Written under the lane's lock.
CREATE TABLE lanes (
    name     text PRIMARY KEY,
    rotation jsonb NOT NULL
);

-- Links that were let in under a limit. heartbeat records a link only later, which would be too late to count it.
CREATE TABLE link_places (
    link_id     uuid PRIMARY KEY,
    session_id  uuid NOT NULL REFERENCES sessions ON DELETE CASCADE,
    gateway_id  uuid NOT NULL,
    is_released boolean NOT NULL,
    tenant      text NOT NULL,
    user_name   text NOT NULL,
    taken_at    timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX link_places_by_session ON link_places (session_id);
CREATE INDEX link_places_held ON link_places (tenant, user_name) WHERE NOT is_released;
CREATE INDEX sessions_open_by_owner ON sessions (tenant, user_name) WHERE ended_at IS NULL;

-- Those whose link is open on record, or may yet come to be.
CREATE VIEW live_link_places AS
    SELECT * FROM link_places p WHERE coalesce(
        (SELECT status = 'open' FROM links WHERE id = p.link_id),
        taken_at > now() - interval '1 minute'
            OR NOT is_released AND EXISTS (SELECT FROM gateways WHERE id = p.gateway_id AND NOT written_off));

-- Those that were opened under no limit.
CREATE VIEW links_without_places AS
    SELECT l.id, session_id, gateway_id, tenant, user_name FROM links l JOIN sessions s ON s.id = l.session_id
    WHERE l.status = 'open' AND l.opening ->> 'peer' IS DISTINCT FROM 'app' AND NOT EXISTS (SELECT FROM link_places WHERE link_id = l.id);

-- Lets the relay go round among tenants. A trigger sets it, so that an older release's rows have it too.
ALTER TABLE outbox ADD COLUMN tenant text NOT NULL DEFAULT '';
UPDATE outbox o SET tenant = s.tenant FROM sessions s WHERE s.id = o.session_id;
CREATE INDEX outbox_by_tenant ON outbox (tenant, id);

CREATE FUNCTION set_outbox_tenant() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    NEW.tenant := coalesce((SELECT tenant FROM sessions WHERE id = NEW.session_id), '');
    RETURN NEW;
END $$;

CREATE TRIGGER tenant BEFORE INSERT ON outbox FOR EACH ROW EXECUTE FUNCTION set_outbox_tenant();

-- Usage. It refers to no other table, since it outlives its sessions. Triggers write most of it, so it commits with the
-- state change whichever release makes that.

-- A stretch in which a sandbox was awake, or asleep. The present one ends at infinity; a stopped sandbox has none.
CREATE TABLE usage_spans (
    tenant     text NOT NULL,
    user_name  text NOT NULL,
    session_id uuid NOT NULL,
    template   text NOT NULL,
    is_awake   boolean NOT NULL,
    began      timestamptz NOT NULL,
    ended      timestamptz NOT NULL DEFAULT 'infinity'
);
CREATE UNIQUE INDEX usage_spans_open ON usage_spans (session_id) WHERE ended = 'infinity';
CREATE INDEX usage_spans_by_tenant ON usage_spans (tenant, is_awake, ended);
CREATE INDEX usage_spans_by_user ON usage_spans (tenant, user_name, is_awake, ended);

-- Pausing, snapshotting and stopping are not here: they go on with whatever the sandbox was.
CREATE FUNCTION meter_sandbox() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
    awake boolean := CASE WHEN NEW.status <> 'stopped' THEN NEW.status <> 'paused' END;
    since timestamptz;
BEGIN
    UPDATE usage_spans SET ended = greatest(began, now())
    WHERE session_id = coalesce(NEW.session_id, OLD.session_id) AND ended = 'infinity' AND is_awake IS DISTINCT FROM awake
    RETURNING ended INTO since;
    INSERT INTO usage_spans SELECT tenant, user_name, id, NEW.template, awake, coalesce(since, now())
    FROM sessions WHERE id = NEW.session_id AND awake IS NOT NULL ON CONFLICT DO NOTHING;
    RETURN NULL;
END $$;

CREATE TRIGGER meter AFTER INSERT OR DELETE ON sandboxes FOR EACH ROW EXECUTE FUNCTION meter_sandbox();
CREATE TRIGGER meter_change AFTER UPDATE OF status ON sandboxes FOR EACH ROW
    WHEN (OLD.status <> NEW.status AND NEW.status NOT IN ('pausing', 'snapshotting', 'stopping'))
    EXECUTE FUNCTION meter_sandbox();

INSERT INTO usage_spans SELECT tenant, user_name, id, template, b.status <> 'paused', now()
FROM sandboxes b JOIN sessions ON id = session_id WHERE b.status <> 'stopped';

-- Tokens are as an agent says, so their sum may be any number.
CREATE TABLE usage_counts (
    tenant             text NOT NULL,
    user_name          text NOT NULL,
    session_id         uuid NOT NULL,
    template           text,
    at                 timestamptz NOT NULL,
    -- Set for events. A session's events of one hour share a row, whose `at` is that of the first.
    hour               timestamptz,
    tasks              integer NOT NULL DEFAULT 0,
    input_tokens       numeric NOT NULL DEFAULT 0,
    output_tokens      numeric NOT NULL DEFAULT 0,
    reasoning_tokens   numeric NOT NULL DEFAULT 0,
    cache_read_tokens  numeric NOT NULL DEFAULT 0,
    cache_write_tokens numeric NOT NULL DEFAULT 0,
    events             bigint NOT NULL DEFAULT 0,
    stored_bytes       bigint NOT NULL DEFAULT 0
);
CREATE UNIQUE INDEX usage_counts_of_events ON usage_counts (session_id, hour) WHERE hour IS NOT NULL;
CREATE INDEX usage_counts_by_tenant ON usage_counts (tenant, at);
CREATE INDEX usage_counts_by_user ON usage_counts (tenant, user_name, at);

CREATE VIEW usage_keys AS
    SELECT tenant, user_name, id AS session_id, template FROM sessions LEFT JOIN sandboxes ON session_id = id;

CREATE FUNCTION meter_task() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
    before jsonb := OLD.state #> '{run,usage}';
    after  jsonb := NEW.state #> '{run,usage}';
    added  numeric[] := ARRAY(
        SELECT coalesce((after ->> kind)::numeric, 0) - coalesce((before ->> kind)::numeric, 0)
        FROM unnest('{input_tokens,output_tokens,reasoning_tokens,cache_read_tokens,cache_write_tokens}'::text[]) kind);
BEGIN
    INSERT INTO usage_counts SELECT *, now(), NULL, (TG_OP = 'INSERT')::integer, added[1], added[2], added[3], added[4], added[5]
    FROM usage_keys WHERE session_id = NEW.session_id;
    RETURN NULL;
END $$;

CREATE TRIGGER meter AFTER INSERT ON tasks FOR EACH ROW EXECUTE FUNCTION meter_task();
-- An older release drops the field when it writes the state. That takes nothing back.
CREATE TRIGGER meter_tokens AFTER UPDATE OF state ON tasks FOR EACH ROW
    WHEN (NEW.state #> '{run,usage}' <> 'null' AND NEW.state #> '{run,usage}' IS DISTINCT FROM OLD.state #> '{run,usage}')
    EXECUTE FUNCTION meter_task();

CREATE FUNCTION meter_artifact() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO usage_counts (tenant, user_name, session_id, template, at, stored_bytes)
    SELECT k.*, now(), octet_length(NEW.content) FROM usage_keys k JOIN tasks t USING (session_id) WHERE t.id = NEW.task_id;
    RETURN NULL;
END $$;

CREATE TRIGGER meter AFTER INSERT ON artifacts FOR EACH ROW WHEN (NEW.content IS NOT NULL) EXECUTE FUNCTION meter_artifact();

-- How far log-keeper has counted a partition's events and queued their webhooks. Never behind what is archived.
ALTER TABLE log_partitions
    ADD COLUMN scanned_epoch   bigint NOT NULL DEFAULT 0,
    ADD COLUMN scanned_through bigint NOT NULL DEFAULT 0,
    ADD COLUMN newest_scanned  timestamptz,
    -- What `newest_scanned` was when the stream was last replaced. Events up to then come from a backup.
    ADD COLUMN counted_until   timestamptz;

-- What a session has in JetStream, as far as that is scanned.
CREATE TABLE recent_sizes (
    session_id    uuid PRIMARY KEY REFERENCES sessions ON DELETE CASCADE,
    bytes         bigint NOT NULL,
    last_sequence bigint NOT NULL
);

-- All that counts against each limit. Ask for one `name`, and the other branches are not run.
CREATE VIEW limit_usage (name, tenant, user_name, used) AS
    SELECT 'sessions', tenant, user_name, 1::numeric FROM sessions WHERE ended_at IS NULL
    UNION ALL
    SELECT 'sandboxes', tenant, user_name, 1::numeric FROM usage_spans WHERE is_awake IN (true, false) AND ended = 'infinity'
    UNION ALL
    SELECT 'awake_sandboxes', tenant, user_name, 1::numeric FROM usage_spans WHERE is_awake AND ended = 'infinity'
    UNION ALL
    SELECT 'awake_seconds_per_month', tenant, user_name,
        greatest(extract(epoch FROM least(ended, now()) - greatest(began, date_trunc('month', now(), 'UTC'))), 0)
    FROM usage_spans WHERE is_awake AND ended > date_trunc('month', now(), 'UTC')
    UNION ALL
    SELECT 'tasks', tenant, user_name, 1::numeric FROM tasks t JOIN sessions s ON s.id = t.session_id
    WHERE t.due_at IS NOT NULL AND t.status IN ('queued', 'running')
    UNION ALL
    SELECT 'links', tenant, user_name, 1::numeric FROM live_link_places WHERE NOT is_released
    UNION ALL
    -- At least as many, and far cheaper to count.
    SELECT 'link_places', tenant, user_name, 1::numeric FROM link_places WHERE NOT is_released
    UNION ALL
    SELECT 'stored_bytes', tenant, user_name,
        coalesce((SELECT bytes FROM archive_sizes WHERE session_id = s.id), 0)::numeric
        + coalesce((SELECT bytes FROM recent_sizes WHERE session_id = s.id), 0)
        + coalesce((SELECT sum(octet_length(content)) FROM tasks t JOIN artifacts ON task_id = t.id WHERE t.session_id = s.id), 0)
    FROM sessions s WHERE status <> 'deleted';

CREATE TABLE webhooks (
    id               uuid PRIMARY KEY,
    tenant           text NOT NULL REFERENCES tenants,
    url              text NOT NULL,
    kinds            text[] NOT NULL,
    secret           bytea NOT NULL,
    -- The one before, which signs too until then.
    old_secret       bytea,
    old_secret_until timestamptz,
    created_at       timestamptz NOT NULL DEFAULT now(),
    disabled         text,
    disabled_at      timestamptz CHECK ((disabled_at IS NULL) = (disabled IS NULL)),
    -- At least what is pending. It is counted again when it reaches the limit.
    backlog_bytes    bigint NOT NULL DEFAULT 0,
    -- Its sender's lease. After a failure it is left to run a little longer.
    epoch            bigint NOT NULL DEFAULT 1,
    locked_until     timestamptz NOT NULL DEFAULT '-infinity'
);
CREATE INDEX webhooks_by_tenant ON webhooks (tenant, id);

-- Written only under the lock of the webhook's row.
CREATE TABLE webhook_deliveries (
    webhook_id uuid REFERENCES webhooks ON DELETE CASCADE,
    id         uuid,
    number     bigint GENERATED BY DEFAULT AS IDENTITY,
    session_id uuid NOT NULL REFERENCES sessions ON DELETE CASCADE,
    kind       text NOT NULL,
    body       text NOT NULL,
    status     text NOT NULL DEFAULT 'pending' CHECK (status IN ('pending', 'delivered', 'failed')),
    queued_at  timestamptz NOT NULL DEFAULT now(),
    -- Only the first that is pending of each session has one, which keeps a session's in order.
    due_at     timestamptz CHECK (due_at IS NULL OR status = 'pending'),
    failures   integer NOT NULL DEFAULT 0,
    attempts   jsonb NOT NULL DEFAULT '[]',
    PRIMARY KEY (webhook_id, id)
);
CREATE INDEX webhook_deliveries_in_order ON webhook_deliveries (webhook_id, number);
CREATE INDEX webhook_deliveries_pending ON webhook_deliveries (webhook_id, session_id, number) WHERE status = 'pending';
CREATE INDEX webhook_deliveries_due ON webhook_deliveries (webhook_id, due_at) WHERE due_at IS NOT NULL;
CREATE INDEX webhook_deliveries_by_session ON webhook_deliveries (session_id);
CREATE INDEX webhook_deliveries_by_age ON webhook_deliveries (queued_at) WHERE status <> 'pending';
