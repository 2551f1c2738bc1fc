//! The conditions that a merchant should hear about.

use std::collections::BTreeMap;
use std::time::Duration;

use hashbeat_verifier::{ChainView, UnixTime};
use serde::{Deserialize, Serialize};

use super::book::Book;
use crate::window::Signer;
use crate::{Inconsistency, Policy, estimate};

/// Ten report intervals.
const QUIET_AFTER: Duration = Duration::from_secs(600);
/// The level of the test for a drop. It is strict because it runs all the time.
const DROP_LEVEL: f64 = 1e-4;
const DROP_WINDOW: usize = 6;
const NOTABLE_DROP: f64 = 0.1;
const MAX_ALERTS: usize = 100;

/// Something that is wrong just now.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Alert {
    /// One of `node`, `store`, `gossip-lost`, `hash-rate-drop`, `fork-race`, `pool-quiet`,
    /// `inconsistent` and `equivocation`.
    pub kind: String,
    /// The pool or block that it is about, or nothing.
    pub subject: String,
    /// What is wrong, in one sentence.
    pub message: String,
}

fn alert(kind: &str, subject: impl ToString, message: String) -> Alert {
    Alert { kind: kind.into(), subject: subject.to_string(), message }
}

/// Returns every alert that applies.
pub(super) fn current(book: &Book, policy: &Policy, now: UnixTime) -> Vec<Alert> {
    let mut alerts: Vec<Alert> = book
        .store_error
        .iter()
        .map(|error| alert("store", "", format!("Nothing can be saved: {error}.")))
        .collect();
    match book.health(now) {
        Err(problem) => {
            alerts.push(alert("node", "", format!("No verdict can be given: {problem}.")))
        }
        Ok(()) if book.has_lost_gossip() => {
            alerts.push(alert(
                "gossip-lost",
                "",
                "No peer or feed is reachable, so verdicts go by blocks alone.".into(),
            ));
        }
        Ok(()) => alerts.extend(
            hash_rate_drop(book, policy, now).into_iter().chain(quiet_pools(book, policy, now)),
        ),
    }
    alerts.extend(fork_races(book).chain(inconsistent_pools(book)));
    for key in &book.equivocators {
        let name = book.evidence.signer_name(Signer { key: *key, listed: true });
        alerts.push(alert(
            "equivocation",
            &name,
            format!("{name} signed two different reports for one slot."),
        ));
    }
    alerts.truncate(MAX_ALERTS);
    alerts
}

/// Looks at the last few blocks, and the time since, as the post-window of a payment.
fn hash_rate_drop(book: &Book, policy: &Policy, now: UnixTime) -> Option<Alert> {
    let mut policy = Policy { estimator: crate::Estimator::default(), ..*policy };
    policy.estimator.alpha = crate::Probability::saturating(DROP_LEVEL);
    let case =
        book.evidence.case_now(book.evidence.tip().checked_sub(DROP_WINDOW)?, now, &policy).ok()?;
    let by_blocks = 1.0
        - estimate::rate(&case.post.without_reports(), &policy.estimator, &[]).ok()?.high
            / case.baseline.rate.value;
    let drop = case.baseline.proven_loss(&case.post).max(by_blocks);
    (drop >= NOTABLE_DROP).then(|| {
        let message = format!("The hash rate over the last {DROP_WINDOW} blocks is at least {:.0}% below that of the {} before.", 100.0 * drop, case.pre_window);
        alert("hash-rate-drop", "", message)
    })
}

fn fork_races(book: &Book) -> impl Iterator<Item = Alert> {
    let racing = book.tree.side_tips().iter().filter(|tip| book.tree.age(**tip) == Some(0));
    racing.map(|tip| {
        let length = book.tree.branch(*tip).count();
        alert(
            "fork-race",
            tip,
            format!("A rival branch of length {length} is level with the best chain."),
        )
    })
}

/// A pool counts if it is listed, or found at least 1% of the pre-window's shares.
fn quiet_pools(book: &Book, policy: &Policy, now: UnixTime) -> Vec<Alert> {
    let evidence = &book.evidence;
    let Ok(window) = evidence.window_ending(evidence.tip(), policy.pre_window) else {
        return Vec::new();
    };
    let mut latest: BTreeMap<String, u64> = BTreeMap::new();
    let open = evidence
        .blocks
        .best
        .last()
        .and_then(|tip| evidence.sums(tip.id))
        .map_or(&[][..], |sums| &sums.tallies);
    let notable = window
        .tallies
        .iter()
        .filter(|tally| tally.signer.listed || tally.shares.work >= 0.01 * window.shares().work);
    for tally in notable {
        let ends = open
            .iter()
            .filter(|open| open.signer == tally.signer)
            .chain([tally])
            .map(|tally| tally.latest_end_ms);
        let end = latest.entry(evidence.signer_name(tally.signer)).or_default();
        *end = ends.fold(*end, u64::max);
    }
    let silences =
        latest.into_iter().map(|(name, end)| (name, now.since(UnixTime::from_millis(end))));
    let quiet = silences.filter(|(_, silence)| *silence > QUIET_AFTER);
    quiet
        .map(|(name, silence)| {
            alert(
                "pool-quiet",
                &name,
                format!("{name} has not reported for {} minutes.", silence.as_secs() / 60),
            )
        })
        .collect()
}

fn inconsistent_pools(book: &Book) -> Vec<Alert> {
    let evidence = &book.evidence;
    let mut found: BTreeMap<Signer, Inconsistency> = BTreeMap::new();
    for window in [100, crate::risk::HISTORY]
        .into_iter()
        .filter_map(|length| evidence.window_ending(evidence.tip(), length).ok())
    {
        found.extend(
            window.tallies.iter().filter_map(|tally| Some((tally.signer, tally.luck().check()?))),
        );
    }
    let describe = |(signer, kind): (Signer, Inconsistency)| {
        let name = evidence.signer_name(signer);
        let finding = match kind {
            Inconsistency::HiddenShares => {
                "too many blocks for its shares: some shares are hidden, lost, or above its share target"
            }
            Inconsistency::HiddenBlocks => "too few blocks for its shares: some blocks are hidden",
        };
        alert("inconsistent", &name, format!("{name} has {finding}."))
    };
    found.into_iter().map(describe).collect()
}
