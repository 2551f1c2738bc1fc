//! The alerts about Rootstock.

use super::outlook::Outlook;
use crate::Policy;
use crate::channel::Channel;
use crate::live::event::{Alert, AlertKind};
use crate::live::merged::find_drop;
use crate::live::reports::View;
use crate::verdict::{Case, Cause};

pub(super) fn conditions(view: View<'_>, outlook: &Outlook<'_>, policy: &Policy) -> Option<Alert> {
    let (merged, now) = (view.merged, view.now.wall);
    if merged.endpoints.lost_for(now).is_some() {
        let causes = merged.endpoints.contacts().map(|contact| {
            let problem = contact.problem.as_deref().unwrap_or("its chain has stalled");
            format!("{}: {problem}", contact.origin)
        });
        let effect = match outlook.case().map(|case| case.baseline.read_rate[Channel::Merged]) {
            None => String::new(),
            Some(0.0) => " Verdicts go without its shares.".into(),
            Some(_) => format!(
                " The hash power that its shares showed counts as possibly gone.{}",
                outlook.effect("they are back"),
            ),
        };
        let causes = causes.collect::<Vec<_>>().join("; ");
        let message = format!("No Rootstock endpoint gives new blocks ({causes}).{effect}");
        return Some(Alert::new(AlertKind::RootstockLost, "", message));
    }
    let is_cause = |case: &Case| case.cause(policy.risk_limit) == Ok(Cause::Gap(Channel::Merged));
    if view.lacks_merged_shares(policy) && outlook.is_held() && outlook.case().is_some_and(is_cause)
    {
        let message = format!(
            "Some of Rootstock's blocks or uncles have not been read.{}",
            outlook.effect("an endpoint gives them"),
        );
        return Some(Alert::new(AlertKind::Held, "rootstock", message));
    }
    let fall = find_drop(&merged.sightings(now), now)?;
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
