-- `version_3.rs` then moves the rows of `watches`, `invoices`, `verdicts` and the old `deliveries`.

-- `archived_at` is null while an order is in memory.
CREATE TABLE orders (
    number INTEGER PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    retry_key TEXT,
    finished_ms INTEGER,
    archived_at INTEGER,
    body TEXT NOT NULL -- JSON
) STRICT;
CREATE INDEX orders_by_retry_key ON orders (retry_key) WHERE retry_key IS NOT NULL;
CREATE INDEX orders_by_finish ON orders (finished_ms) WHERE archived_at IS NOT NULL;
CREATE INDEX orders_by_archiving ON orders (archived_at);

-- What is known of each transaction, for as long as some order has a part in it.
CREATE TABLE transactions (txid BLOB PRIMARY KEY, facts TEXT NOT NULL) STRICT;
CREATE TABLE parts (txid BLOB, number INTEGER, PRIMARY KEY (txid, number)) STRICT, WITHOUT ROWID;
CREATE INDEX parts_by_order ON parts (number);
CREATE TRIGGER forget_transaction AFTER DELETE ON parts
WHEN NOT EXISTS (SELECT 1 FROM parts WHERE txid = old.txid) BEGIN
    DELETE FROM transactions WHERE txid = old.txid;
END;

-- The one order that each output counts for. Once that order is released, the row stays for ever.
CREATE TABLE credits (
    txid BLOB,
    vout INTEGER,
    order_id TEXT NOT NULL,
    is_final INTEGER NOT NULL,
    PRIMARY KEY (txid, vout)
) STRICT, WITHOUT ROWID;
CREATE INDEX open_credits ON credits (order_id) WHERE NOT is_final;

-- The outside invoices whose release has been announced. Their server may list them again for ever.
ALTER TABLE btcpay_releases RENAME TO outside_releases;

-- A digest of each address of the archived invoices that have expired, to find late payments by.
CREATE TABLE expired_addresses (
    digest INTEGER,
    number INTEGER,
    PRIMARY KEY (digest, number)
) STRICT, WITHOUT ROWID;
CREATE INDEX expired_addresses_by_order ON expired_addresses (number);

-- What the API lists: each invoice by its id, and each watch by its txid, as last announced.
CREATE TABLE listing (
    number INTEGER,
    subject TEXT,
    kind TEXT NOT NULL,
    state TEXT NOT NULL,
    created_ms INTEGER NOT NULL,
    PRIMARY KEY (number, subject)
) STRICT, WITHOUT ROWID;
CREATE INDEX listing_by_subject ON listing (subject);
CREATE INDEX listing_by_age ON listing (kind, created_ms);
CREATE INDEX listing_by_state ON listing (kind, state, created_ms);

-- How many rows of the listing have each state. The state `all` counts distinct subjects.
CREATE TABLE counts (kind TEXT, state TEXT, count INTEGER NOT NULL, PRIMARY KEY (kind, state)) STRICT;
CREATE TRIGGER count_in BEFORE INSERT ON listing BEGIN
    INSERT INTO counts VALUES
        (new.kind, new.state, 1),
        (new.kind, 'all', NOT EXISTS (SELECT 1 FROM listing WHERE subject = new.subject))
    ON CONFLICT DO UPDATE SET count = count + excluded.count;
END;
CREATE TRIGGER count_out AFTER DELETE ON listing BEGIN
    UPDATE counts SET count = count - 1 WHERE kind = old.kind AND (
        state = old.state
        OR (state = 'all' AND NOT EXISTS (SELECT 1 FROM listing WHERE subject = old.subject))
    );
END;

CREATE TRIGGER forget_order AFTER DELETE ON orders BEGIN
    DELETE FROM parts WHERE number = old.number;
    DELETE FROM credits WHERE order_id = old.id AND NOT is_final;
    DELETE FROM expired_addresses WHERE number = old.number;
    DELETE FROM listing WHERE number = old.number;
END;

-- The log. A release, and the end of one, is owed: it is kept for as long as it waits in a queue.
CREATE TABLE events (
    position INTEGER PRIMARY KEY AUTOINCREMENT,
    id TEXT NOT NULL,
    subject TEXT NOT NULL,
    order_id TEXT,
    is_release INTEGER NOT NULL,
    is_owed INTEGER NOT NULL,
    time_ms INTEGER NOT NULL,
    body TEXT NOT NULL -- JSON, as it is sent
) STRICT;
CREATE INDEX events_by_subject ON events (subject);
CREATE INDEX events_by_time ON events (time_ms);

-- What waits for a webhook, by the hash of its URL. The queue `checks` has only subjects.
CREATE TABLE queued (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    queue TEXT NOT NULL,
    subject TEXT NOT NULL,
    event INTEGER
) STRICT;
CREATE INDEX queued_in_order ON queued (queue, id);
CREATE INDEX queued_by_subject ON queued (queue, subject, id);
CREATE INDEX queued_by_event ON queued (event);
CREATE TRIGGER forget_event AFTER DELETE ON events BEGIN
    DELETE FROM queued WHERE event = old.position;
END;

-- A Rootstock block's list of uncles was an endpoint's word. They are read again, and proven.
UPDATE merged_headers SET uncles = CASE uncles WHEN '[]' THEN '"proven"' ELSE '"unread"' END
    WHERE uncles != 'null';
