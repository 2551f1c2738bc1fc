//! Ethereum's blocks and ommers, as nodes and exports write them.

use std::sync::LazyLock;

use bitcoin::base64::Engine;
use bitcoin::base64::engine::general_purpose::STANDARD;
use hashbeat_subscriber::headers::{self, Loaded};
use hashbeat_verifier::{BlockId, Chain, ethash};
use serde_json::{Value, json};
use sha3::{Digest, Keccak256};

use super::exports::{Row, lines, table};
use crate::support::process::{assert_fails, hashbeat};

const NAMES: &str = "parentHash sha3Uncles miner stateRoot transactionsRoot receiptsRoot logsBloom \
                     difficulty number gasLimit gasUsed timestamp extraData mixHash nonce";
const NUMBERS: std::ops::Range<usize> = 7..12;

#[derive(Debug, Clone)]
struct Block {
    fields: Vec<Vec<u8>>,
    ommers: Vec<Block>,
}

fn list(items: &[Vec<u8>]) -> Vec<u8> {
    let mut list = Vec::new();
    alloy_rlp::Header { list: true, payload_length: items.concat().len() }.encode(&mut list);
    [list, items.concat()].concat()
}

fn rlp(fields: &[Vec<u8>]) -> Vec<u8> {
    list(&fields.iter().map(|field| alloy_rlp::encode(&field[..])).collect::<Vec<_>>())
}

fn keccak(bytes: &[u8]) -> [u8; 32] {
    Keccak256::digest(bytes).into()
}

fn number(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |value, byte| value << 8 | u64::from(*byte))
}

impl Block {
    /// Mines a block of difficulty 2.
    fn mine(parent: [u8; 32], height: u64, extra: &[u8], ommers: Vec<Block>) -> Self {
        let short = |value: u64| value.to_be_bytes()[value.leading_zeros() as usize / 8..].to_vec();
        let named = keccak(&list(&ommers.iter().map(Self::header).collect::<Vec<_>>()));
        let mut fields = vec![parent.to_vec(), named.to_vec(), vec![3; 20]];
        fields.extend([vec![4; 32], vec![5; 32], vec![6; 32], vec![0; 256]]);
        fields.extend([2, height, 5000, 0, 1_438_270_000 + 15 * height].map(short));
        fields.push(extra.to_vec());
        let seal = keccak(&rlp(&fields));
        // Digits alone, in hex and in decimal.
        let mined = (0x1234_0000..).find_map(|nonce: u64| {
            let proof = [ethash(height, &seal, nonce).mix.to_vec(), nonce.to_be_bytes().to_vec()];
            let fields = [&fields[..], &proof].concat();
            Chain::Ethereum.read(&rlp(&fields)).unwrap().is_block().then_some(fields)
        });
        Self { fields: mined.unwrap(), ommers }
    }

    fn header(&self) -> Vec<u8> {
        rlp(&self.fields)
    }

    fn id(&self) -> [u8; 32] {
        keccak(&self.header())
    }

    fn with_ommers(&self) -> Vec<u8> {
        list(&[self.header(), list(&self.ommers.iter().map(Self::header).collect::<Vec<_>>())])
    }

    /// As `eth_getBlockByNumber` gives it.
    fn answer(&self) -> Row {
        let hex = |bytes: &[u8]| json!(format!("0x{}", hex::encode(bytes)));
        let mut row = Row::from_iter([("hash".into(), hex(&self.id()))]);
        for (at, (name, bytes)) in NAMES.split(' ').zip(&self.fields).enumerate() {
            let quantity = json!(format!("{:#x}", number(bytes)));
            row.insert(name.into(), if NUMBERS.contains(&at) { quantity } else { hex(bytes) });
        }
        row.insert("uncles".into(), self.ommers.iter().map(|ommer| hex(&ommer.id())).collect());
        row
    }

    /// As ethereum-etl and BigQuery give it: in decimal, and without the mix hash.
    fn etl(&self) -> Row {
        let mut row = self.answer();
        for (name, bytes) in
            NAMES.split(' ').zip(&self.fields).take(NUMBERS.end).skip(NUMBERS.start)
        {
            row[name] = json!(number(bytes));
        }
        let time = jiff::Timestamp::from_second(number(&self.fields[11]) as i64).unwrap();
        row["timestamp"] = json!(time.strftime("%F %T UTC").to_string());
        row.insert("base_fee_per_gas".into(), json!(""));
        row.retain(|name, _| !["mixHash", "uncles"].contains(&name.as_str()));
        row
    }

    /// As Blockchair gives it: without a parent, and with the nonce in decimal.
    fn blockchair(&self) -> Row {
        let mut row = self.etl();
        row.retain(|name, _| !["parentHash", "number", "extraData"].contains(&name.as_str()));
        row["nonce"] = json!(number(&self.fields[14]).to_string());
        row["base_fee_per_gas"] = json!(0);
        row.insert("id".into(), json!(number(&self.fields[8])));
        row.insert("mix_hash".into(), json!(hex::encode(&self.fields[13])));
        row.insert("extra_data_hex".into(), json!(hex::encode(&self.fields[12])));
        row
    }
}

/// Heights 20 to 29. Four ommers count: 24 names one, 26 two, and 29 one. Block 21 names a fifth,
/// which forks before the run.
static RUN: LazyLock<Vec<Block>> = LazyLock::new(|| {
    let mut run: Vec<Block> = Vec::new();
    for height in 20..30 {
        let id = |at: u64| at.checked_sub(20).map_or([at as u8; 32], |at| run[at as usize].id());
        let ommer = |at: u64| Block::mine(id(at - 1), at, b"ommer", Vec::new());
        let ommers = match height {
            21 => vec![ommer(18)],
            24 => vec![ommer(23)],
            26 => vec![ommer(25), ommer(22)],
            29 => vec![ommer(28)],
            _ => Vec::new(),
        };
        // In base64, the last is `abcd`, which is hex too.
        let extra = [&b""[..], b"Geth/v1.0.0", &[0x69, 0xb7, 0x1d]][height as usize % 3];
        run.push(Block::mine(id(height - 1), height, extra, ommers));
    }
    run
});

fn ommers() -> impl Iterator<Item = &'static Block> {
    RUN.iter().flat_map(|block| &block.ommers)
}

fn read(bytes: impl AsRef<[u8]>) -> Result<Loaded, String> {
    headers::read(bytes.as_ref(), Chain::Ethereum).map_err(|error| error.to_string())
}

#[test]
fn every_form_gives_the_same_blocks_and_ommers() {
    let all: Vec<&Block> = RUN.iter().rev().chain(ommers()).collect();
    let changed = |change: fn(&Block, &mut Row)| {
        let row = |block: &&Block| {
            let mut row = block.answer();
            change(block, &mut row);
            row
        };
        lines(all.iter().map(row))
    };
    let nested = |block: &Block| {
        let mut row = block.answer();
        row["uncles"] = block.ommers.iter().map(|ommer| Value::from(ommer.answer())).collect();
        row
    };
    let pairs: Vec<u8> = RUN.iter().flat_map(Block::with_ommers).collect();
    let etl: Vec<Row> = all.iter().map(|block| block.etl()).collect();
    let texts = [
        ("pairs in hex", hex::encode(&pairs)),
        ("hex lines", all.iter().map(|block| hex::encode(block.header()) + "\n").collect()),
        ("answers", changed(|_, _| ())),
        ("no 0x", changed(|_, _| ()).replace("0x", "")),
        ("no hash", changed(|_, row| drop(row.remove("hash"))).replace("0x", "")),
        (
            "base64",
            changed(|block, row| row["extraData"] = json!(STANDARD.encode(&block.fields[12]))),
        ),
        ("bytes", changed(|block, row| row["extraData"] = json!(block.fields[12]))),
        ("nested ommers", lines(RUN.iter().map(nested))),
        ("ethereum-etl", table(&etl, ",")),
    ];
    let forms = texts.into_iter().map(|(name, text)| (name, text.into_bytes()));
    let ids: Vec<_> = RUN.iter().map(|block| BlockId::from_bytes(block.id())).collect();
    for (name, bytes) in forms.chain([("pairs", pairs)]) {
        let blocks = read(bytes).unwrap_or_else(|error| panic!("{name}: {error}")).blocks;
        assert_eq!(blocks.best().iter().map(|block| block.id()).collect::<Vec<_>>(), ids, "{name}");
        let found = (blocks.height(0), blocks.stale_count(), headers::missing_ommers(&blocks));
        assert_eq!(found, (Some(20), 4, 0), "{name}");
    }
}

#[test]
fn blockchairs_blocks_and_ommers_need_no_parent_column() {
    let dump = |blocks: Vec<&Block>| {
        table(&blocks.into_iter().map(Block::blockchair).collect::<Vec<_>>(), "\t")
    };
    let mut blocks = read(dump(RUN.iter().collect())).unwrap().blocks;
    assert_eq!(
        (blocks.best().len(), blocks.height(0), headers::missing_ommers(&blocks)),
        (9, Some(21), 3)
    );
    let count = headers::read_stale(dump(ommers().collect()).as_bytes(), &mut blocks).unwrap();
    assert_eq!((count.added, count.without_parent, headers::missing_ommers(&blocks)), (4, 1, 0));
}

#[test]
fn ommers_that_are_named_and_not_held_are_found_in_every_form() {
    let one_of_two = RUN.iter().chain(ommers().filter(|ommer| ommer.fields[8] != [22]));
    for (bytes, missing) in [
        (RUN.iter().flat_map(Block::header).collect(), 3),
        (table(&RUN.iter().map(Block::etl).collect::<Vec<_>>(), ",").into_bytes(), 3),
        (lines(one_of_two.map(Block::answer)).into_bytes(), 1),
    ] {
        assert_eq!(headers::missing_ommers(&read(bytes).unwrap().blocks), missing);
    }
}

#[test]
fn a_rate_counts_the_ommers_or_is_refused_unless_they_are_left_out_on_purpose() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("blocks"), lines(RUN.iter().map(Block::answer))).unwrap();
    std::fs::write(folder.path().join("ommers"), lines(ommers().map(Block::answer))).unwrap();
    let run = |more: &str| {
        let arguments =
            format!("estimate --chain ethereum --window 9 --headers blocks --json {more}");
        let output = hashbeat(&arguments).current_dir(&folder).output().unwrap();
        let found: Value = serde_json::from_slice(&output.stdout).unwrap();
        (found["hash_rate"].as_f64().unwrap(), String::from_utf8(output.stderr).unwrap())
    };
    assert_fails(
        hashbeat("estimate --chain ethereum --headers blocks").current_dir(&folder),
        "the ommers (uncles) of 3 blocks are not in the input",
    );
    let [(alone, no_note), (whole, added)] = ["--no-ommers", "--stale ommers"].map(run);
    assert!(no_note.is_empty() && !added.contains("ommer"), "{no_note}{added}");
    // Nine blocks of 2 hashes in 135 s, less one for the window that ends on a block.
    assert!((alone / (16.0 / 135.0) - 1.0).abs() < 1e-9, "{alone}");
    assert!((whole / (26.0 * 8.0 / 9.0 / 135.0) - 1.0).abs() < 1e-9, "{whole}");
}

#[test]
fn a_damaged_row_is_named_and_one_after_the_merge_says_so() {
    let changed = |write: fn(&Block) -> Row, name: &str, value: u64| {
        let mut rows: Vec<Row> = RUN[..4].iter().map(write).collect();
        rows[2][name] = json!(value);
        read(lines(rows)).unwrap_err()
    };
    for write in [Block::answer, Block::etl, Block::blockchair] {
        let error = changed(write, "gasUsed", 7);
        assert!(
            error.starts_with("line 3, item 3: ") && error.contains("not give its hash"),
            "{error}"
        );
        assert!(changed(write, "difficulty", 0).contains("after the merge"));
    }
}
