//! What happens in one history: who reports, who attacks, and what goes wrong when.

use std::ops::Range;

use rand::RngExt;
use rand::seq::IndexedRandom;

use crate::Policy;
use crate::live::tests::miners::{Miners, Random};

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

/// How an attacker spends its hash power between the payment's parent and the release.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Scheme {
    Leave,
    /// It keeps half, or all, on the public chain, so as to look honest.
    KeepHalf,
    KeepAll,
    /// It leaves, having hidden this part of its shares.
    HideShares(f64),
    /// It leaves, and blocks are stamped early and late by turns.
    FalseStamps,
    /// It leaves, and no shares have reached the merchant since so many blocks before.
    CutGossip(i32),
    /// Since so many blocks before, the merchant has seen only the attacker's blocks and shares.
    CutChain(i32),
}

#[derive(Debug)]
pub(super) struct Plot {
    pub(super) scheme: Scheme,
    /// Over how many blocks the attacker splits the orders that have a value.
    pub(super) split_over: i32,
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
        let mut plot = Self {
            scheme: Scheme::Leave,
            split_over: 0,
            reporting,
            merging,
            attacker,
            spare,
            faults,
            watched_at,
        };
        // No share on a split's other branch is published, so a long one hides half of each pool.
        if plot.split_since() >= Some(Policy::default().pre_window) {
            plot.attacker = attacker.min(0.127);
        }
        plot
    }

    /// Draws one for the subscriber's default rule, which covers 30% whatever is seen of it.
    pub(super) fn draw_by_value(random: &mut Random) -> Self {
        let mut plot = Self::draw(random);
        plot.attacker = if random.random_bool(0.75) { 0.3 } else { 0.0 };
        // A week of the attacker's own blocks is 302.
        let ahead = *[0, 6, 20, 43, 150, 302].choose(random).unwrap();
        let schemes = [
            Scheme::Leave,
            Scheme::KeepHalf,
            Scheme::KeepAll,
            Scheme::HideShares(*[0.4, 1.0].choose(random).unwrap()),
            Scheme::FalseStamps,
            Scheme::CutGossip(ahead),
            Scheme::CutChain(ahead),
            Scheme::CutChain(ahead),
        ];
        if plot.attacker > 0.0 {
            plot.scheme = *schemes.choose(random).unwrap();
            plot.split_over = *[1, 3, 12].choose(random).unwrap();
        }
        if matches!(plot.scheme, Scheme::CutChain(_)) {
            plot.faults.retain(|(fault, _)| !matches!(fault, Fault::Split(_)));
        }
        plot
    }

    /// Returns the part of all hash power that is on the secret branch until the release.
    pub(super) fn secret_power(&self) -> f64 {
        match self.scheme {
            Scheme::KeepAll => 0.0,
            Scheme::KeepHalf => self.attacker / 2.0,
            _ => self.attacker,
        }
    }

    /// Makes the miners show the merchant only what the scheme lets through in a round.
    pub(super) fn censor(&self, round: i32, miners: &mut Miners) {
        match self.scheme {
            Scheme::HideShares(part) => miners.hidden = part,
            Scheme::FalseStamps if round >= 0 => miners.skew = [-1500, 3000][round as usize % 2],
            Scheme::CutGossip(ahead) if round >= -ahead => {
                (miners.reporting, miners.merging.pools) = (0, 0)
            }
            Scheme::CutChain(ahead) if round >= -ahead => {
                miners.powers = [self.attacker, 0.0, 0.0, 0.0];
            }
            _ => {}
        }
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
