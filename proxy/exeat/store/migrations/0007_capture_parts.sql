-- A capture in format 2 lists its request's parts: `parts` is their names, joined. No two agents share a name.
ALTER TABLE captures ADD COLUMN agent TEXT;
ALTER TABLE captures ADD COLUMN parts BLOB;

-- `uses` counts the captures and groups that list a part. It changes under the agent's lock, and at 0 the part goes.
CREATE TABLE capture_parts (
    name BLOB PRIMARY KEY,
    uses BIGINT NOT NULL,
    size BIGINT NOT NULL
);

-- A sealed text, or a group's names. Apart from the counts, so that a turn rewrites few pages.
CREATE TABLE capture_contents (
    name BLOB PRIMARY KEY,
    content BLOB NOT NULL
);
