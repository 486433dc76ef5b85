-- Format 1 of the catalog. docs/stored-format.md describes it.

CREATE TABLE site (
    only       INTEGER PRIMARY KEY CHECK (only = 1),
    host       BLOB NOT NULL,  -- UUID by which targets know this directory
    controller BLOB NOT NULL,  -- UUID by which guests know it
    key_salt   BLOB NOT NULL,
    epoch      INTEGER NOT NULL, -- how many times a daemon has taken the writer's lease
    settled    INTEGER NOT NULL, -- whether the last of them left no write unanswered
    key_file   BLOB,           -- path, relative to the directory; NULL if it must be given each time
    fleet      BLOB            -- path of the certificates for remote Falcon targets, likewise
) STRICT;

CREATE TABLE targets (
    id         INTEGER PRIMARY KEY,   -- from 0, without gaps
    namespace  BLOB NOT NULL UNIQUE,  -- UUID
    own        INTEGER NOT NULL,      -- whether it is kept in the directory
    url        TEXT NOT NULL,         -- for one that is, where it last listened
    block_size INTEGER NOT NULL,
    metadata   INTEGER NOT NULL,
    native     INTEGER NOT NULL       -- whether it is a vhost-nvme target
) STRICT;

-- The NVMe/TCP flags that `up` was given. Keys are named by absolute paths.
CREATE TABLE tcp_flags (
    name  TEXT PRIMARY KEY,  -- without its dashes
    value BLOB NOT NULL
) STRICT, WITHOUT ROWID;

-- Writes that the last writer could not flush, for the next one to answer for.
CREATE TABLE unflushed (
    target      INTEGER PRIMARY KEY,
    cache_epoch BLOB NOT NULL
) STRICT;

CREATE TABLE volumes (
    nsid         INTEGER PRIMARY KEY,  -- from 1, without gaps
    name         TEXT NOT NULL UNIQUE,
    id           BLOB NOT NULL UNIQUE, -- UUID
    state        TEXT NOT NULL CHECK (state IN ('creating', 'ready', 'erasing')),
    blocks       INTEGER NOT NULL,
    block_shift  INTEGER NOT NULL,
    chunk_shift  INTEGER NOT NULL,
    stripe_shift INTEGER NOT NULL,
    group_shift  INTEGER NOT NULL,
    protected    INTEGER NOT NULL,
    wrapped_key  BLOB,                 -- NULL if not encrypted
    guest_format INTEGER NOT NULL,     -- bits 8:0 of Format NVM's dword 10
    write_cache  INTEGER NOT NULL      -- as a virtio-blk guest last set it
) STRICT;

-- Chunks added by growing are owned, on their targets, under a UUID of their own.
CREATE TABLE growths (
    id       BLOB PRIMARY KEY,
    nsid     INTEGER NOT NULL REFERENCES volumes,
    finished INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

CREATE TABLE chunks (
    nsid   INTEGER NOT NULL REFERENCES volumes,
    row    INTEGER NOT NULL,
    target INTEGER NOT NULL REFERENCES targets,
    number INTEGER NOT NULL,           -- in chunks of the volume's size
    PRIMARY KEY (nsid, row)
) STRICT, WITHOUT ROWID;

CREATE TABLE health (
    name  TEXT PRIMARY KEY,
    value INTEGER NOT NULL
) STRICT, WITHOUT ROWID;
