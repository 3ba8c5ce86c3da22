-- As in 0011: running services write these tables in other orders, so take all locks or none.
DO $$
BEGIN
    SET LOCAL lock_timeout = '100ms';
    FOR attempt IN 1..50 LOOP
        BEGIN
            LOCK sessions, tasks IN SHARE ROW EXCLUSIVE MODE;
            EXIT;
        EXCEPTION WHEN lock_not_available THEN
            PERFORM pg_sleep(0.1);
        END;
    END LOOP;
    SET LOCAL lock_timeout = DEFAULT;
END $$;

-- JSON is kept as text in these tables, since an agent's words may have a NUL.

-- Not columns of `tasks`, since that would fail the prepared `SELECT *` of services that still run.
CREATE TABLE task_details (
    task_id    uuid PRIMARY KEY REFERENCES tasks ON DELETE CASCADE,
    created_by text,
    model      text,
    mode       text,
    files      text NOT NULL DEFAULT '[]',
    file_names text[] NOT NULL DEFAULT '{}',
    reasoning  bytea NOT NULL DEFAULT ''
);

CREATE TABLE task_tools (
    task_id    uuid REFERENCES tasks ON DELETE CASCADE,
    call       text,
    arrival    bigint GENERATED ALWAYS AS IDENTITY,
    is_running boolean NOT NULL,
    data       text NOT NULL,
    PRIMARY KEY (task_id, call)
);

-- The one that a task waits for is in its state too.
CREATE TABLE task_inputs (
    task_id uuid REFERENCES tasks ON DELETE CASCADE,
    id      text,
    arrival bigint GENERATED ALWAYS AS IDENTITY,
    data    text NOT NULL,
    PRIMARY KEY (task_id, id)
);

-- Turns that were started through the proxy. An id begins with its time, as a task's does.
CREATE TABLE proxy_turns (
    session_id uuid REFERENCES sessions ON DELETE CASCADE,
    id         uuid,
    data       text NOT NULL,
    PRIMARY KEY (session_id, id)
);
