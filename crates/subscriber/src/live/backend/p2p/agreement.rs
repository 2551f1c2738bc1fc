//! Whether enough peers stand behind the chain with most work.

use super::header_chain::HeaderChain;
use super::header_rules::Checked;

/// A rival branch that is this many blocks behind has lost, and its peers no longer have a say.
const LOST_BY: usize = 6;

/// Where an answering peer stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Stance {
    Agrees,
    /// On an older block of the best chain, or on a rival that has lost.
    Behind,
    /// On a rival branch with less work.
    Rival,
    /// On a rival branch with as much work.
    Level,
}

impl Stance {
    /// While the tip `is_new`, a peer that is on its parent agrees: the block is on its way there.
    pub(super) fn of(tip: Option<&Checked>, chain: &HeaderChain, is_new: bool) -> Self {
        let (Some(tip), best) = (tip, chain.tip()) else { return Self::Behind };
        let caught_up = (0..LOST_BY).fold(tip.chain_work, |work, _| work + best.own_work);
        if tip.id == best.id || (is_new && tip.id == best.parent()) {
            Self::Agrees
        } else if chain.is_best(tip) || caught_up <= best.chain_work {
            Self::Behind
        } else if tip.chain_work < best.chain_work {
            Self::Rival
        } else {
            Self::Level
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(super) enum Doubt {
    #[error("too few Bitcoin peers answer ({answering} of the {quorum} needed)")]
    TooFew { answering: usize, quorum: usize },
    #[error(
        "the Bitcoin peers disagree: {agreeing} on the chain with most work, {against} on a rival \
         branch and {behind} behind"
    )]
    Disagree { agreeing: usize, against: usize, behind: usize },
}

/// A quorum must be on the best chain. Peers on rivals may not outnumber them, nor match them if
/// the work is level too.
pub(super) fn check(stances: &[Stance], quorum: usize) -> Result<(), Doubt> {
    let count = |wanted: Stance| stances.iter().filter(|stance| **stance == wanted).count();
    let (agreeing, level) = (count(Stance::Agrees), count(Stance::Level));
    let against = level + count(Stance::Rival);
    if stances.len() < quorum {
        Err(Doubt::TooFew { answering: stances.len(), quorum })
    } else if agreeing < quorum || against > agreeing || level == agreeing {
        Err(Doubt::Disagree { agreeing, against, behind: count(Stance::Behind) })
    } else {
        Ok(())
    }
}
