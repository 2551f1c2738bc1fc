-- New in `meta`: `index_key`, the secret of the digests below; `scanned`, the height up to which
-- every watch and invoice was searched for; `read_in_part_at`; and `btcpay_stores`, as JSON.
INSERT INTO meta VALUES ('index_key', hex(randomblob(16)));

-- The events of an invoice are in `verdicts`, under its id.
CREATE TABLE invoices (id TEXT PRIMARY KEY, invoice TEXT NOT NULL) STRICT;

-- What was read of each recent block: 8 bytes for each transaction, and the coinbase.
CREATE TABLE block_digests (
    id BLOB PRIMARY KEY,
    height INTEGER NOT NULL,
    digests BLOB NOT NULL,
    coinbase BLOB
) STRICT;
CREATE INDEX block_digests_by_height ON block_digests (height);

-- BTCPay's invoices whose release has been announced.
CREATE TABLE btcpay_releases (id TEXT PRIMARY KEY, time_ms INTEGER NOT NULL) STRICT;

-- Deliveries keep their order only among those of one payment or invoice.
ALTER TABLE deliveries ADD COLUMN subject TEXT NOT NULL DEFAULT '';
UPDATE deliveries SET subject = CASE
    WHEN target = 'btcpay' OR NOT json_valid(body) THEN body
    ELSE coalesce(body ->> '$.payment.txid', body ->> '$.id', '')
END;
CREATE INDEX deliveries_by_subject ON deliveries (target, subject, id);
