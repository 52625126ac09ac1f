-- What is pinned of each MCP tool, and its changes that nobody has accepted. `version` rises with each write.
CREATE TABLE tool_pins (
    agent TEXT NOT NULL,
    tool TEXT NOT NULL,
    version BIGINT NOT NULL,
    is_changed BIGINT NOT NULL,
    sealed BLOB NOT NULL,
    PRIMARY KEY (agent, tool)
);
CREATE INDEX tool_pins_changed ON tool_pins (agent, tool) WHERE is_changed = 1;

-- For a question that no call waits for, whose answer may be read much later.
ALTER TABLE approvals ADD COLUMN answered_at BIGINT;
