//! The simulated pools that merge-mine, at Rootstock's measured pace and delays.
//!
//! The difficulty stays as it is when hash power leaves. Rootstock's would fall, which gives more
//! shares for the same work, and so shows the loss a little sooner.

use rand::RngExt;

use super::merchant::History;
use super::scenario::Scenario;
use super::world::{RATE, Random, exponential};
use crate::risk::Round;
use crate::stats::Count;
use crate::window::Merged;

/// The seconds between shares, whatever part of the hash power finds them.
const SHARE_EVERY: f64 = 15.0;
/// A share that comes sooner than this after a block is an uncle, which makes 45% of them so.
const SLOT: f64 = 12.3;
/// A block takes a median 23 s to reach a node, and an uncle 37 s more to be listed. Each is drawn
/// as two exponential waits with these means.
const HALF_BLOCK_DELAY: f64 = 13.7;
const HALF_UNCLE_DELAY: f64 = 22.0;
const POLL_EVERY: f64 = 10.0;

#[derive(Debug, Clone, Default)]
pub(super) struct MergeMiners {
    /// Their share of the hash power, and the attacker's part in that.
    power: f64,
    attacker: f64,
    has_uncles: bool,
    now: f64,
    last_block: f64,
    /// The shares on their way, each with when the merchant gets it.
    in_flight: Vec<(f64, Merged)>,
}

impl MergeMiners {
    pub(super) fn new(scenario: &Scenario, attacker: f64) -> Self {
        let power = scenario.merged.get();
        let attacker = if scenario.is_attacker_unseen {
            (attacker + power - 1.0).max(0.0)
        } else {
            attacker.min(power)
        };
        Self { power, attacker, has_uncles: scenario.has_uncles, ..Self::default() }
    }

    /// Adds their shares to a history in which the attacker lets a part be `shown`.
    pub(super) fn before_payment(
        &mut self,
        random: &mut Random,
        history: &mut History,
        shown: f64,
    ) {
        let mut began = history.first.timestamp;
        for round in &mut history.rounds {
            let seconds = round.timing.timestamp - began;
            self.mine(random, seconds, 1.0, shown, |_, _, share| round.merged += share);
            began = round.timing.timestamp;
        }
    }

    /// Adds the shares that reach the merchant in a round of `seconds`, while the hash rate is at
    /// `pace` and a part of the attacker's is `shown`.
    pub(super) fn after_payment(
        &mut self,
        random: &mut Random,
        round: &mut Round<'_>,
        seconds: f64,
        pace: f64,
        shown: f64,
    ) {
        let mut in_flight = std::mem::take(&mut self.in_flight);
        self.mine(random, seconds, pace, shown, |random, found, share| {
            let mut wait = |half: f64| half * (exponential(random) + exponential(random));
            let as_uncle = if share.main.headers == 0 { wait(HALF_UNCLE_DELAY) } else { 0.0 };
            let listed = found + wait(HALF_BLOCK_DELAY) + as_uncle;
            in_flight.push((listed + POLL_EVERY * random.random::<f64>(), share));
        });
        for (_, share) in in_flight.extract_if(.., |(arrival, _)| *arrival <= self.now) {
            round.merged += share;
        }
        self.in_flight = in_flight;
    }

    fn mine(
        &mut self,
        random: &mut Random,
        seconds: f64,
        pace: f64,
        shown: f64,
        mut found: impl FnMut(&mut Random, f64, Merged),
    ) {
        let active = pace * (self.power - self.attacker * (1.0 - shown));
        let mut time = self.now;
        self.now += seconds;
        if active <= 0.0 {
            return;
        }
        let one = Count::of(1, self.power * RATE * SHARE_EVERY);
        loop {
            time += SHARE_EVERY * self.power / active * exponential(random);
            if time > self.now {
                return;
            }
            let share = if time - self.last_block >= SLOT {
                self.last_block = time;
                Merged { all: one, main: one, unread_uncles: 0 }
            } else if self.has_uncles {
                Merged { all: one, ..Merged::default() }
            } else {
                Merged { unread_uncles: 1, ..Merged::default() }
            };
            found(random, time, share);
        }
    }
}
