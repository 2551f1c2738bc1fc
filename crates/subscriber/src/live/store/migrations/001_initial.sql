-- `network`; `tip`, a block hash; `last_heard_ms`, when a peer or feed was last reachable;
-- and `webhooks`, the targets that were last configured, as JSON.
CREATE TABLE meta (name TEXT PRIMARY KEY, value TEXT NOT NULL) STRICT;

CREATE TABLE headers (
    id BLOB PRIMARY KEY,
    height INTEGER NOT NULL,
    header BLOB NOT NULL,
    arrival_ms INTEGER,
    coinbase TEXT -- JSON
) STRICT;
CREATE INDEX headers_by_height ON headers (height);

-- Whole reports, for as long as peers accept them. `height` is the parent's.
CREATE TABLE reports (
    position INTEGER PRIMARY KEY AUTOINCREMENT,
    id BLOB NOT NULL UNIQUE,
    height INTEGER NOT NULL,
    report BLOB NOT NULL
) STRICT;
CREATE INDEX reports_by_height ON reports (height);

-- What the reports on an older block added up to.
CREATE TABLE sums (parent BLOB PRIMARY KEY, height INTEGER NOT NULL, sums TEXT NOT NULL) STRICT;
CREATE INDEX sums_by_height ON sums (height);

-- Two reports for one slot, once for each key.
CREATE TABLE equivocations (
    key BLOB PRIMARY KEY,
    time_ms INTEGER NOT NULL,
    first BLOB NOT NULL,
    second BLOB NOT NULL
) STRICT;

CREATE TABLE watches (txid TEXT PRIMARY KEY, watch TEXT NOT NULL) STRICT;

-- Each change of a watch's state, as its event.
CREATE TABLE verdicts (
    id INTEGER PRIMARY KEY,
    txid TEXT NOT NULL,
    time_ms INTEGER NOT NULL,
    event TEXT NOT NULL
) STRICT;
CREATE INDEX verdicts_by_txid ON verdicts (txid);

-- Webhooks and settlements that are still to be delivered. `target` is a hash of the URL.
CREATE TABLE deliveries (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    target TEXT NOT NULL,
    time_ms INTEGER NOT NULL,
    body TEXT NOT NULL
) STRICT;
CREATE INDEX deliveries_by_target ON deliveries (target, id);
