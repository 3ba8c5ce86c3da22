-- The container engine that has the sandbox and its snapshots. Set once, before the first call.
ALTER TABLE sandboxes ADD COLUMN engine text;
UPDATE sandboxes SET engine = 'default' WHERE provider = 'container';
CREATE INDEX sandboxes_by_engine ON sandboxes (engine, status) WHERE engine IS NOT NULL;

-- What a cloud calls each sandbox and snapshot, and what it cannot be asked for a second time.
-- A row may outlive its session: the sweeper then finds it.
CREATE TABLE ledger (
    key        text COLLATE "C" PRIMARY KEY,
    entry      text NOT NULL,
    -- The cloud's images that this entry needs. One is deleted when no entry has it here.
    uses       text[] NOT NULL,
    created_at timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX ledger_by_use ON ledger USING gin (uses);
