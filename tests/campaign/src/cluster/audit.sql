-- Notes who takes each lock and who writes under it. Every replica logs in under a role of its own.
CREATE TABLE audit (
    id           bigint GENERATED ALWAYS AS IDENTITY,
    at           bigint NOT NULL DEFAULT extract(epoch FROM clock_timestamp()) * 1000,
    subject      text NOT NULL,
    role         text NOT NULL DEFAULT session_user,
    raised_epoch boolean NOT NULL,
    status       text NOT NULL
);

CREATE FUNCTION audit() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO audit (subject, raised_epoch, status)
    VALUES (concat(TG_ARGV[1], to_jsonb(NEW) ->> TG_ARGV[0]), NEW.epoch <> OLD.epoch, NEW.status);
    RETURN NULL;
END $$;

CREATE TRIGGER audit AFTER UPDATE ON sandboxes FOR EACH ROW
    WHEN (NEW.epoch <> OLD.epoch OR NEW.state <> OLD.state) EXECUTE FUNCTION audit('session_id');
CREATE TRIGGER audit AFTER UPDATE ON lobbies FOR EACH ROW
    WHEN (NEW.epoch <> OLD.epoch OR NEW.state <> OLD.state) EXECUTE FUNCTION audit('session_id', 'the lobby of ');
-- Gateways admit and cancel tasks without the lock, but only its holder may write the output or complete one.
CREATE TRIGGER audit AFTER UPDATE ON tasks FOR EACH ROW
    WHEN (NEW.epoch <> OLD.epoch OR NEW.output <> OLD.output OR (NEW.status = 'completed' AND OLD.status <> 'completed'))
    EXECUTE FUNCTION audit('id');

-- Counts what the tenant `limited` has, from the things themselves and not as Holdfast counts them.
CREATE TABLE audit_counts (
    name  text NOT NULL,
    count bigint NOT NULL
);

CREATE FUNCTION audit_counts() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    WITH own AS (SELECT id AS session_id, ended_at IS NULL AS is_open FROM sessions WHERE tenant = 'limited')
    INSERT INTO audit_counts SELECT * FROM (VALUES
        ('sessions', (SELECT count(*) FROM own WHERE is_open)),
        ('awake_sandboxes', (SELECT count(*) FROM own JOIN sandboxes USING (session_id) WHERE status IN ('starting', 'waking', 'running', 'migrating'))),
        ('tasks', (SELECT count(*) FROM own JOIN tasks USING (session_id) WHERE status IN ('queued', 'running')))) counts;
    RETURN NULL;
END $$;

CREATE FUNCTION is_limited(uuid) RETURNS boolean LANGUAGE sql RETURN (SELECT tenant = 'limited' FROM sessions WHERE id = $1);

-- Deferred, so that what is written and then refused is not counted.
CREATE CONSTRAINT TRIGGER audit_counts AFTER INSERT ON sessions INITIALLY DEFERRED FOR EACH ROW
    WHEN (NEW.tenant = 'limited') EXECUTE FUNCTION audit_counts();
CREATE CONSTRAINT TRIGGER audit_counts AFTER INSERT OR UPDATE OF status ON sandboxes INITIALLY DEFERRED FOR EACH ROW
    WHEN (is_limited(NEW.session_id)) EXECUTE FUNCTION audit_counts();
CREATE CONSTRAINT TRIGGER audit_counts AFTER INSERT ON tasks INITIALLY DEFERRED FOR EACH ROW
    WHEN (is_limited(NEW.session_id)) EXECUTE FUNCTION audit_counts();
