//! The signs of an attack, and of a node that may be cut off.

use super::outlook::Outlook;
use crate::live::event::{Alert, AlertKind};
use crate::live::reports::View;
use crate::policy::LARGE_POOL;
use crate::risk::Forks;
use crate::window::Signer;
use crate::{Policy, Rule};

pub(super) fn conditions(view: View<'_>, outlook: &Outlook<'_>, policy: &Policy) -> Vec<Alert> {
    let evidence = &view.reports.evidence;
    let effect = match (outlook.is_relay, policy.has_cost_test()) {
        (true, _) => String::new(),
        (_, true) => " No order is released by cost meanwhile.".into(),
        (_, false) => format!(" Verdicts assume an attacker of at least {LARGE_POOL} meanwhile."),
    };
    let forks = evidence.blocks.forks(evidence.tip());
    let mut alerts = Vec::from_iter(forks.are_many().then(|| {
        let (blocks, count) = (Forks::WINDOW, forks.count);
        let message = format!(
            "The last {blocks} blocks had {count} forks, so somebody seems to be mining \
             selfishly.{effect}"
        );
        Alert::new(AlertKind::ManyForks, "", message)
    }));
    for (block, key) in view.reports.hidden.at(&view.chain.tree, view.now.wall) {
        let name = evidence.signer_name(Signer { key, listed: true });
        let message = format!(
            "Shares of {name} prove work on block {block}, which this node has not seen. It may \
             be part of a secret branch.{effect}"
        );
        alerts.push(Alert::new(AlertKind::HiddenBranch, block, message));
    }
    let case = (policy.rule == Rule::Value).then(|| outlook.case()).flatten();
    alerts.extend(case.and_then(|case| case.pace?.slow_past()).map(|part| {
        let message = format!(
            "The last {} blocks came at {:.0}% of the long-run hash rate, which the assumed \
             attacker could do alone, so this node may be cut off. The risk test releases nothing \
             until blocks are quicker.",
            policy.pre_window,
            100.0 * part,
        );
        Alert::new(AlertKind::SlowPace, "", message)
    }));
    alerts
}
