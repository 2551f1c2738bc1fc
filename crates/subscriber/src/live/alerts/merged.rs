//! The alerts about Rootstock.

use crate::live::event::{Alert, AlertKind};
use crate::live::merged::find_drop;
use crate::live::reports::View;
use crate::{Method, Policy, WhenCutOff};

pub(super) fn conditions(view: View<'_>, policy: &Policy) -> Option<Alert> {
    let (merged, now) = (view.merged, view.now.wall);
    let hearing = view.hearing(*view.chain.tree.best().last()?, policy);
    let effect = |held: &'static str| match policy.when_cut_off {
        _ if policy.estimator.method != Method::Work => "",
        WhenCutOff::Hold => held,
        WhenCutOff::BlocksAlone => " Verdicts go without its shares.",
    };
    if merged.endpoints.lost_for(now).is_some() {
        let causes = merged.endpoints.contacts().map(|contact| {
            let problem = contact.problem.as_deref().unwrap_or("its chain has stalled");
            format!("{}: {problem}", contact.origin)
        });
        let message = format!(
            "No Rootstock endpoint gives new blocks ({}).{}",
            causes.collect::<Vec<_>>().join("; "),
            effect(" The hash power that its shares showed counts as possibly gone."),
        );
        return Some(Alert::new(AlertKind::RootstockLost, "", message));
    }
    if hearing.is_merged_read_in_part {
        let message = format!(
            "Some of Rootstock's blocks or uncles have not been read.{}",
            effect(
                " Payments are held until an endpoint gives them, or they leave the pre-window."
            ),
        );
        return Some(Alert::new(AlertKind::Held, "rootstock", message));
    }
    let fall = find_drop(&merged.sightings(), now)?;
    let pool = fall.miner.map(|miner| view.reports.evidence.pools.merge_miner_name(miner));
    let message = format!(
        "Merged shares from Rootstock have fallen by about {:.0}% over the last {} minutes{}. That \
         hash power has left Bitcoin's public chain, or only Rootstock.",
        100.0 * fall.part,
        fall.minutes,
        pool.map(|pool| format!(", and those of {pool} beyond doubt")).unwrap_or_default(),
    );
    Some(Alert::new(AlertKind::MergedDrop, "", message))
}
