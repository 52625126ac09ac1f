-- Why a call waits, and the wording of a lasting answer, as sealed JSON. Null in rows of schema 3.
ALTER TABLE approvals ADD COLUMN question BLOB;
ALTER TABLE approvals ADD COLUMN is_lasting BIGINT NOT NULL DEFAULT 0;
-- One answer settles all of an agent's waiting calls that have the same topic.
ALTER TABLE approvals ADD COLUMN topic TEXT;

-- Hosts that a person has allowed beside the policy. `host` is an entry as `allowed_domains` takes it.
CREATE TABLE grants (
    agent TEXT NOT NULL,
    host TEXT NOT NULL,
    actor TEXT NOT NULL,
    since BIGINT NOT NULL,
    expires_at BIGINT,
    is_saved BIGINT NOT NULL,
    PRIMARY KEY (agent, host)
) WITHOUT ROWID;

-- What each running proxy holds for each agent. An agent whose policy has never loaded has only a fault.
CREATE TABLE live_policies (
    owner TEXT NOT NULL,
    agent TEXT NOT NULL,
    origin TEXT NOT NULL,
    source TEXT NOT NULL,
    digest TEXT,
    loaded_at BIGINT,
    fault TEXT,
    PRIMARY KEY (owner, agent)
) WITHOUT ROWID;

-- Their merged content, as sealed JSON. Agents often share a policy.
CREATE TABLE policy_contents (
    owner TEXT NOT NULL,
    digest TEXT NOT NULL,
    sealed BLOB NOT NULL,
    PRIMARY KEY (owner, digest)
);
