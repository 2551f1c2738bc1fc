//! Header files in every form, whole and damaged.

use std::io::{self, Read};

use hashbeat_subscriber::{Blocks, Error, Estimator, Evidence, Method, Policy, PoolList, headers};
use hashbeat_verifier::{BlockId, Chain, Header, SignedReport, UnixTime};
use proptest::prelude::*;
use serde_json::{Value, json};

use crate::support::chain::{BITS, ORIGIN, Pool, block, blocks, hashes};
use crate::support::process::{assert_fails, hashbeat, json_of};
use crate::support::seeded;

const END: UnixTime = UnixTime::from_secs(1_700_000_000);

fn read(input: impl Read) -> Result<Blocks, String> {
    headers::read(input, Chain::Bitcoin)
        .map(|loaded| loaded.blocks)
        .map_err(|error| error.to_string())
}

fn raw(chain: &[Header]) -> Vec<u8> {
    chain.iter().flat_map(|header| header.as_bytes().to_vec()).collect()
}

fn rows(chain: &[Header], row: impl Fn(&Header, &bitcoin::block::Header) -> String) -> String {
    chain
        .iter()
        .map(|header| {
            row(header, &bitcoin::consensus::deserialize(header.as_bytes()).unwrap()) + "\n"
        })
        .collect()
}

fn forms(chain: &[Header]) -> Vec<(&'static str, String)> {
    let core = |header: &Header, fields: &bitcoin::block::Header| {
        json!({
            "hash": header.id(), "version": 0x2000_0000, "versionHex": "20000000", "merkleroot": fields.merkle_root,
            "time": fields.time, "nonce": fields.nonce, "bits": format!("{BITS:08x}"), "previousblockhash": header.parent(),
        })
    };
    let esplora = rows(chain, |header, fields| {
        let block = json!({
            "id": header.id(), "version": 0x2000_0000, "timestamp": fields.time, "merkle_root": fields.merkle_root,
            "previousblockhash": header.parent(), "nonce": fields.nonce, "bits": BITS,
        });
        block.to_string()
    });
    let six_fields = rows(chain, |header, f| {
        format!(
            "536870912;0x{};{};{};0x{BITS:x};{}",
            header.parent(),
            f.merkle_root,
            f.time,
            f.nonce
        )
    });
    let blockchair = rows(chain, |header, f| {
        let time = jiff::Timestamp::from_second(f.time.into()).unwrap().strftime("%F %T");
        format!("{}\t{time}\t536870912\t{}\t{}\t{BITS}", header.id(), f.merkle_root, f.nonce)
    });
    vec![
        ("hex", rows(chain, |header, _| hex::encode(header.as_bytes()))),
        (
            "upper-case hex",
            rows(chain, |header, _| format!("0x{}", hex::encode_upper(header.as_bytes()))),
        ),
        (
            "a header column",
            format!(
                "My export, 2026\n\nHash,Header\n{}",
                rows(chain, |h, _| format!("{},\"{}\"\n,", h.id(), hex::encode(h.as_bytes())))
            ),
        ),
        (
            "six fields",
            format!("version;prev_block;merkle_root;timestamp;bits;nonce\n{six_fields}"),
        ),
        ("Blockchair", format!("hash\ttime\tversion\tmerkle_root\tnonce\tbits\n{blockchair}")),
        (
            "an error cell and milliseconds",
            format!(
                "height,version,parent,merkle_root,time,bits,nonce\n{}",
                rows(chain, |h, f| format!(
                    "#N/A,536870912,{},{},{}000,{BITS},{}",
                    h.parent(),
                    f.merkle_root,
                    f.time,
                    f.nonce
                ))
            ),
        ),
        ("bitcoin-cli", rows(chain, |header, fields| format!("{:#}", core(header, fields)))),
        (
            "RPC answers",
            rows(chain, |header, fields| {
                json!({ "result": core(header, fields), "error": null }).to_string()
            }),
        ),
        ("an Esplora page", format!("[{}]", esplora.trim().replace('\n', ","))),
        ("Esplora lines", esplora),
    ]
}

#[test]
fn every_form_order_and_encoding_gives_the_same_blocks() {
    let chain = blocks(20, END);
    let expected = read(&raw(&chain)[..]).unwrap();
    let newest_first: Vec<Header> = chain.iter().rev().cloned().collect();
    let repeated: Vec<Header> =
        chain.iter().flat_map(|header| [header.clone(), header.clone()]).collect();
    for order in [&chain, &newest_first, &repeated] {
        assert_eq!(read(&raw(order)[..]).unwrap().best(), expected.best());
        for (name, text) in forms(order) {
            let utf16 = |mark: &str, bytes: fn(u16) -> [u8; 2]| {
                format!("{mark}{text}").encode_utf16().flat_map(bytes).collect::<Vec<u8>>()
            };
            let windows = format!("\u{feff}{}", text.replace('\n', "\r\n")).into_bytes();
            for bytes in [
                text.clone().into_bytes(),
                windows,
                utf16("\u{feff}", u16::to_le_bytes),
                utf16("", u16::to_be_bytes),
            ] {
                assert_eq!(
                    read(&bytes[..]).unwrap_or_else(|error| panic!("{name}: {error}")).best(),
                    expected.best(),
                    "{name}"
                );
            }
        }
    }
}

#[test]
fn electrums_gaps_are_passed_over_and_give_the_heights() {
    let chain = blocks(20, END);
    let loaded = headers::read(
        &[raw(&chain[..3]), vec![0; 7 * 80], raw(&chain[10..])].concat()[..],
        Chain::Bitcoin,
    )
    .unwrap();
    assert_eq!(
        (loaded.blocks.best().len(), loaded.blocks.height(0), loaded.before_gap),
        (10, Some(10), 3)
    );
}

#[test]
fn each_fault_is_named_with_its_place() {
    let chain = blocks(10, END);
    let with_gap = [&chain[..4], &chain[5..]].concat();
    let mut unworked = chain.clone();
    unworked[6] =
        hashes(chain[5].id(), [0; 32], END, BITS).find(|header| !header.is_block()).unwrap();
    let text = |chain: &[Header], form: usize| forms(chain).remove(form).1.into_bytes();
    let numbered = |heights: [u32; 3]| {
        let row = |(height, header): (&u32, &Header)| {
            format!("{height},{}\n", hex::encode(header.as_bytes()))
        };
        format!("height,header\n{}", heights.iter().zip(&chain).map(row).collect::<String>())
            .into_bytes()
    };
    for (bytes, message) in [
        (raw(&with_gap), "header 5 (byte 320): gap or broken link"),
        (text(&with_gap, 0), "line 5: gap or broken link"),
        (text(&with_gap, 4), "line 6: gap or broken link"),
        (text(&unworked, 3), "line 8: bad proof of work"),
        (raw(&chain)[..790].to_vec(), "header 10 (byte 720): the input is cut off"),
        (text(&chain, 0)[..400].to_vec(), "line 3: a header is 80 bytes, not 39"),
        (text(&chain, 8)[..700].to_vec(), "line 1: the input is cut off"),
        (b"time,nonce,merkleroot\n1,2,3\n".to_vec(), "line 2: `version` is missing"),
        (b"height,header\n1,\n".to_vec(), "line 2: `header` is missing"),
        (
            numbered([9, 1, 2]),
            "line 2: the height is 9, but the links and the other heights make it 0",
        ),
        (format!("height,script\n1,{}\n", "ab".repeat(49)).into_bytes(), "no headers found"),
        (Vec::new(), "no headers found"),
    ] {
        let error = read(&bytes[..]).unwrap_err();
        assert!(error.starts_with(message), "{error}");
    }
}

#[test]
fn endless_input_is_refused_at_a_limit() {
    for byte in [0, b'a', b'\n', b' '] {
        assert!(read(io::repeat(byte)).unwrap_err().contains("which is the limit"), "{byte}");
    }
}

/// Returns a chain whose blocks have these timestamps, in seconds.
fn timed(seconds: impl IntoIterator<Item = u64>) -> (Evidence, Vec<BlockId>) {
    let mut chain: Vec<Header> = Vec::new();
    for time in seconds {
        chain.push(block(
            chain.last().map_or(ORIGIN, Header::id),
            0,
            UnixTime::from_secs(1_000_000 + time),
        ));
    }
    (
        Evidence::new(read(&raw(&chain)[..]).unwrap(), PoolList::default()),
        chain.iter().map(Header::id).collect(),
    )
}

#[test]
fn odd_windows_give_a_right_answer_or_a_clear_error() {
    for estimator in Method::ALL.iter().map(|method| Estimator::new(*method)) {
        assert_eq!(timed([0]).0.estimate(120, &estimator), Err(Error::EmptyWindow));
        assert_eq!(timed([0, 600]).0.estimate(0, &estimator), Err(Error::EmptyWindow));
        assert_eq!(timed([5; 4]).0.estimate(3, &estimator), Err(Error::NoTime { blocks: 3 }));
        for (evidence, seconds) in
            [(timed([0, 600]).0, 600.0), (timed([900, 0, 1800, 1200]).0, 1800.0)]
        {
            let estimate = evidence.estimate(120, &estimator).unwrap();
            assert!(
                estimate.seconds == seconds
                    && estimate.low <= estimate.hash_rate
                    && estimate.hash_rate < estimate.high,
                "{estimate:?}"
            );
        }
        let mut policy = Policy::default();
        policy.estimator = estimator;
        let (evidence, ids) = timed((0..101).map(|height| 600 * height).chain([60_000, 59_000]));
        for depth in [1, 2] {
            let verdict = evidence.verdict_at_depth(ids[101], Some(depth), &policy).unwrap();
            assert!(!verdict.release && verdict.risk.best.get() > 0.02, "{verdict:?}");
        }
        assert_eq!(
            evidence.verdict_at_depth(ids[101], Some(3), &policy),
            Err(Error::Depth { deepest: 2 })
        );
        assert_eq!(
            evidence.verdict_at_depth(ids[5], None, &policy),
            Err(Error::ShortPreWindow { found: 4, needed: 30 })
        );
    }
    let (evidence, ids) = timed((0..10_101).map(|height| 600 * height));
    let verdict = evidence.verdict_at_depth(ids[101], None, &Policy::default()).unwrap();
    assert!(
        verdict.release && verdict.depth == 10_000 && verdict.risk.worst.get() < 1e-100,
        "{verdict:?}"
    );
}

#[test]
fn a_rival_of_the_payments_block_costs_a_confirmation() {
    let chain = blocks(120, END);
    let depth = |stale: &[Header]| {
        let evidence = Evidence::new(
            read(&[raw(&chain), raw(stale)].concat()[..]).unwrap(),
            PoolList::default(),
        );
        (1..15).find(|depth| {
            evidence
                .verdict_at_depth(chain[105].id(), Some(*depth), &Policy::default())
                .unwrap()
                .release
        })
    };
    assert_eq!([depth(&[]), depth(&[block(chain[104].id(), 1, END)])], [Some(6), Some(8)]);
}

#[test]
fn a_report_that_is_added_twice_counts_once() {
    let chain = blocks(5, END);
    let mut pool = Pool::new(1);
    let mut pools = PoolList::default();
    pools.add_key(pool.key.pool_key(), "Pool").unwrap();
    let mut evidence = Evidence::new(read(&raw(&chain)[..]).unwrap(), pools);
    let signed = SignedReport::check(&pool.report(&chain[2], 3), pool.network).unwrap();
    let report = signed.verify(evidence.blocks(), 6).unwrap();
    let [once, twice] = [(); 2].map(|()| {
        evidence.add(&report);
        evidence.estimate(4, &Estimator::new(Method::MinHash)).unwrap()
    });
    assert!(once == twice && (once.reports, once.shares) == (1, 3), "{once:?} {twice:?}");
}

#[test]
fn risk_finds_a_block_by_hash_or_height() {
    let folder = tempfile::tempdir().unwrap();
    let chain = blocks(120, END);
    std::fs::write(folder.path().join("headers"), raw(&chain)).unwrap();
    let [by_hash, by_height] = [chain[105].id().to_string(), "105".into()].map(|block| {
        json_of(
            hashbeat(&format!("risk --headers headers --block {block} --depth 6"))
                .current_dir(&folder),
        )
    });
    assert!(
        by_hash == by_height && by_hash["release"] == true && by_hash["depth"] == 6,
        "{by_hash}"
    );
}

#[test]
fn a_pools_rate_is_given_only_where_labels_support_it() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("headers"), raw(&blocks(20, END))).unwrap();
    let with_labels = |rows: &str, arguments: &str| {
        std::fs::write(folder.path().join("labels"), format!("height,pool\n{rows}")).unwrap();
        let mut command = hashbeat(&format!("{arguments} --headers headers --window 5"));
        command.current_dir(&folder);
        command
    };
    let estimate = "estimate --labels labels --pool Ash";
    assert_fails(&mut with_labels("", "estimate --pool Ash"), "give --labels");
    assert_fails(&mut with_labels("", "history --view pools"), "give --labels");
    assert_fails(&mut with_labels("3,Ash", estimate), "no block in the window has a pool");
    assert_fails(&mut with_labels("18,Ash\n18,Oak", estimate), "line 3: an earlier row");

    let rows = "17,Ash\n18,ASH\n18,ash\n19,Oak";
    let found = json_of(&mut with_labels(rows, estimate));
    assert!(found["blocks_found"] == 2 && found["blocks_without_pool"] == 2, "{found}");
    let found = json_of(&mut with_labels(rows, "history --labels labels --view pools --pool ash"));
    assert!(found["pools"][0]["blocks_found"] == 2 && found["pools"][1].is_null(), "{found}");
}

#[test]
fn a_pools_name_stays_text_in_csv_svg_and_the_terminal() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("headers"), raw(&blocks(20, END))).unwrap();
    std::fs::write(folder.path().join("labels"), "height,pool\n18,=cmd|<script>\u{1b}[2J\n")
        .unwrap();
    let history = |format: &str| {
        hashbeat(&format!(
            "history --headers headers --labels labels --window 5 --view pools {format}"
        ))
    };
    let print = |format| {
        String::from_utf8(history(format).current_dir(&folder).output().unwrap().stdout).unwrap()
    };
    assert!(print("--format csv").contains(",'=cmd|<script>\u{fffd}[2J,"));
    assert!(print("--format svg").contains("=cmd|&lt;script&gt;\u{fffd}[2J"));
    assert!(print("").contains("=cmd|<script>\u{fffd}[2J"));
    let rows: Value = json_of(history("").current_dir(&folder));
    assert_eq!(rows["pools"].as_array().unwrap().len(), 4);
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn no_damage_panics_the_reader_or_gets_a_foreign_block_in(form in 0..10_usize, place: prop::sample::Index, junk in prop::collection::vec(any::<u8>(), 0..4)) {
        static CHAIN: std::sync::LazyLock<Vec<Header>> = std::sync::LazyLock::new(|| blocks(4, END));
        let mut bytes = forms(&CHAIN).remove(form).1.into_bytes();
        let at = place.index(bytes.len());
        bytes.splice(at..=at, junk);
        if let Ok(blocks) = read(&bytes[..]) {
            // A damaged last header can meet this easy target by chance.
            prop_assert!(blocks.best().iter().rev().skip(1).all(|block| CHAIN.iter().any(|header| header.id() == block.id())));
        }
    }
}
