//! Which chain a report is about, and how weak its weak shares are.

use std::num::NonZeroU32;
use std::str::FromStr;

use crate::primitives::as_text::serde_as_text;
use crate::{Chain, ChainParams, Header, Target, UnknownNameError};

const DEFAULT_WEAK_FACTOR: NonZeroU32 = NonZeroU32::new(1024).expect("1024 is not zero");

/// A network of pools and subscribers.
///
/// It parses from a name such as `signet`, or a name and weak factor such as `signet/64`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, derive_more::Display)]
#[display("{name}/{weak_factor}")]
pub struct Network {
    name: &'static str,
    chain: Chain,
    bitcoin: Option<bitcoin::Network>,
    weak_factor: NonZeroU32,
}

impl Network {
    /// Bitcoin's main network.
    pub const BITCOIN: Self = Self::of_bitcoin("bitcoin", bitcoin::Network::Bitcoin);
    /// Bitcoin's regression test network.
    pub const REGTEST: Self = Self::of_bitcoin("regtest", bitcoin::Network::Regtest);

    const ALL: [Self; 8] = [
        Self::BITCOIN,
        Self::of_bitcoin("testnet3", bitcoin::Network::Testnet),
        Self::of_bitcoin("testnet4", bitcoin::Network::Testnet4),
        Self::of_bitcoin("signet", bitcoin::Network::Signet),
        Self::REGTEST,
        Self::of("litecoin", Chain::Litecoin),
        Self::of("dogecoin", Chain::Dogecoin),
        Self::of("ethereum", Chain::Ethereum),
    ];

    const fn of(name: &'static str, chain: Chain) -> Self {
        Self { name, chain, bitcoin: None, weak_factor: DEFAULT_WEAK_FACTOR }
    }

    const fn of_bitcoin(name: &'static str, network: bitcoin::Network) -> Self {
        Self { bitcoin: Some(network), ..Self::of(name, Chain::Bitcoin) }
    }

    /// Returns the name without the weak factor.
    pub const fn name(&self) -> &'static str {
        self.name
    }

    /// Returns the proof of work that it uses.
    pub const fn chain(&self) -> Chain {
        self.chain
    }

    /// Returns which Bitcoin network this is, if it is one.
    pub const fn bitcoin(self) -> Option<bitcoin::Network> {
        self.bitcoin
    }

    /// Returns its consensus parameters, if a live node can follow it.
    pub fn params(self) -> Option<ChainParams> {
        self.bitcoin.map(ChainParams::of_bitcoin)
    }

    /// Returns how many weak shares there are to a block, on average.
    pub const fn weak_factor(&self) -> u32 {
        self.weak_factor.get()
    }

    /// Returns the weak target that goes with a block target.
    pub fn weak_target(&self, block_target: Target) -> Target {
        block_target.saturating_mul(self.weak_factor())
    }

    /// Tells whether `header` is under the weak target that its own block target implies.
    pub fn is_weak(&self, header: &Header) -> bool {
        self.weak_target(header.target()).is_met_by(header.hash())
    }

    /// Compares with `to_string`, without making a string for each report.
    pub(crate) fn prints_as(&self, text: &str) -> bool {
        let factor = text.strip_prefix(self.name).and_then(|rest| rest.strip_prefix('/'));
        factor.is_some_and(|digits| {
            !digits.starts_with(['+', '0']) && digits.parse() == Ok(self.weak_factor)
        })
    }

    /// Returns the name of its gossip topic.
    pub fn topic(&self) -> String {
        format!("/hashbeat/1/{self}/reports")
    }
}

/// Text that names no [`Network`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum ParseNetworkError {
    /// The name is unknown.
    #[error(transparent)]
    Name(#[from] UnknownNameError),
    /// What follows the slash is not a weak factor.
    #[error("the weak factor after the slash must be a whole number above 0, as in signet/64")]
    WeakFactor,
}

impl FromStr for Network {
    type Err = ParseNetworkError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (name, weak_factor) = match text.split_once('/') {
            Some((name, factor)) => (name, factor.parse().or(Err(ParseNetworkError::WeakFactor))?),
            None => (text, DEFAULT_WEAK_FACTOR),
        };
        let name = if name == "mainnet" { Self::BITCOIN.name } else { name };
        let known = Self::ALL.into_iter().find(|it| it.name.eq_ignore_ascii_case(name.trim()));
        let known = known.ok_or_else(|| UnknownNameError {
            given: name.into(),
            choices: Self::ALL.map(|it| it.name.into()).into(),
        })?;
        Ok(Self { weak_factor, ..known })
    }
}

serde_as_text!(Network);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_network_has_one_spelling_in_a_report() {
        assert!(Network::ALL.iter().all(|network| network.prints_as(&network.to_string())));
        for other in [
            "bitcoin",
            "bitcoin/",
            "bitcoin/+1024",
            "bitcoin/01024",
            "bitcoin/1024 ",
            "Bitcoin/1024",
            "bitcoin/512",
        ] {
            assert!(!Network::BITCOIN.prints_as(other), "{other}");
        }
    }
}
