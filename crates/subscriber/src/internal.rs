//! For the `hashbeat` command. **It is not part of the API**, and any release may change it.

pub use crate::depths::{Depths, release_depths};
pub use crate::live::rpc::Rpc;
pub use crate::live::subscriber::delay_writes;
pub use crate::simulate::{Attack, HASH_RATE, OutageCost, Outcome, Scenario, Strategy, Trials};
pub use crate::verdict::rosenfeld;
