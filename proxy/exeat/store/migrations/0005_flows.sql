-- `run` names one `exeat run`, and is empty outside any.

-- Tool calls that a model has asked for, and whose results no request has brought yet. `details` is JSON.
CREATE TABLE open_calls (
    agent TEXT NOT NULL,
    record_id TEXT NOT NULL,
    position BIGINT NOT NULL,
    run TEXT NOT NULL,
    conversation TEXT NOT NULL,
    call_id TEXT NOT NULL,
    reply_id TEXT NOT NULL,
    expires_at BIGINT NOT NULL,
    details TEXT NOT NULL,
    PRIMARY KEY (agent, record_id, position)
);
CREATE INDEX open_calls_by_expiry ON open_calls (expires_at);
CREATE INDEX open_calls_by_age ON open_calls (agent, expires_at);
CREATE INDEX open_calls_by_conversation ON open_calls (agent, conversation);
CREATE INDEX open_calls_by_id ON open_calls (agent, call_id);
CREATE INDEX open_calls_by_reply ON open_calls (agent, reply_id);

-- The calls that brought an agent untrusted input or private data. One that is still in flight is not `is_sure`.
CREATE TABLE marks (
    agent TEXT NOT NULL,
    run TEXT NOT NULL,
    label TEXT NOT NULL,
    record_id TEXT NOT NULL,
    source TEXT NOT NULL,
    marked_at BIGINT NOT NULL,
    is_sure BIGINT NOT NULL,
    PRIMARY KEY (agent, run, label, record_id, source)
);

-- The sinks that a marked agent may use without asking again.
CREATE TABLE covered_sinks (
    agent TEXT NOT NULL,
    run TEXT NOT NULL,
    sink TEXT NOT NULL,
    PRIMARY KEY (agent, run, sink)
);
