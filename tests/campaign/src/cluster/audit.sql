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
