-- A template may set a password for its agent, which earlier releases gave to all of its sandboxes. An instance
-- keeps the environment that it was made with, so this names the one that was made with its own password instead.
-- It is not a column of `sandboxes`, since that would fail the prepared `SELECT *` of services that still run.
CREATE TABLE own_agent_passwords (
    session_id uuid PRIMARY KEY REFERENCES sandboxes ON DELETE CASCADE,
    instance   text NOT NULL
);
