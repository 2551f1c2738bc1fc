//! Every check on a report, by the published vectors and by property.

use std::time::Duration;

use hashbeat_verifier::*;
use proptest::prelude::*;
use serde_json::{Value, json};

use crate::support::chain::{BITS, ORIGIN, Pool, block, hashes, network};
use crate::support::seeded;

const NOW: UnixTime = UnixTime::from_secs(1_800_000_000);

/// A chain of one block, on which [`BITS`] is required.
struct OneBlock(Header);

impl ChainView for OneBlock {
    fn age(&self, block: BlockId) -> Option<u32> {
        (block == self.0.id()).then_some(0)
    }

    fn allows_target(&self, header: &Header) -> bool {
        header.target() == self.0.target()
    }
}

fn parent() -> Header {
    block(ORIGIN, 0, NOW)
}

fn linked() -> Report {
    let mut pool = Pool::new(1);
    pool.report_of(parent().id(), pool.shares(&parent(), 3), NOW, 60)
}

fn committed(form: fn(Commitment) -> Vec<u8>) -> Report {
    let report = linked();
    let commitment = form(Commitment::new(report.parent, report.stream, report.link));
    let input = [
        &[2, 0, 0, 0, 1][..],
        &[0; 32],
        &[0xff; 4],
        &[commitment.len() as u8],
        &commitment,
        &[0xff; 4],
    ]
    .concat();
    let coinbase = [&input[..], &[1], &[0; 8], &[2, 0x6a, 0], &[0; 4]].concat();
    let proof = CoinbaseProof { coinbase, branch: vec![[7; 32], [8; 32]] };
    let header = hashes(report.parent, merkle_root(&proof.coinbase, &proof.branch), NOW, BITS)
        .next()
        .unwrap();
    Report { lowest: Lowest::Share(header, Some(proof)), ..report }
}

/// Returns each case's name, its reports, and the result for the last of them.
fn cases() -> Vec<(&'static str, Vec<Vec<u8>>, &'static str)> {
    let key = Pool::new(1).key;
    let sign = |report: Report| report.sign(&key);
    let first = linked();
    let full = committed(|commitment| commitment.to_full_bytes().into());
    let changed = |report: &Report, change: &dyn Fn(&mut Report)| {
        let mut report = report.clone();
        change(&mut report);
        report.sign(&key)
    };
    let edited = |edit: &dyn Fn(&mut Vec<u8>)| {
        let mut bytes = first.sign(&key);
        edit(&mut bytes);
        vec![bytes]
    };
    let second = Pool { last: Some(first.clone()), ..Pool::new(1) }.report_of(
        first.parent,
        Vec::new(),
        NOW,
        60,
    );
    let after_first = |bytes: Vec<u8>| vec![first.sign(&key), bytes];
    let not_weak =
        hashes(first.parent, [1; 32], NOW, BITS).find(|header| !network().is_weak(header)).unwrap();
    let easier = hashes(first.parent, [1; 32], NOW, BITS + 0x1_0000)
        .find(|header| network().is_weak(header))
        .unwrap();
    let other_branch = |report: &mut Report| {
        if let Lowest::Share(_, Some(proof)) = &mut report.lowest {
            proof.branch[1][0] ^= 1;
        }
    };
    vec![
        ("linked", vec![sign(first.clone())], "linked"),
        ("a second link, with no share", after_first(sign(second.clone())), "linked"),
        ("committed", vec![sign(full.clone())], "committed"),
        (
            "committed in four bytes",
            vec![sign(committed(|commitment| commitment.to_short_bytes().into()))],
            "committed-short",
        ),
        ("version 2", edited(&|bytes| bytes[1] = 2), "unknown-version"),
        ("cut short", edited(&|bytes| _ = bytes.pop()), "malformed"),
        ("a field given twice", edited(&|bytes| _ = bytes.splice(..0, [8, 1])), "malformed"),
        ("stream 64", vec![changed(&first, &|report| report.stream.index = 64)], "malformed"),
        (
            "an empty interval",
            vec![changed(&first, &|report| report.interval.end = report.interval.start)],
            "malformed",
        ),
        (
            "another weak factor",
            vec![changed(&first, &|report| report.network = Network::REGTEST)],
            "wrong-network",
        ),
        ("signed by another key", vec![first.sign(&Pool::new(2).key)], "bad-signature"),
        (
            "the lowest header on another parent",
            vec![changed(&first, &|report| report.lowest = Lowest::Share(parent(), None))],
            "wrong-parent",
        ),
        (
            "a share above the weak target",
            vec![changed(&first, &|report| report.weak_shares = vec![not_weak.clone()])],
            "not-weak",
        ),
        (
            "shares out of order",
            vec![changed(&first, &|report| report.weak_shares.reverse())],
            "repeated-share",
        ),
        (
            "the lowest header again",
            vec![changed(&first, &|report| {
                report.weak_shares = vec![first.header().unwrap().clone()]
            })],
            "repeated-share",
        ),
        ("an altered Merkle branch", vec![changed(&full, &other_branch)], "bad-merkle-proof"),
        (
            "another stream's commitment",
            vec![changed(&full, &|report| report.stream.index = 1)],
            "not-committed",
        ),
        (
            "easier nBits",
            vec![changed(&first, &|report| report.weak_shares = vec![easier.clone()])],
            "wrong-target",
        ),
        (
            "an unknown parent",
            vec![changed(&second, &|report| report.parent = BlockId::from_bytes([9; 32]))],
            "unknown-parent",
        ),
        ("the same report again", after_first(sign(first.clone())), "duplicate"),
        (
            "a link that does not follow",
            after_first(changed(&second, &|report| report.link = first.link)),
            "broken-link",
        ),
        (
            "overlapping intervals",
            after_first(changed(&second, &|report| {
                report.interval.start = NOW + Duration::from_secs(59)
            })),
            "overlap",
        ),
        (
            "two reports for one slot",
            after_first(changed(&second, &|report| report.sequence = first.sequence)),
            "equivocation",
        ),
        (
            "another key's headers",
            after_first(Pool::new(2).steal(&first.sign(&key))),
            "header-reused",
        ),
    ]
}

/// Returns the level or the error's code for the last report.
fn outcome(reports: &[Vec<u8>]) -> String {
    let mut ledger = Ledger::default();
    let check = |bytes: &Vec<u8>| {
        let verified = SignedReport::check(bytes, network())?.verify(&OneBlock(parent()), 0)?;
        ledger.record(verified.signed()).map(|()| verified.signed().level())
    };
    let results: Vec<Result<Level, VerifyError>> = reports.iter().map(check).collect();
    results.last().unwrap().as_ref().map_or_else(|error| error.code().into(), Level::to_string)
}

#[test]
fn each_published_vector_has_its_stated_result() {
    let describe = |(name, reports, result): &(&str, Vec<Vec<u8>>, &str)| {
        assert_eq!(outcome(reports), *result, "{name}");
        let id = MessageId::new(&network().topic(), reports.last().unwrap());
        json!({ "name": name, "reports": reports.iter().map(hex::encode).collect::<Vec<_>>(), "message_id": id, "result": result })
    };
    let vectors = json!({
        "network": network(),
        "secret_key_seed": "01000000".repeat(8),
        "parent_header": hex::encode(parent().as_bytes()),
        "cases": cases().iter().map(describe).collect::<Value>(),
    });
    crate::generated::assert_current("proto/vectors.json", &format!("{vectors:#}\n"));
}

#[test]
fn faults_between_two_reports_show_in_either_order() {
    for (name, mut reports, result) in
        cases().into_iter().filter(|(_, reports, _)| reports.len() == 2)
    {
        reports.reverse();
        assert_eq!(outcome(&reports), result, "{name}");
    }
}

#[test]
fn an_oversized_report_is_refused_unread() {
    assert_eq!(outcome(&[vec![0; Report::MAX_BYTES + 1]]), "too-large");
}

#[test]
fn an_unlisted_key_has_only_the_allowance_that_its_shares_earned() {
    let chain = OneBlock(parent());
    let mut pool = Pool::new(1);
    let mut gate = Gate::new(network(), []);
    let mut admit =
        |shares| gate.admit(&pool.report(&parent(), shares), Route::Gossip, &chain, NOW).map(drop);
    assert_eq!(admit(0), Err(VerifyError::NoAllowance));
    assert_eq!(admit(2), Ok(()));
    assert_eq!((0..100).filter(|_| admit(0).is_ok()).count(), 32);
}

#[test]
fn a_report_waits_for_its_parent_however_many_strangers_come_after_it() {
    let mut pool = Pool::new(1);
    let next = block(parent().id(), 0, NOW);
    let mut gate = Gate::new(network(), [pool.key.pool_key()]);
    for bytes in [pool.report(&next, 2)]
        .into_iter()
        .chain((2..400).map(|seed| Pool::new(seed).report(&next, 1)))
    {
        let refusal = gate.admit(&bytes, Route::Gossip, &OneBlock(parent()), NOW).unwrap_err();
        assert_eq!((refusal.code(), refusal.blame()), ("unknown-parent", Blame::Nobody));
    }
    let admitted = gate.advance(&OneBlock(next), NOW);
    assert_eq!(
        (admitted[0].report.report().stream.key, admitted.len()),
        (pool.key.pool_key(), 1 + 256)
    );
}

#[test]
fn changing_any_byte_gets_a_report_refused() {
    let mut runner = proptest::test_runner::TestRunner::new(seeded(4));
    let good = committed(|commitment| commitment.to_full_bytes().into()).sign(&Pool::new(1).key);
    let each_byte = |flip: u8| {
        for index in 0..good.len() {
            let mut bytes = good.clone();
            bytes[index] ^= flip;
            prop_assert_eq!(
                SignedReport::check(&bytes, network()).unwrap_err().blame(),
                Blame::Sender,
                "byte {}",
                index
            );
        }
        Ok(())
    };
    runner.run(&(1..=255_u8), each_byte).unwrap();
}

proptest! {
    #![proptest_config(seeded(3000))]

    #[test]
    fn no_input_panics_the_decoder(junk: Vec<u8>, from: prop::sample::Index, length in 0..40_usize) {
        static GOOD: std::sync::LazyLock<Vec<u8>> = std::sync::LazyLock::new(|| cases().remove(2).1.remove(0));
        let mut bytes = GOOD.clone();
        let from = from.index(GOOD.len());
        bytes.splice(from..(from + length).min(GOOD.len()), junk.iter().copied());
        prop_assert!(SignedReport::check(&junk, network()).is_err());
        prop_assert_eq!(SignedReport::check(&bytes, network()).is_ok(), bytes == *GOOD);
        prop_assert!(Chain::Ethereum.read(&junk).is_err());
    }
}
