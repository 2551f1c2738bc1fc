//! How much can be released at each depth, so that an attack on it loses money.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::stats::best_play;
use crate::{Policy, Probability};

/// The depth up to which the break-even is solved. A deeper one is taken to be no higher.
const SOLVED_DEPTH: u32 = 30;
/// No safe value grows after this depth, at which a payment is buried.
const DEEPEST: u32 = 100;
/// This part of a safe value is far less than a satoshi. It keeps a round amount from being cut to the satoshi below.
const ROUNDING: f64 = 1e-13;
/// The least whole percentage of the hash power that gains by selfish mining alone.
const SELFISH_PERCENT: f64 = 33.0;
const TABLES_KEPT: usize = 64;

/// The cost of attacks by one share of the hash power. Amounts are in block rewards, without fees.
///
/// ```
/// use hashbeat_subscriber::{Probability, SafeValues};
///
/// let table = SafeValues::against(Probability::saturating(0.3));
/// assert_eq!(format!("{:.2} {:.2}", table.break_even(1), table.safe_value(1)), "0.22 0.05");
/// ```
#[derive(Debug)]
pub struct SafeValues {
    pub(crate) attacker: f64,
    /// From depth 0 on.
    break_even: Vec<f64>,
    margin: f64,
}

impl SafeValues {
    /// Returns the table for an attacker. It is solved the first time that it is asked for.
    pub fn against(attacker: Probability) -> Arc<Self> {
        static SOLVED: Mutex<Vec<Arc<SafeValues>>> = Mutex::new(Vec::new());
        let mut solved = SOLVED.lock();
        if let Some(known) = solved.iter().find(|table| table.attacker == attacker.get()) {
            return Arc::clone(known);
        }
        let table = Arc::new(Self::solve(attacker.get()));
        solved.truncate(TABLES_KEPT - 1);
        solved.push(Arc::clone(&table));
        table
    }

    fn solve(attacker: f64) -> Self {
        let solved = (1..=SOLVED_DEPTH).map(|depth| best_play::break_even(attacker, depth));
        let table =
            Self { attacker, break_even: [0.0].into_iter().chain(solved).collect(), margin: 1.0 };
        let margin = best_play::margin(attacker, DEEPEST, |margin, depth| table.at(margin, depth));
        Self { margin, ..table }
    }

    /// Returns the least amount that makes an attack on one payment at `depth` pay.
    pub fn break_even(&self, depth: u32) -> f64 {
        self.break_even[depth.min(SOLVED_DEPTH) as usize]
    }

    /// Returns how much all victims together can release from a block at `depth` on. No attack then
    /// gains, however it is split over blocks, and even if they are cut off.
    pub fn safe_value(&self, depth: u32) -> f64 {
        self.at(self.margin, depth)
    }

    /// Tells whether the attacker gains by selfish mining alone, so that no amount is safe.
    pub fn is_void(&self) -> bool {
        self.break_even(1) == 0.0
    }

    /// Returns the least depth with a safe value of `amount`, if one has.
    pub fn depth_for(&self, amount: f64) -> Option<u32> {
        (1..=DEEPEST).find(|depth| self.safe_value(*depth) >= amount)
    }

    fn at(&self, margin: f64, depth: u32) -> f64 {
        let mining_them_all = (1.0 - self.attacker) * f64::from(depth.min(DEEPEST));
        (self.break_even(depth) / margin).min(mining_them_all * (1.0 + ROUNDING))
    }
}

impl Policy {
    /// Returns the table of its cost test, if it has one. The largest pool's share is rounded up to a
    /// whole percentage, so that a few tables serve.
    pub(crate) fn safe_values(&self, largest_pool: f64) -> Option<Arc<SafeValues>> {
        let rounded = (100.0 * largest_pool - 1e-9).ceil().min(SELFISH_PERCENT) / 100.0;
        let attacker = Probability::saturating(self.attacker_beside(rounded));
        self.has_cost_test().then(|| SafeValues::against(attacker))
    }

    /// Solves every table that its verdicts can need, so that none of them has to.
    pub(crate) fn prepare(&self) {
        for percent in 0..=SELFISH_PERCENT as u32 {
            self.safe_values(f64::from(percent) / 100.0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[ignore = "needs HASHBEAT_SHARED"]
    fn it_agrees_with_a_separate_solver() {
        let shared = std::env::var("HASHBEAT_SHARED").unwrap();
        let vectors = std::fs::read(format!("{shared}/vectors/break-even.json")).unwrap();
        let rows: Vec<serde_json::Value> = serde_json::from_slice(&vectors).unwrap();
        assert!(rows.len() > 30);
        for row in rows {
            let number = |name: &str| row[name].as_f64().unwrap();
            let table = SafeValues::against(Probability::saturating(number("attacker")));
            let depth = number("depth") as u32;
            for (found, name) in
                [(table.break_even(depth), "break_even"), (table.safe_value(depth), "safe_value")]
            {
                assert!((found - number(name)).abs() <= 0.02 * number(name), "{found}: {row}");
            }
        }
    }

    #[test]
    fn nothing_is_safe_from_the_threshold_of_selfish_mining_on() {
        for (attacker, is_void) in
            [(0.0, false), (0.328, false), (0.33, true), (0.5, true), (1.0, true)]
        {
            let table = SafeValues::against(Probability::saturating(attacker));
            assert_eq!(table.is_void(), is_void, "{attacker}");
            assert_eq!(table.safe_value(24) == 0.0, is_void, "{attacker}");
        }
    }

    #[test]
    fn the_default_table_is_as_published() {
        let table = SafeValues::against(Probability::saturating(0.3));
        for (depth, bitcoins) in [(1, 0.033), (2, 0.127), (4, 0.53), (9, 3.1), (12, 5.25)] {
            let found = 3.125 * table.safe_value(depth) / 5.0;
            assert!((found / bitcoins - 1.0).abs() < 0.02, "{found} at {depth}");
        }
    }
}
