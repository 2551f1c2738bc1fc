//! The conditions that a merchant should hear about.

use std::collections::BTreeMap;
use std::time::Duration;

use hashbeat_verifier::{ChainView, UnixTime};

use super::merged;
use crate::live::chain::HeaderTree;
use crate::live::event::{Alert, AlertKind};
use crate::live::reports::{NOTABLE_LOSS, RECENT_BLOCKS, View};
use crate::risk::{HISTORY, Hearing, RiskInputs};
use crate::window::Signer;
use crate::{Evidence, Inconsistency, Policy, WhenCutOff, estimate};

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
        let recent = view.recent(RECENT_BLOCKS, policy);
        if !is_relay {
            alerts.extend(hold(view, recent.as_ref(), policy));
        }
        alerts.extend(merged::conditions(view, policy));
        if reports.sync.are_lost() {
            alerts.push(gossip_lost(recent.as_ref().filter(|_| !is_relay)));
        } else {
            alerts.extend(recent.as_ref().and_then(hash_rate_drop));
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
fn hold(view: View<'_>, recent: Option<&RiskInputs>, policy: &Policy) -> Option<Alert> {
    let is_read_in_part = view.hearing(*view.chain.tree.best().last()?, policy).is_read_in_part;
    if is_read_in_part && policy.when_cut_off == WhenCutOff::Hold {
        let message = format!(
            "Payments are held: a peer or feed gave only a part of the pools' reports. That ends \
             when it or another gives the rest, or for payments {} blocks after its last report.",
            policy.pre_window,
        );
        return Some(Alert::new(AlertKind::Held, "history", message));
    }
    let message = format!(
        "Payments are held until shares show {} of the hash power, as --require-seen asks. Over \
         the last {RECENT_BLOCKS} blocks they show {:.0}%.",
        policy.require_seen,
        (100.0 * recent?.seen()).floor(),
    );
    (!recent?.sees_enough()).then(|| Alert::new(AlertKind::Held, "require-seen", message))
}

fn gossip_lost(recent: Option<&RiskInputs>) -> Alert {
    let baseline = recent.map(|recent| &recent.baseline);
    let effect = match baseline.map(|baseline| (baseline, baseline.policy.when_cut_off)) {
        Some((baseline, WhenCutOff::Hold)) if baseline.reported > 0.0 => format!(
            ", so the {:.0}% of the hash power that reported counts as possibly gone. Payments are \
             held until its reports are back, or enough blocks prove the work. The hold fades over \
             {} blocks",
            100.0 * baseline.reported / baseline.rate.value,
            baseline.policy.pre_window,
        ),
        Some(_) => ", so verdicts go by blocks alone".into(),
        None => String::new(),
    };
    Alert::new(AlertKind::GossipLost, "", format!("No peer or feed is reachable{effect}."))
}

fn hash_rate_drop(recent: &RiskInputs) -> Option<Alert> {
    let RiskInputs { baseline, post, .. } = recent;
    let by_blocks =
        estimate::rate(&post.without_reports(), &baseline.policy.estimator, &[]).ok()?;
    // Shares that cannot be had just now have an alert of their own.
    let Hearing { merged_lost_for, is_merged_read_in_part, .. } = recent.hearing;
    let by_shares = if merged_lost_for.is_some() || is_merged_read_in_part {
        recent.proven_reported_loss()
    } else {
        recent.proven_loss()
    };
    let drop = by_shares.max(1.0 - by_blocks.high / baseline.rate.value);
    let message = format!(
        "The hash rate seen over the last {RECENT_BLOCKS} blocks is at least {:.0}% below that of the \
         {} before. Payments are held until it is back, or enough blocks prove the work.",
        100.0 * drop,
        baseline.pre.window.length,
    );
    (drop >= NOTABLE_LOSS).then(|| Alert::new(AlertKind::HashRateDrop, "", message))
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
