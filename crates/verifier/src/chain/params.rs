//! The consensus parameters that a node needs to follow a network and take payments on it.

use std::time::Duration;

use bitcoin::Amount;
use bitcoin::params::Params;

use super::difficulty::usual_target;
use crate::{Header, Target, UnixTime};

/// When Bitcoin's subsidy has halved, in seconds since 1970.
const HALVINGS: [u64; 4] = [1_354_116_278, 1_468_082_773, 1_589_225_023, 1_713_571_767];
/// The time from one halving to the next, a little short of the usual.
const ERA_SECONDS: u64 = 1400 * 86_400;

/// One network's parameters. [`Network::params`](crate::Network::params) gives them.
#[derive(Debug, Clone)]
pub struct ChainParams {
    consensus: Params,
    /// The confirmations that a coinbase needs before a wallet spends it.
    pub maturity: u64,
    /// The most coins that there can be.
    pub supply: Amount,
    first_subsidy: Amount,
    halving_blocks: u64,
}

impl ChainParams {
    /// Returns those of one of Bitcoin's networks.
    pub fn of_bitcoin(network: bitcoin::Network) -> Self {
        Self {
            consensus: Params::new(network),
            maturity: 101,
            supply: Amount::MAX_MONEY,
            first_subsidy: Amount::from_int_btc(50),
            halving_blocks: if network == bitcoin::Network::Regtest { 150 } else { 210_000 },
        }
    }

    /// Returns the time between blocks that the difficulty aims for.
    pub fn spacing(&self) -> Duration {
        Duration::from_secs(self.consensus.pow_target_spacing)
    }

    /// Returns how many blocks come in a time, at that pace.
    pub fn blocks_in(&self, time: Duration) -> u64 {
        time.as_secs() / self.consensus.pow_target_spacing
    }

    /// Returns how many blocks a difficulty period has.
    pub fn period(&self) -> u64 {
        self.consensus.difficulty_adjustment_interval()
    }

    /// Returns the new coins that the block at a height may claim.
    pub fn subsidy(&self, height: u64) -> Amount {
        let halvings = u32::try_from(height / self.halving_blocks).unwrap_or(u32::MAX);
        Amount::from_sat(self.first_subsidy.to_sat().checked_shr(halvings).unwrap_or(0))
    }

    /// Returns the subsidy of Bitcoin's main network at a date, for blocks of unknown height. Halvings
    /// after 2024 are estimated, and early rather than late.
    pub fn bitcoin_subsidy_at(time: UnixTime) -> Amount {
        let past = HALVINGS.iter().filter(|halving| **halving <= time.to_secs()).count() as u64;
        let later = time.to_secs().saturating_sub(HALVINGS[HALVINGS.len() - 1]) / ERA_SECONDS;
        let params = Self::of_bitcoin(bitcoin::Network::Bitcoin);
        params.subsidy((past + later).saturating_mul(params.halving_blocks))
    }

    /// Tells whether it is a test network, whose difficulty says nothing of its hash rate.
    pub fn is_test_network(&self) -> bool {
        self.consensus.network != bitcoin::Network::Bitcoin
    }

    /// Returns the network whose addresses are valid on it.
    pub fn addresses(&self) -> bitcoin::Network {
        self.consensus.network
    }

    /// Tells whether `header` has the right target. `ancestry` gives its parent and then the blocks
    /// before that, each with its height.
    pub fn allows_target<'a>(
        &self,
        ancestry: impl Iterator<Item = (u64, &'a Header)> + Clone,
        header: &Header,
    ) -> bool {
        let params = &self.consensus;
        let Some((height, parent)) = ancestry.clone().next() else { return false };
        // A miner may roll the time of a usual job past the 20 minutes, so both targets pass then.
        let may_be_easiest = params.allow_min_difficulty_blocks
            && !(height + 1).is_multiple_of(params.difficulty_adjustment_interval())
            && header.time().since(parent.time()).as_secs() > 2 * params.pow_target_spacing;
        let easiest =
            || Target::from_bits(params.max_attainable_target.to_compact_lossy().to_consensus());
        let target = Some(header.target());
        (may_be_easiest && easiest() == target) || usual_target(params, ancestry) == target
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bitcoins_subsidies_add_up_to_just_under_its_supply() {
        let params = ChainParams::of_bitcoin(bitcoin::Network::Bitcoin);
        let total: Amount = (0..70).map(|era| params.subsidy(era * 210_000) * 210_000).sum();
        assert_eq!(total.to_sat(), 2_099_999_997_690_000);
        assert_eq!(params.subsidy(840_000).to_sat(), 312_500_000);
        let at = |seconds| ChainParams::bitcoin_subsidy_at(UnixTime::from_secs(seconds)).to_btc();
        let (genesis, march_2025, year_2029) = (1_231_006_505, 1_741_000_000, 1_862_000_000);
        assert_eq!([genesis, march_2025, year_2029].map(at), [50.0, 3.125, 1.5625]);
        assert_eq!((params.period(), params.blocks_in(Duration::from_secs(86_400))), (2016, 144));
    }
}
