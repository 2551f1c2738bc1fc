//! Rows that are ambiguous, or that lack a hash or a parent, and headers that are joined.

use hashbeat_subscriber::{PoolList, headers};
use hashbeat_verifier::{Chain, Header, auxpow_length};
use rand::SeedableRng;
use rand::rngs::StdRng;
use serde_json::{Value, json};

use super::exports::{BIGQUERY, BLOCKCHAIR, Mined, Row, lines, mine, rows, run, table};
use super::read;
use crate::support::process::hashbeat;
use crate::support::shared;

fn blocks() -> Vec<Mined> {
    run(&mut StdRng::seed_from_u64(1), 1000, 300)
}

fn joined(blocks: &[Mined]) -> String {
    blocks.iter().map(|block| hex::encode(block.header.as_bytes())).collect()
}

fn fault(text: &str) -> String {
    read(text.as_bytes()).map(|blocks| blocks.best().len()).unwrap_err()
}

#[test]
fn bigquery_rest_and_electrum_give_the_true_rate() {
    let blocks = blocks();
    let times = || blocks[179..].iter().map(|block| block.header.time().to_secs());
    let seconds = times().max().unwrap() - times().min().unwrap();
    let rate = 119.0 * 2_f64.powi(24) / f64::from(0x7f_ffff) / seconds as f64;
    let electrum = json!({ "result": { "count": 300, "hex": joined(&blocks), "max": 2016 } });
    for (text, note) in [
        (
            table(&rows(&blocks, BIGQUERY, &["parent"]), ","),
            "note: leaving out 1 row at the oldest",
        ),
        (joined(&blocks) + "\n", ""),
        (electrum.to_string(), ""),
    ] {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, text).unwrap();
        let output = hashbeat("estimate --json --headers").arg(file.path()).output().unwrap();
        let notes = String::from_utf8(output.stderr).unwrap();
        assert!(notes.starts_with(note) && notes.is_empty() == note.is_empty(), "{notes}");
        let found: Value = serde_json::from_slice(&output.stdout).unwrap();
        assert!((found["hash_rate"].as_f64().unwrap() / rate - 1.0).abs() < 1e-9, "{found}");
    }
}

#[test]
fn a_row_that_does_not_give_its_hash_is_named_by_its_line() {
    let blocks = blocks();
    let damages = [
        ("nonce", json!(1_000_000_001)),
        ("time", json!("2035-03-01 00:52:09")),
        ("time", json!("2009-03-01 00:52:09")),
        ("merkle_root", json!("ab".repeat(32))),
        ("hash", json!("ab".repeat(32))),
    ];
    for without in [&[][..], &["parent"], &["parent", "height"]] {
        for (at, (name, value)) in
            [2, 200, 299].into_iter().flat_map(|at| damages.iter().map(move |one| (at, one)))
        {
            let mut rows = rows(&blocks, BLOCKCHAIR, without);
            rows[at][*name] = value.clone();
            let newest_first: Vec<Row> = rows.iter().rev().cloned().collect();
            for (text, line) in [
                (table(&rows, "\t"), at + 2),
                (table(&rows, ";").replace('\n', "\r\n\r\n"), 2 * at + 3),
                (table(&rows, ";").replace('\n', "\r"), at + 2),
                (table(&newest_first, "\t"), 301 - at),
                (format!("\n{}", lines(&rows)), at + 2),
            ] {
                let error = fault(&text);
                let place = error.split([':', ',']).next().unwrap();
                assert!(
                    place == format!("line {line}") && error.contains("not give its hash"),
                    "{name} of row {at}, without {without:?}: {error}"
                );
                assert_eq!(error.contains("gap"), without.contains(&"height"), "{error}");
            }
        }
    }
}

#[test]
fn rows_without_a_parent_hide_no_gap_and_no_fault() {
    let blocks = blocks();
    let changed = |without: &[&str], change: fn(&mut Vec<Row>)| {
        let mut rows = rows(&blocks, BLOCKCHAIR, without);
        change(&mut rows);
        fault(&table(&rows, ","))
    };
    for (error, expected) in [
        (
            changed(&["parent"], |rows| drop(rows.remove(200))),
            "line 202: gap or broken link: no row has height 1200",
        ),
        (
            changed(&["parent"], |rows| drop(rows.remove(1))),
            "line 3: gap or broken link: no row has height 1001",
        ),
        (
            changed(&["parent"], |rows| rows[1]["nonce"] = json!(1e9)),
            "line 3: the row's fields do not give its hash",
        ),
        (
            changed(&["parent"], |rows| rows[200]["hash"] = json!("")),
            "line 202: the row gives neither its hash nor",
        ),
        (
            changed(&["parent"], |rows| rows[9]["hash"] = json!("00ab")),
            "line 11: cannot read `hash`",
        ),
        (changed(&["parent", "hash"], |_| ()), "line 2: the row gives neither its hash nor"),
        (changed(&["parent"], |rows| rows.truncate(1)), "line 2: the row names no parent"),
        (changed(&["parent"], |rows| rows[200]["id"] = json!(7)), "line 202: the height is 7"),
        (
            changed(&["parent"], |rows| rows[9]["time"] = json!("2025/03/01")),
            "line 11: cannot read `time`",
        ),
        (
            changed(&["height"], |rows| {
                rows[299]["parent"] = json!("");
                rows[299]["nonce"] = json!(1e9);
            }),
            "line 301: gap or broken link: the row does not give its hash",
        ),
    ] {
        assert!(error.starts_with(expected), "{expected}: {error}");
    }
}

#[test]
fn a_time_that_nothing_settles_is_refused() {
    let columns = "parent|version|merkle_root=root|time=%F %H:%M|bits|nonce";
    let error = fault(&table(&rows(&blocks()[..9], columns, &[]), ","));
    assert!(error.starts_with("line 10: the row's time can be read in several ways"), "{error}");
}

#[test]
fn a_fault_among_joined_headers_or_in_json_has_its_line_and_number() {
    let blocks = blocks();
    let with_gap = [&blocks[..200], &blocks[201..]].concat();
    let pair = |at: usize| json!([1000 + at + usize::from(at == 2), joined(&blocks[at..=at])]);
    for (text, expected) in [
        (joined(&with_gap), "line 1, item 201: gap or broken link"),
        (format!("\n{}", &joined(&blocks)[..1000]), "line 2, item 7: the input is cut off"),
        (joined(&blocks[..1]) + "00", "line 1: a header is 80 bytes, not 81"),
        (lines([json!({ "hex": joined(&with_gap) })]), "line 1, item 201: gap or broken link"),
        (lines((0..5).map(pair)), "line 3, item 3: the height is 1003"),
        (
            lines([json!({ "result": null, "error": { "message": "Block not found" } })]),
            "line 1, item 1: the node's answer here is an error: Block not found",
        ),
        (lines([[1, 2]]), "line 1, item 1: expected a block or a header in hex"),
    ] {
        let error = fault(&text);
        assert!(error.starts_with(expected), "{expected}: {error}");
    }
}

#[test]
fn stale_rows_find_their_parents_among_the_blocks() {
    let (blocks, rng) = (blocks(), &mut StdRng::seed_from_u64(2));
    let child = |rng: &mut StdRng, parent: &Mined| {
        let time = parent.header.time().to_secs() as u32 + 60;
        mine(rng, parent.header.id(), time, parent.height + 1)
    };
    let rival = child(rng, &blocks[100]);
    let stale = [child(rng, &rival), child(rng, &blocks[250]), run(rng, 5, 1).remove(0), rival];
    for without in [&["parent"][..], &["parent", "height"]] {
        let mut chain = read(joined(&blocks).as_bytes()).unwrap();
        let text = lines(rows(&stale, BIGQUERY, without)) + &lines([json!({ "height": 9 })]);
        let count = headers::read_stale(text.as_bytes(), &mut chain).unwrap();
        assert_eq!((count.added, count.without_parent, count.without_header), (3, 1, 1));
    }
}

#[test]
fn an_export_in_json_can_be_its_own_labels() {
    let mut rows = rows(&blocks(), BLOCKCHAIR, &["parent"]);
    for (at, row) in rows.iter_mut().enumerate() {
        row.insert("guessed_miner".into(), json!((at % 3 == 0).then_some("Ash")));
    }
    for text in [lines(&rows), table(&rows, "\t")] {
        let mut blocks = read(text.as_bytes()).unwrap();
        let count =
            headers::read_labels(text.as_bytes(), &PoolList::default(), &mut blocks).unwrap();
        assert_eq!((count.named, count.elsewhere), (99, 1));
    }
}

#[test]
#[ignore = "needs HASHBEAT_SHARED"]
fn real_merged_mined_headers_can_be_joined_in_hex() {
    let bytes =
        std::fs::read(shared("data/merged/dogecoin/mainnet-auxpow-5610330-5611351.bin")).unwrap();
    let mut rest = &bytes[..];
    let mut next = || rest.split_off(..80 + auxpow_length(&rest[80..]).unwrap()).unwrap();
    let all: Vec<&[u8]> = (0..20).map(|_| next()).collect();
    let ids: Vec<_> = all
        .iter()
        .map(|one| Chain::Dogecoin.read(one))
        .map(|one| Header::id(&one.unwrap()))
        .collect();
    for separator in ["", ",", " "] {
        let text = all.iter().map(hex::encode).collect::<Vec<_>>().join(separator);
        let blocks = headers::read(text.as_bytes(), Chain::Dogecoin).unwrap().blocks;
        assert_eq!(blocks.best().iter().map(|block| block.id()).collect::<Vec<_>>(), ids);
    }
}
