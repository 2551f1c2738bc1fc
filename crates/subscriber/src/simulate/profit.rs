//! What an attack earns, in block rewards, compared with mining honestly.

use statrs::distribution::{Discrete, Poisson};

use crate::depths::Depths;
use crate::stats::best_play;

/// The gain from playing on best once an order is released, by public and then secret blocks.
pub(super) struct Profits {
    power: f64,
    value: f64,
    gains: Vec<Vec<f64>>,
}

impl Profits {
    pub(super) fn new(power: f64, value: f64) -> Self {
        let mut gains = Vec::new();
        best_play::solve(power, Depths::LIMIT, |_| value, |_, row| gains.push(row.to_vec()));
        gains.reverse();
        Self { power, value, gains }
    }

    /// Returns the mean profit of an attacker who has had the time for so many `secret` blocks when its
    /// order is released at a depth. If that never comes, it gives them up.
    pub(super) fn of_branch(&self, secret: f64, released_at: Option<u32>) -> f64 {
        let Some(depth) = released_at else { return -(1.0 - self.power) * secret };
        let gains = &self.gains[depth as usize];
        let Ok(blocks) = Poisson::new(secret) else { return gains[0] };
        let likely = (0..).zip(gains).take((secret + 8.0 * secret.sqrt()) as usize + 10);
        let (mean, chance) = likely.fold((0.0, 0.0), |(mean, chance), (count, gain)| {
            (mean + blocks.pmf(count) * gain, chance + blocks.pmf(count))
        });
        mean + (1.0 - chance) * gains[gains.len() - 1]
    }

    /// Returns the profit of an attacker who mines all of a cut-off merchant's blocks.
    pub(super) fn of_eclipse(&self, blocks: u32, is_released: bool) -> f64 {
        f64::from(is_released) * self.value - (1.0 - self.power) * f64::from(blocks)
    }
}
