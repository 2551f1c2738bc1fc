//! The sentence that says why a payment is released or held.

use super::case::Case;
use super::cause::Cause;
use super::recent_loss::Loss;
use crate::Probability;
use crate::channel::Channel;

pub(super) fn reason(case: &Case, cause: Cause, limit: Probability) -> String {
    let (depth, required) = (case.post().length, case.policy.require_seen);
    let plural = if depth == 1 { "" } else { "s" };
    let risk = Probability::saturating(case.risk());
    let above = |why: &str| format!("above the limit of {limit}: {why}");
    let shares = if has_merged(case) { "shares" } else { "reports" };
    let outcome = match cause {
        Cause::Safe => format!("within the limit of {limit}"),
        Cause::RecentLoss(loss) => format!("but it is held: {}", recent_loss(loss)),
        Cause::SeenTooLittle => format!(
            "but it is held until {shares} show {required} of the hash power building on it; they \
             show {:.0}%",
            (100.0 * case.seen()).floor(),
        ),
        Cause::SeenTooLittleBefore => format!(
            "but it is held until enough blocks prove the work: before it, {shares} showed less \
             than the required {required} of the hash power, so some may have left unnoticed"
        ),
        Cause::Gap(Channel::Reports) => {
            return "It is held until a peer or feed gives the rest of the pools' reports: only a \
                    part has been read, and the rest could show hash power that has left."
                .into();
        }
        Cause::Gap(Channel::Merged) => above(
            "only a part of Rootstock's blocks and uncles has been read, and the rest could show \
             hash power that has left, so it is held until an endpoint gives them, or enough blocks \
             prove the work",
        ),
        Cause::Loss { channel, share, is_cut_off } => above(&loss(channel, share, is_cut_off)),
        Cause::Rival => above("a rival branch without this payment is in the race"),
        Cause::EasyBlocks => {
            above("some of them are minimum-difficulty blocks, which protect nothing")
        }
        Cause::SlowBlocks => above(
            "blocks have come too slowly for all of the usual hash power to be building on this \
             payment",
        ),
        Cause::SlowPace => above(
            "the pace of the work on it is too slow to rule out a cut from the network, with the \
             attacker alone confirming it",
        ),
        Cause::Shallow => above("an attacker could still catch up"),
    };
    let signs = match case.is_under_attack {
        true => format!(" Signs of an attack raise the assumed attacker to {}.", case.attacker),
        false => String::new(),
    };
    let sources = sources(case);
    format!("After {depth} confirmation{plural} the risk is {risk}, {outcome}{sources}.{signs}")
}

/// Describes a recent loss, as a clause.
pub(crate) fn recent_loss(loss: Loss) -> String {
    format!(
        "in the last {:.0} minutes at least {:.0}% of the hash power {}, which could undo it",
        (loss.seconds / 60.0).ceil(),
        100.0 * loss.least,
        if loss.is_proven {
            "has stopped building on it"
        } else {
            "is no longer seen to build on it"
        },
    )
}

fn loss(channel: Channel, share: f64, is_cut_off: bool) -> String {
    let part = format!("at least {:.0}% of the hash power", 100.0 * share);
    let what = match (channel, is_cut_off) {
        (Channel::Reports, true) => format!("gossip is lost, and {part} can no longer be seen"),
        (Channel::Reports, false) => {
            format!("{part} has stopped building on this payment or stopped reporting")
        }
        (Channel::Merged, true) => {
            format!("{part} can no longer be seen, as no Rootstock endpoint gives new blocks")
        }
        (Channel::Merged, false) => {
            format!("{part} has stopped building on this payment or left Rootstock")
        }
    };
    let those = if channel == Channel::Reports { "reports" } else { "shares" };
    format!("{what}, so it is held until those {those} are back, or enough blocks prove the work")
}

fn has_merged(case: &Case) -> bool {
    case.baseline.paces[Channel::Merged].rate > 0.0
        || case.is_lost[Channel::Merged]
        || case.coverage.now[Channel::Merged] > 0.0
}

/// Says in brackets what the verdict goes by, unless that is reports and blocks as usual.
fn sources(case: &Case) -> String {
    let [reports, merged] = case.coverage.now.0.map(|seen| 100.0 * seen);
    let seen = format!("merged shares from Rootstock show {merged:.0}% of the hash power on it");
    let [without_reports, without_merged] = case.without.0;
    let aside = match (without_reports, without_merged, has_merged(case)) {
        (false, false, false) => return String::new(),
        (false, false, true) if reports > 0.0 => format!("{seen}, and reports {reports:.0}%"),
        (false, false, true) => seen,
        (true, _, true) => format!("gossip is lost; {seen}"),
        (true, _, false) => "gossip is lost, so this goes by blocks alone".into(),
        (false, true, _) => format!(
            "Rootstock is cut off, so this goes without it; reports show {reports:.0}% of the hash \
             power on it"
        ),
    };
    format!(" ({aside})")
}
