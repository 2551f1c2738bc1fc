//! What happens in one history: who reports, who attacks, and what goes wrong when.

use std::ops::Range;

use rand::RngExt;
use rand::seq::IndexedRandom;

use crate::Policy;
use crate::live::tests::miners::Random;

/// The earliest round, counted from the one that finds the payment's block, at which a fault begins.
pub(super) const FIRST_ROUND: i32 = -8;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Fault {
    /// Honest pools switch off, and return: one with a quarter of the hash power, or two with half.
    PoolsAway(usize),
    /// The last pool that reports or merge-mines stops doing so, and mines on.
    PoolSilent,
    /// No peer is reachable. The reports that were missed come afterwards.
    GossipDown,
    /// The shop's own Rootstock endpoint answers no call.
    EndpointDown,
    /// It falls behind, and then catches up.
    EndpointLags,
    /// It never has one of the blocks from before the payment.
    EndpointLacksBlock,
    /// Half of each pool's hash power keeps a branch without the payment level, and then returns.
    /// The branch forked so many blocks before the first round.
    Split(usize),
    /// The process is killed in each of these rounds.
    Restarts,
}

/// How the second Rootstock endpoint behaves throughout.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Spare {
    Honest,
    ListsFalseUncles,
    LacksUncleCalls,
    /// It stops at the first round, and makes up blocks that cost nothing.
    MakesBlocksUp,
    /// It stopped days ago.
    Stale,
}

#[derive(Debug)]
pub(super) struct Plot {
    /// How many of the four pools report and merge-mine, from the first on.
    pub(super) reporting: usize,
    pub(super) merging: usize,
    /// The part of the hash power that leaves at the payment's parent. It is the first pool's.
    pub(super) attacker: f64,
    pub(super) spare: Spare,
    pub(super) faults: Vec<(Fault, Range<i32>)>,
    /// The round after which the shop asks about the payment.
    pub(super) watched_at: i32,
}

impl Plot {
    pub(super) fn draw(random: &mut Random) -> Self {
        let (reporting, merging) =
            *[(0, 0), (2, 0), (4, 0), (0, 2), (0, 4), (4, 2)].choose(random).unwrap();
        // The policy covers its assumed attacker, and a larger one whose shares it has seen.
        let covered: &[f64] =
            if reporting + merging > 0 { &[0.0, 0.0, 0.127, 0.3] } else { &[0.0, 0.127] };
        let watched_at = if random.random_bool(0.35) { random.random_range(4..24) } else { 0 };
        let mut kinds = vec![Fault::PoolsAway(1), Fault::PoolsAway(2), Fault::Restarts];
        kinds.push(Fault::Split(*[0, 20, 110, 230].choose(random).unwrap()));
        kinds.extend((reporting + merging > 0).then_some(Fault::PoolSilent));
        kinds.extend((reporting > 0).then_some(Fault::GossipDown));
        if merging > 0 {
            kinds.extend([Fault::EndpointDown, Fault::EndpointLags, Fault::EndpointLacksBlock]);
        }
        let count = random.random_range(2..=3);
        let kinds: Vec<Fault> = kinds.sample(random, count).copied().collect();
        let mut time = |fault: Fault| {
            let start = match fault {
                Fault::Split(_) | Fault::EndpointLacksBlock => FIRST_ROUND,
                // A late watch may come just as the loss has become plain.
                Fault::PoolsAway(_) if watched_at > 0 && random.random_bool(0.7) => {
                    let start = watched_at - random.random_range(1..4);
                    return (fault, start..watched_at + random.random_range(1..4));
                }
                _ if random.random_bool(0.25) => random.random_range(FIRST_ROUND..0),
                _ => watched_at + random.random_range(-3..8),
            };
            let longest = if start == FIRST_ROUND { 24 } else { 6 };
            (fault, start..start + random.random_range(1..=longest))
        };
        let faults = kinds.into_iter().map(&mut time).collect();
        let spares = [
            Spare::Honest,
            Spare::ListsFalseUncles,
            Spare::LacksUncleCalls,
            Spare::MakesBlocksUp,
            Spare::Stale,
        ];
        let (attacker, spare) = (*covered.choose(random).unwrap(), *spares.choose(random).unwrap());
        let mut plot = Self { reporting, merging, attacker, spare, faults, watched_at };
        // No share on a split's other branch is published, so a long one hides half of each pool.
        if plot.split_since() >= Some(Policy::default().pre_window) {
            plot.attacker = attacker.min(0.127);
        }
        plot
    }

    pub(super) fn active(&self, round: i32) -> impl Iterator<Item = Fault> {
        self.faults.iter().filter(move |(_, rounds)| rounds.contains(&round)).map(|it| it.0)
    }

    pub(super) fn split_since(&self) -> Option<usize> {
        let since = |(fault, _): &(Fault, _)| {
            if let Fault::Split(back) = fault { Some(*back) } else { None }
        };
        self.faults.iter().find_map(since)
    }

    pub(super) fn has(&self, fault: Fault, round: i32) -> bool {
        self.active(round).any(|active| active == fault)
    }

    /// Returns the first round in which nothing is wrong any more, and the shop has asked.
    pub(super) fn calm_from(&self) -> i32 {
        self.faults.iter().map(|(_, rounds)| rounds.end).fold(self.watched_at, i32::max)
    }
}
