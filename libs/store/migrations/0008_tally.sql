-- The sum over a status is the number of sandboxes in it, so a census does not read those that sleep.
-- Writers only add rows, and so never wait for each other here. A census folds the rows together.
CREATE TABLE sandbox_tally (
    status text NOT NULL,
    change bigint NOT NULL
);

CREATE FUNCTION tally_sandbox() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF OLD.status IS DISTINCT FROM NEW.status THEN
        INSERT INTO sandbox_tally
        SELECT * FROM (VALUES (OLD.status, -1), (NEW.status, 1)) AS changes (status, change) WHERE status IS NOT NULL;
    END IF;
    RETURN NULL;
END $$;

CREATE TRIGGER tally AFTER INSERT OR DELETE OR UPDATE OF status ON sandboxes
    FOR EACH ROW EXECUTE FUNCTION tally_sandbox();

INSERT INTO sandbox_tally SELECT status, count(*) FROM sandboxes GROUP BY status;
