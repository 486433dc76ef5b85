-- Format 1 of a directory's SQLite file. docs/stored-format.md describes it.

-- What belongs to this host alone, such as its identity and where its keys are.
CREATE TABLE settings (
    name  TEXT PRIMARY KEY,
    value BLOB NOT NULL
) STRICT, WITHOUT ROWID;

-- The catalog, as JSON. It is empty if the catalog is in etcd.
CREATE TABLE records (
    key   TEXT PRIMARY KEY,
    value TEXT NOT NULL
) STRICT, WITHOUT ROWID;

-- How many changes the records have had.
CREATE TABLE revision (
    only  INTEGER PRIMARY KEY CHECK (only = 1),
    value INTEGER NOT NULL
) STRICT;

INSERT INTO revision VALUES (1, 0);
