//! The value of the order that a file or a simulation is asked about.

use anyhow::{Result, ensure};
use bitcoin::Amount;
use hashbeat_subscriber::{Blocks, Policy};
use hashbeat_verifier::{Chain, ChainParams};

use crate::output::note;

#[derive(Debug, Clone, Copy, clap::Args)]
pub(crate) struct ValueArg {
    /// What the order is worth, for the cost test of --rule value. Without it, only the risk test
    /// applies
    #[arg(long, value_name = "SAT")]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=Amount::MAX_MONEY.to_sat()))]
    pub(crate) value_sat: Option<u64>,
}

impl ValueArg {
    /// Returns it in block rewards of a `subsidy`.
    pub(crate) fn in_rewards(self, subsidy: Amount) -> Option<f64> {
        Some(self.value_sat? as f64 / subsidy.to_sat() as f64)
    }

    /// Returns what gives it in block rewards at each index of some blocks.
    pub(crate) fn along(
        self,
        blocks: &Blocks,
        policy: &Policy,
    ) -> Result<impl Fn(usize) -> Option<f64> + Sync> {
        let is_given = self.value_sat.is_some();
        ensure!(!is_given || policy.has_cost_test(), "--value-sat goes with --rule value");
        ensure!(
            !is_given || blocks.chain() == Chain::Bitcoin,
            "only Bitcoin's block reward is known, so --value-sat needs Bitcoin's headers"
        );
        if is_given && blocks.height(0).is_none() {
            note("the headers have no heights, so each block's subsidy is taken from its date");
        } else if !is_given && policy.has_cost_test() {
            note("without --value-sat, only the risk test applies");
        }
        let params = ChainParams::of_bitcoin(bitcoin::Network::Bitcoin);
        Ok(move |index: usize| {
            let by_date = || ChainParams::bitcoin_subsidy_at(blocks.best()[index].time());
            self.in_rewards(
                blocks.height(index).map_or_else(by_date, |height| params.subsidy(height)),
            )
        })
    }
}
