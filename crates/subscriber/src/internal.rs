//! For the `hashbeat` command. **It is not part of the API**, and any release may change it.

pub use crate::depths::{Depths, release_depths};
pub use crate::evidence::MergedRate;
pub use crate::headers::rootstock::{
    MergedRun, MergedSummary, MergedWindow, read_merge_miners, read_rootstock,
};
#[cfg(feature = "fuzzing")]
pub use crate::live::fuzzing::bitcoin_peers as fuzz_bitcoin_peers;
pub use crate::live::rpc::Rpc;
pub use crate::live::subscriber::{delay_writes, merged_rates};
pub use crate::simulate::{Attack, HASH_RATE, OutageCost, Outcome, Scenario, Strategy, Trials};
pub use crate::stand_in::{Quirks, RootstockBlock, RootstockChain, Rskj, Template};
pub use crate::verdict::rosenfeld;
