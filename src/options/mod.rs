//! Options that several commands share, and what they resolve to.

mod chain_source;
mod files;
mod heights;
mod network;
mod policy;
mod value;

use std::fmt::Display;
use std::str::FromStr;
use std::time::Duration;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use hashbeat_verifier::UnknownNameError;
use strum::VariantArray;

pub(crate) use self::chain_source::ChainSourceArgs;
pub(crate) use self::files::{BlockName, FileArgs, read_headers, read_input, read_pool_lists};
pub(crate) use self::network::{DiscoveryArgs, GossipArgs, RpcArgs, read_secret, socket_address};
pub(crate) use self::policy::{EstimatorArgs, PolicyArgs, VictimsArg, risk_limit, warn_if_loose};
pub(crate) use self::value::ValueArg;

pub(crate) fn seconds(text: &str) -> Result<Duration, &'static str> {
    let number = text.trim_end_matches('s').parse().ok();
    let duration = number.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    duration.ok_or("expected a number of seconds")
}

/// Parses a variant of `T`, and shows them all in the help and the completions.
pub(crate) fn one_of<T>() -> impl TypedValueParser<Value = T>
where
    T: VariantArray + Display + FromStr<Err = UnknownNameError> + Clone + Send + Sync,
{
    PossibleValuesParser::new(T::VARIANTS.iter().map(T::to_string))
        .try_map(|name| name.parse::<T>())
}
