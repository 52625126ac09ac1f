-- Why a call waits, and the wording of a lasting answer, as sealed JSON. Null in rows of schema 3.
ALTER TABLE approvals ADD COLUMN question BLOB;
ALTER TABLE approvals ADD COLUMN is_lasting BIGINT NOT NULL DEFAULT 0;
