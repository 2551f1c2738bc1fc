//! The conditions that a merchant should hear about.

use std::collections::BTreeMap;
use std::time::Duration;

use hashbeat_verifier::{ChainView, UnixTime};

use super::outlook::{self, Outlook};
use super::{merged, signs};
use crate::channel::{Channel, PerChannel};
use crate::live::chain::HeaderTree;
use crate::live::event::{Alert, AlertKind};
use crate::live::reports::View;
use crate::risk::HISTORY;
use crate::verdict::{LOSS_LEVEL, NOTABLE_LOSS, RECENT_BLOCKS};
use crate::window::Signer;
use crate::{Estimator, Evidence, Inconsistency, Policy, Probability, WhenCutOff, estimate};

/// Ten report intervals.
const QUIET_AFTER: Duration = Duration::from_secs(600);
/// An unlisted pool is missed if it found this part of the pre-window's shares.
const NOTABLE_POOL: f64 = 0.01;

/// Returns an alert for each condition of the node and the network that applies.
pub(crate) fn conditions(view: View<'_>, policy: &Policy, is_relay: bool) -> Vec<Alert> {
    let View { chain, reports, now, .. } = view;
    let (evidence, now) = (&reports.evidence, now.wall);
    let mut alerts = Vec::new();
    if let Err(problem) = view.health() {
        let effect = if is_relay { "The relay is not current" } else { "No verdict can be given" };
        alerts.push(Alert::new(AlertKind::Node, "", format!("{effect}: {problem}.")));
    } else {
        let outlook = Outlook::new(view, policy, is_relay);
        if !is_relay {
            alerts.extend(hold(view, &outlook, policy));
        }
        alerts.extend(signs::conditions(view, &outlook, policy));
        alerts.extend(merged::conditions(view, &outlook, policy));
        if reports.sync.are_lost() {
            alerts.push(gossip_lost(&outlook, policy));
        } else {
            alerts.extend(hash_rate_drop(view, &outlook, policy));
            alerts.extend(quiet_pools(evidence, policy, now));
        }
    }
    alerts.extend(fork_races(&chain.tree));
    alerts.extend(inconsistent_pools(evidence, policy));
    for key in reports.overlapping.keys() {
        let name = evidence.signer_name(Signer { key: *key, listed: true });
        let message =
            format!("{name} reports the same time twice, as two agents on one stream do.");
        alerts.push(Alert::new(AlertKind::Overlap, name, message));
    }
    for key in &reports.equivocators {
        let name = evidence.signer_name(Signer { key: *key, listed: true });
        let message = format!("{name} signed two different reports for one slot.");
        alerts.push(Alert::new(AlertKind::Equivocation, name, message));
    }
    alerts
}

/// Tells of a hold that no number of confirmations ends.
fn hold(view: View<'_>, outlook: &Outlook<'_>, policy: &Policy) -> Option<Alert> {
    let is_read_in_part = !view.reception_of_reports(view.chain.height(), policy).gaps.is_empty();
    if is_read_in_part && policy.when_cut_off == WhenCutOff::Hold {
        let message = format!(
            "Payments are held: a peer or feed gave only a part of the pools' reports. That ends \
             when it or another gives the rest, or for payments {} blocks after its last report.",
            policy.pre_window,
        );
        return Some(Alert::new(AlertKind::Held, "history", message));
    }
    let case = (policy.require_seen.get() > 0.0).then(|| outlook.case())??;
    let message = format!(
        "Payments are held until shares show {} of the hash power, as --require-seen asks. Over \
         the last {RECENT_BLOCKS} blocks they show {:.0}%.",
        policy.require_seen,
        (100.0 * case.seen()).floor(),
    );
    (!case.sees_enough()).then(|| Alert::new(AlertKind::Held, "require-seen", message))
}

fn gossip_lost(outlook: &Outlook<'_>, policy: &Policy) -> Alert {
    let effect = match outlook.case().map(|case| &case.baseline) {
        Some(baseline) if baseline.read_rate[Channel::Reports] > 0.0 => format!(
            ", so the {:.0}% of the hash power that reported counts as possibly gone.{} That fades \
             over {} blocks.",
            100.0 * baseline.read_rate[Channel::Reports] / baseline.rate.value,
            outlook.effect("its reports are back"),
            policy.pre_window,
        ),
        Some(baseline) if baseline.read_rate[Channel::Merged] > 0.0 => {
            ", so verdicts go by merged shares and blocks.".into()
        }
        Some(_) => ", so verdicts go by blocks alone.".into(),
        None => ".".into(),
    };
    Alert::new(AlertKind::GossipLost, "", format!("No peer or feed is reachable{effect}"))
}

fn hash_rate_drop(view: View<'_>, outlook: &Outlook<'_>, policy: &Policy) -> Option<Alert> {
    let estimator =
        Estimator { alpha: Probability::saturating(LOSS_LEVEL), ..Estimator::default() };
    let strict = Policy { estimator, when_cut_off: WhenCutOff::Hold, ..*policy };
    let case = outlook::recent_case(view, &strict)?;
    let (baseline, post) = (&case.baseline, case.post());
    let blocks = post.clone().without(PerChannel([true; 2]));
    let by_blocks = 1.0 - estimate::rate(&blocks, &estimator, &[]).ok()?.high / baseline.rate.value;
    // Merged shares that were not read prove no drop, and have an alert of their own.
    let merged = view.merged.reception(view.now.wall);
    let is_read =
        merged.lost_for.is_none() && merged.gaps.is_empty() && merged.unavailable.is_empty();
    let by_shares = match is_read {
        true => baseline.any_proven_loss(post),
        false => baseline.proven_loss(Channel::Reports, post, 0.0),
    };
    let drop = by_shares.max(by_blocks);
    (drop >= NOTABLE_LOSS).then(|| {
        let message = format!(
            "The hash rate seen over the last {RECENT_BLOCKS} blocks is at least {:.0}% below that of \
             the {} before.{}",
            100.0 * drop,
            baseline.pre.window.length,
            outlook.effect("it is back"),
        );
        Alert::new(AlertKind::HashRateDrop, "", message)
    })
}

fn fork_races(tree: &HeaderTree) -> impl Iterator<Item = Alert> {
    let racing = tree.side_tips().iter().filter(|tip| tree.age(**tip) == Some(0));
    racing.map(|tip| {
        let length = tree.branch(*tip).count();
        let message = format!("A rival branch of length {length} is level with the best chain.");
        Alert::new(AlertKind::ForkRace, tip, message)
    })
}

fn quiet_pools(evidence: &Evidence, policy: &Policy, now: UnixTime) -> Vec<Alert> {
    let Ok(mut window) = evidence.window_ending(evidence.tip(), policy.pre_window) else {
        return Vec::new();
    };
    if let Some(on_tip) = evidence.blocks.best.last().and_then(|tip| evidence.totals(tip.id)) {
        window.add_tallies(&on_tip.tallies);
    }
    let least_work = NOTABLE_POOL * window.shares().work;
    let mut latest_ends: BTreeMap<String, u64> = BTreeMap::new();
    for tally in &window.tallies {
        if tally.signer.listed || tally.proven_shares().work > least_work {
            let end = latest_ends.entry(evidence.signer_name(tally.signer)).or_default();
            *end = tally.latest_end_ms.max(*end);
        }
    }
    let if_quiet = |(name, end): (String, u64)| {
        let silence = now.since(UnixTime::from_millis(end));
        let message = format!("{name} has not reported for {} minutes.", silence.as_secs() / 60);
        (silence > QUIET_AFTER).then(|| Alert::new(AlertKind::PoolQuiet, name, message))
    };
    latest_ends.into_iter().filter_map(if_quiet).collect()
}

fn inconsistent_pools(evidence: &Evidence, policy: &Policy) -> Vec<Alert> {
    let mut found: BTreeMap<Signer, Inconsistency> = BTreeMap::new();
    for length in [policy.pre_window, HISTORY] {
        let Ok(window) = evidence.window_ending(evidence.tip(), length) else { continue };
        let tallies = window.tallies.iter().filter(|tally| tally.signer.listed);
        found.extend(tallies.filter_map(|tally| Some((tally.signer, tally.luck().check()?))));
    }
    let describe = |(signer, kind): (Signer, Inconsistency)| {
        let name = evidence.signer_name(signer);
        let finding = match kind {
            Inconsistency::HiddenShares => {
                "too many blocks for its shares: some shares are hidden, lost, or above its share \
                 target"
            }
            Inconsistency::HiddenBlocks => "too few blocks for its shares: some blocks are hidden",
        };
        Alert::new(AlertKind::Inconsistent, &name, format!("{name} has {finding}."))
    };
    found.into_iter().map(describe).collect()
}
