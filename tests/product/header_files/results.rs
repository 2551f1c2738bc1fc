//! Estimates, verdicts and tables from a file.

use hashbeat_subscriber::{Error, Estimator, Evidence, Method, Policy, PoolList};
use hashbeat_verifier::{BlockId, Header, SignedReport, UnixTime};
use serde_json::Value;
use strum::VariantArray;

use super::{END, raw, read};
use crate::support::chain::{ORIGIN, Pool, block, blocks};
use crate::support::process::{assert_fails, hashbeat, json_of};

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
    for estimator in Method::VARIANTS.iter().map(|method| Estimator::new(*method)) {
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
