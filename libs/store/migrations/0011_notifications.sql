-- Tells waiters that a row has changed; `notifications.rs` listens, and names each topic. Triggers send these, so
-- that the writes of an older release notify too. Commits that notify take turns at one lock, so no trigger here
-- fires for a lease's renewal, a publish, a client's link or the outbox.

-- Running services write these tables in other orders. Backing off sooner than `deadlock_timeout` keeps Postgres
-- from aborting one of their transactions. If every attempt fails, the statements below wait for their locks.
DO $$
BEGIN
    SET LOCAL lock_timeout = '100ms';
    FOR attempt IN 1..50 LOOP
        BEGIN
            LOCK sandboxes, sandbox_requests, tool_calls, apps, lobbies, wolf_locks, revocations
                IN SHARE ROW EXCLUSIVE MODE;
            EXIT;
        EXCEPTION WHEN lock_not_available THEN
            PERFORM pg_sleep(0.1);
        END;
    END LOOP;
    SET LOCAL lock_timeout = DEFAULT;
END $$;

-- Its arguments are the topic and, if the topic has a key, the key's column.
CREATE FUNCTION notify_waiters() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_notify('holdfast', concat_ws(' ', TG_ARGV[0], to_jsonb(NEW) ->> TG_ARGV[1]));
    RETURN NULL;
END $$;

CREATE TRIGGER request_answered AFTER UPDATE OF answer ON sandbox_requests FOR EACH ROW
    WHEN (NEW.answer IS NOT NULL)
    EXECUTE FUNCTION notify_waiters('request_answered', 'id');

CREATE TRIGGER app_settled AFTER UPDATE OF status ON apps FOR EACH ROW
    WHEN (OLD.status IN ('connecting', 'stopping') AND NEW.status <> OLD.status)
    EXECUTE FUNCTION notify_waiters('app_settled', 'session_id');

CREATE TRIGGER tool_call_ended AFTER UPDATE OF result, running_until ON tool_calls FOR EACH ROW
    WHEN (NEW.result IS NOT NULL OR NEW.running_until <= now())
    EXECUTE FUNCTION notify_waiters('tool_call_ended', 'session_id');

CREATE TRIGGER revocations AFTER INSERT OR UPDATE ON revocations FOR EACH ROW
    EXECUTE FUNCTION notify_waiters('revocations');

CREATE TRIGGER running_sandboxes AFTER UPDATE OF status ON sandboxes FOR EACH ROW
    WHEN ((OLD.status = 'running') <> (NEW.status = 'running'))
    EXECUTE FUNCTION notify_waiters('running_sandboxes');

CREATE TRIGGER new_lobby_due AFTER INSERT ON lobbies FOR EACH ROW
    EXECUTE FUNCTION notify_waiters('lobby_due');

CREATE TRIGGER lobby_due AFTER UPDATE OF asked, locked_until ON lobbies FOR EACH ROW
    WHEN (NOT NEW.stopped AND (NEW.asked > OLD.asked OR NEW.locked_until <= now()))
    EXECUTE FUNCTION notify_waiters('lobby_due');

CREATE TRIGGER lobby_answered AFTER UPDATE OF answered, ending ON lobbies FOR EACH ROW
    WHEN (NEW.answered > OLD.answered OR NEW.ending <> OLD.ending)
    EXECUTE FUNCTION notify_waiters('lobby_answered');

CREATE TRIGGER wolf_start_released AFTER UPDATE OF locked_until ON wolf_locks FOR EACH ROW
    WHEN (NEW.duty = 'start' AND NEW.locked_until <= now())
    EXECUTE FUNCTION notify_waiters('wolf_start_released', 'host');
