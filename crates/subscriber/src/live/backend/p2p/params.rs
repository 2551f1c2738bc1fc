//! What differs between Bitcoin's networks. The values are those of Bitcoin Core 30.

use bitcoin::consensus::serialize;
use bitcoin::hashes::{Hash, sha256d};
use bitcoin::p2p::Magic;
use bitcoin::params::Params;
use bitcoin::{Network, Work};

#[derive(Debug, Clone)]
pub(super) struct NetworkParams {
    pub(super) consensus: Params,
    pub(super) magic: Magic,
    pub(super) port: u16,
    /// No chain with less work is believed.
    pub(super) minimum_work: Work,
    /// The real chain has the minimum work well before this height, so one that has not is cut
    /// off here. That bounds what cheap headers can take of the disk.
    pub(super) minimum_work_by: u32,
    pub(super) seeds: &'static [&'static str],
}

impl NetworkParams {
    pub(super) fn of(network: Network) -> Self {
        let (port, minimum_work, minimum_work_by, seeds): (_, u128, _, &[&str]) = match network {
            Network::Bitcoin => (
                8333,
                0xdee8_e2a3_09ad_8a98_2043_3c68,
                920_000,
                &[
                    "seed.bitcoin.sipa.be",
                    "dnsseed.bluematt.me",
                    "seed.bitcoin.jonasschnelli.ch",
                    "seed.btc.petertodd.net",
                    "seed.bitcoin.sprovoost.nl",
                    "dnsseed.emzy.de",
                    "seed.bitcoin.wiz.biz",
                    "seed.mainnet.achownodes.xyz",
                ],
            ),
            Network::Testnet => (
                18333,
                0x16dd_270d_d94f_ac1d_7632,
                4_800_000,
                &[
                    "testnet-seed.bitcoin.jonasschnelli.ch",
                    "seed.tbtc.petertodd.net",
                    "seed.testnet.bitcoin.sprovoost.nl",
                    "testnet-seed.bluematt.me",
                    "seed.testnet.achownodes.xyz",
                ],
            ),
            Network::Testnet4 => (
                48333,
                0x034a_4690_fe59_2dc4_9c7c,
                120_000,
                &["seed.testnet4.bitcoin.sprovoost.nl", "seed.testnet4.wiz.biz"],
            ),
            Network::Signet => (
                38333,
                0x067d_328e_681a,
                280_000,
                &["seed.signet.bitcoin.sprovoost.nl", "seed.signet.achownodes.xyz"],
            ),
            Network::Regtest => (18444, 0, 0, &[]),
        };
        Self {
            consensus: Params::new(network),
            magic: network.magic(),
            port,
            minimum_work: work_of(minimum_work),
            minimum_work_by,
            seeds,
        }
    }

    /// A signet's messages begin with the hash of its challenge (BIP 325).
    pub(super) fn of_signet(challenge: &[u8]) -> Self {
        let hash = sha256d::Hash::hash(&serialize(&challenge.to_vec())).to_byte_array();
        let magic = Magic::from_bytes(std::array::from_fn(|index| hash[index]));
        let public = Self::of(Network::Signet);
        if magic == public.magic {
            return public;
        }
        Self { magic, minimum_work: work_of(0), seeds: &[], ..public }
    }
}

pub(super) fn work_of(hashes: u128) -> Work {
    let mut bytes = [0; 32];
    bytes[16..].copy_from_slice(&hashes.to_be_bytes());
    Work::from_be_bytes(bytes)
}
