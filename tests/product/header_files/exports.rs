//! Generated runs of Bitcoin headers, written as nodes, explorers and spreadsheets write them.

use bitcoin::base64::Engine;
use bitcoin::base64::engine::general_purpose::STANDARD;
use hashbeat_verifier::{BlockId, Chain, Header};
use rand::RngExt;
use rand::rngs::StdRng;
use serde_json::{Map, Value, json};

/// Every other hash is a block, so proof of work cannot tell a wrong reading from the right one.
const EASY_BITS: u32 = 0x207f_ffff;

#[derive(Debug, Clone)]
pub(super) struct Mined {
    pub(super) height: u64,
    pub(super) header: Header,
}

/// Mines a block whose fields are often digits alone in hex, and so are ambiguous.
pub(super) fn mine(rng: &mut StdRng, parent: BlockId, time: u32, height: u64) -> Mined {
    loop {
        let version: u32 = [1, 0x2000_0000, 0x2fff_e000, 0xe000_0000][rng.random_range(0..4)];
        let nonce: u32 =
            [rng.random(), rng.random::<u32>() & 0x7777_7777, rng.random_range(0..999)]
                [rng.random_range(0..3)];
        let tail = [time, EASY_BITS, nonce].map(u32::to_le_bytes);
        let root: [u8; 32] = rng.random();
        let bytes = [&version.to_le_bytes()[..], &parent.to_le_bytes(), &root, tail.as_flattened()];
        let header = Chain::Bitcoin.read(&bytes.concat()).unwrap();
        if header.is_block() {
            return Mined { height, header };
        }
    }
}

/// Returns a run from height `first`, whose timestamps are not all in order.
pub(super) fn run(rng: &mut StdRng, first: u64, count: u64) -> Vec<Mined> {
    let mut parent = BlockId::from_bytes([if first == 0 { 0 } else { 7 }; 32]);
    let start: u32 = rng.random_range(1_300_000_000..1_800_000_000);
    let next = |index: u64| {
        let time = start + 600 * index as u32 + rng.random_range(0..1500);
        let mined = mine(rng, parent, time, first + index);
        parent = mined.header.id();
        mined
    };
    (0..count).map(next).collect()
}

/// Returns a cell by the name of its spelling. Any other name is a format for the date.
fn cell(block: &Mined, spelling: &str) -> Value {
    let Mined { height, header } = block;
    let fields: bitcoin::block::Header =
        bitcoin::consensus::deserialize(header.as_bytes()).unwrap();
    let (version, time, nonce) = (fields.version.to_consensus(), fields.time, fields.nonce);
    let date = |format: &str, offset: i64| {
        let time = jiff::Timestamp::from_second(i64::from(time) + offset).unwrap();
        json!(time.strftime(format).to_string())
    };
    match spelling {
        "height" => json!(height),
        "hash" => json!(header.id()),
        "parent" => json!(header.parent()),
        "root" => json!(fields.merkle_root),
        "\\x hash" => json!(format!("\\x{}", header.id())),
        "header" => json!(hex::encode(header.as_bytes())),
        "base64 header" => json!(STANDARD.encode(header.as_bytes())),
        "version" => json!(version.cast_unsigned()),
        "signed version" => json!(version),
        "hex version" => json!(format!("{version:08x}")),
        "bits" => json!(EASY_BITS),
        "hex bits" => json!(format!("{EASY_BITS:x}")),
        "nonce" => json!(nonce),
        "signed nonce" => json!(nonce.cast_signed()),
        "hex nonce" => json!(format!("{nonce:x}")),
        "0x nonce" => json!(format!("{nonce:#X}")),
        "time" => json!(time),
        "hex time" => json!(format!("{time:x}")),
        "0x time" => json!(format!("{time:#x}")),
        "microseconds" => json!(u64::from(time) * 1_000_000),
        "days" => json!(format!("{:.5}", f64::from(time) / 86_400.0 + 25_569.0)),
        "India" => date("%FT%T+05:30", 19_800),
        format => date(format, 0),
    }
}

/// Each source's columns, as `name=spelling`. All but those with a `header` have a parent too.
pub(super) const COLUMNS: &[(&str, &str)] = &[
    ("export", "height|hash|header"),
    ("Electrum's notifications", "height|hex=header"),
    ("bytes in BigQuery", "header=base64 header"),
    (
        "Core",
        "hash|height|version=signed version|versionHex=hex version|merkleroot=root|time|nonce|\
         bits=hex bits|previousblockhash=parent",
    ),
    (
        "Esplora",
        "id=hash|height|version|timestamp=time|merkle_root=root|previousblockhash=parent|nonce|bits",
    ),
    ("BigQuery", BIGQUERY),
    ("Blockchair", BLOCKCHAIR),
    ("BlockCypher", "hash|ver=version|time=India|bits|nonce|prev_block=parent|mrkl_root=root"),
    (
        "PostgreSQL",
        "hash=\\x hash|parent|version=signed version|merkle_root=root|time=%F %T+00|bits|\
         nonce=signed nonce",
    ),
    (
        "all in hex",
        "version=hex version|prev_blockhash=parent|merkle_root=root|time=hex time|bits=hex bits|\
         nonce=hex nonce|hash",
    ),
    ("0x", "hash|parent|version|merkle_root=root|time=0x time|bits|nonce=0x nonce"),
    ("microseconds", "hash|parent|version|merkle_root=root|time=microseconds|bits|nonce"),
    ("slashes", "hash|parent|version|merkle_root=root|time=%Y/%m/%d %T|bits|nonce"),
    ("day first", "hash|parent|version|merkle_root=root|date=%d.%m.%Y|time=%T|bits|nonce"),
    ("month first", "hash|parent|version|merkle_root=root|time=%-m/%-d/%y %-I:%M:%S %p|bits|nonce"),
    ("no seconds", "hash|parent|version|merkle_root=root|time=%-m/%-d/%Y %-H:%M|bits|nonce"),
    ("days", "hash|parent|version|merkle_root=root|time=days|bits|nonce"),
];
pub(super) const BIGQUERY: &str = "hash|number=height|version|merkle_root=root|\
                                   timestamp=%F %T UTC|nonce=hex nonce|bits=hex bits|parent";
pub(super) const BLOCKCHAIR: &str =
    "id=height|hash|time=%F %T|version|merkle_root=root|nonce|bits|parent";

pub(super) type Row = Map<String, Value>;

/// Returns rows with these `columns`, but for those that hold what is in `without`.
pub(super) fn rows(blocks: &[Mined], columns: &str, without: &[&str]) -> Vec<Row> {
    let columns = || {
        let all = columns.split('|').map(|one| one.split_once('=').unwrap_or((one, one)));
        all.filter(|(_, spelling)| !without.iter().any(|gone| spelling.ends_with(gone)))
    };
    let row = |block| columns().map(|(name, how)| (name.to_owned(), cell(block, how))).collect();
    blocks.iter().map(row).collect()
}

pub(super) fn table(rows: &[Row], delimiter: &str) -> String {
    let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    let names = rows[0].keys().cloned().collect::<Vec<_>>();
    let cells = rows.iter().map(|row| row.values().map(text).collect());
    [names].into_iter().chain(cells).map(|line| line.join(delimiter) + "\n").collect()
}

pub(super) fn lines<T: serde::Serialize>(values: impl IntoIterator<Item = T>) -> String {
    values.into_iter().map(|value| json!(value).to_string() + "\n").collect()
}

/// Returns rows in each kind of text that can hold them.
pub(super) fn containers(rows: &[Row]) -> Vec<(&'static str, String)> {
    let answer = |row: &Row| json!({ "result": row, "error": null, "id": 1 });
    let dashboard = |(at, row): (usize, &Row)| (at.to_string(), json!({ "block": row }));
    vec![
        ("CSV", table(rows, ",")),
        ("TSV", table(rows, "\t")),
        ("semicolons", table(rows, ";")),
        ("psql", format!("{}({} rows)\n", table(rows, " | ").replacen('\n', "\n--+--\n", 1), 9)),
        ("JSON Lines", lines(rows)),
        ("an array", format!("{:#}", json!(rows))),
        ("RPC answers", lines(rows.iter().map(answer))),
        ("pages", lines(rows.chunks(5).map(|page| json!({ "data": page, "context": {} })))),
        (
            "dashboards",
            lines([json!({ "data": rows.iter().enumerate().map(dashboard).collect::<Row>() })]),
        ),
    ]
}

/// Returns the forms that have whole headers and no column names, and whether each has heights.
pub(super) fn bare(blocks: &[Mined]) -> Vec<(&'static str, String, bool)> {
    let all: Vec<String> =
        blocks.iter().map(|block| hex::encode(block.header.as_bytes())).collect();
    let pairs = || blocks.iter().map(|block| block.height).zip(&all);
    let triples = blocks
        .iter()
        .zip(&all)
        .map(|(one, hex)| json!([one.height.to_string(), one.header.id(), hex]));
    let electrum = |page: &[String]| json!({ "id": 1, "result": { "count": page.len(), "hex": page.concat(), "max": 2016 } });
    vec![
        ("hex lines", all.join("\n"), false),
        ("hex in one line", all.join(", "), false),
        ("REST", all.concat() + "\n", false),
        (
            "REST pages",
            all.chunks(5).map(|page| format!("0x{}\n", page.concat().to_uppercase())).collect(),
            false,
        ),
        ("Electrum", lines(all.chunks(5).chain([&[][..]]).map(electrum)), false),
        (
            "Electrum's list",
            lines([json!({ "result": { "count": all.len(), "headers": all } })]),
            false,
        ),
        ("an array of hex", lines([&all]), false),
        ("pairs", format!("{:#}", json!(pairs().collect::<Vec<_>>())), true),
        ("pairs in lines", lines(pairs()), true),
        ("pairs in an answer", lines([json!({ "result": pairs().collect::<Vec<_>>() })]), true),
        ("triples", lines([triples.collect::<Vec<_>>()]), true),
        ("by height", lines(pairs().map(|(height, hex)| json!({ height.to_string(): hex }))), true),
    ]
}
