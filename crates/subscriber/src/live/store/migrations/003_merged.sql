-- Whole Rootstock headers, for as long as their Bitcoin blocks may be in a new payment's pre-window.
-- `meta` gains `rootstock_tips`: each endpoint's best block and when it came, as JSON.
CREATE TABLE merged_headers (
    id BLOB PRIMARY KEY,
    header BLOB NOT NULL, -- RLP
    uncles TEXT NOT NULL -- JSON, which is null for an uncle
) STRICT;

-- What the merge-mined shares on an older Bitcoin block added up to.
CREATE TABLE merged_sums (
    parent BLOB PRIMARY KEY,
    height INTEGER NOT NULL,
    sums TEXT NOT NULL
) STRICT;
CREATE INDEX merged_sums_by_height ON merged_sums (height);
