//! What happens to reports between the pools and the merchant.

use std::time::Duration;

use hashbeat_verifier::{Header, Interval, Report};
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use super::miners::{Mined, Random, Signer, network};

/// Each chance is for one report.
pub(super) struct Wire {
    pub(super) drop: f64,
    /// Of coming with the next round's reports.
    pub(super) delay: f64,
    /// Of some of its headers being signed again under a fresh key, with a made-up time. Above 0,
    /// every block is too.
    pub(super) resign: f64,
    pub(super) reorders: bool,
    random: Random,
    delayed: Vec<Vec<u8>>,
    fresh_keys: usize,
}

impl Wire {
    /// Returns one that has no fault yet.
    pub(super) fn new(seed: u64) -> Self {
        let random = Random::seed_from_u64(!seed);
        Self {
            drop: 0.0,
            delay: 0.0,
            resign: 0.0,
            reorders: false,
            random,
            delayed: Vec::new(),
            fresh_keys: 0,
        }
    }

    /// Returns a round with the reports that arrive in it.
    pub(super) fn carry(&mut self, mined: &Mined) -> Mined {
        let mut reports = std::mem::take(&mut self.delayed);
        if self.resign > 0.0 {
            reports.push(self.sign_again(mined, vec![mined.header.clone()]));
        }
        for bytes in &mined.reports {
            if self.random.random_bool(self.resign) {
                let report = Report::decode(bytes, network()).unwrap();
                let some =
                    report.headers().filter(|_| self.random.random_bool(0.7)).cloned().collect();
                reports.push(self.sign_again(mined, some));
            }
            if !self.random.random_bool(self.drop) {
                let is_late = self.random.random_bool(self.delay);
                if is_late { &mut self.delayed } else { &mut reports }.push(bytes.clone());
            }
        }
        if self.reorders {
            reports.shuffle(&mut self.random);
        }
        Mined { reports, ..mined.clone() }
    }

    fn sign_again(&mut self, mined: &Mined, headers: Vec<Header>) -> Vec<u8> {
        self.fresh_keys += 1;
        let end = mined.time + Duration::from_secs(800)
            - Duration::from_secs(self.random.random_range(0..3000));
        let interval =
            Interval { start: end - Duration::from_secs(self.random.random_range(1..3600)), end };
        Signer::new(1000 + self.fresh_keys).sign(mined.header.parent(), interval, headers)
    }
}
