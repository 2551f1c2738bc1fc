//! The checks on one header, given the header before it.

use std::time::Duration;

use bitcoin::consensus::serialize;
use bitcoin::params::Params;
use bitcoin::{CompactTarget, Network, Target, Work};
use hashbeat_verifier::{BlockId, Chain, Header, UnixTime, retarget};

use super::fault::HeaderFault;
use crate::live::chain::BlockRef;

pub(super) const HEADER_BYTES: usize = 80;
pub(super) type RawHeader = [u8; HEADER_BYTES];

const MEDIAN_OF: usize = 11;
const FUTURE: Duration = Duration::from_secs(2 * 3600);
/// How many seconds before its parent a period's first block may be stamped (BIP 94).
const TIME_WARP: u32 = 600;

/// A header that has passed, with all that checking its child needs of its ancestors.
#[derive(Debug, Clone, Copy)]
pub(super) struct Checked {
    pub(super) bytes: RawHeader,
    pub(super) id: BlockId,
    pub(super) height: u32,
    /// The work of the chain up to and including it.
    pub(super) chain_work: Work,
    pub(super) own_work: Work,
    /// The last timestamps, each at its height modulo their number.
    times: [u32; MEDIAN_OF],
    /// The timestamp and target of the first block in its difficulty period.
    period: (u32, CompactTarget),
}

impl Checked {
    pub(super) fn genesis(params: &Params) -> Self {
        let bytes = serialize(&bitcoin::constants::genesis_block(params).header);
        Self::trusted(bytes.try_into().expect("a header has 80 bytes"), 0)
    }

    /// Takes a header on trust, as the start of a chain and of its difficulty period.
    pub(super) fn trusted(bytes: RawHeader, height: u32) -> Self {
        let id = Chain::Bitcoin.read(&bytes).expect("a trusted header has a target").id();
        let (time, bits) = (time_of(&bytes), bits_of(&bytes));
        let work = Target::from_compact(bits).to_work();
        let mut times = [0; MEDIAN_OF];
        times[height as usize % MEDIAN_OF] = time;
        Self { bytes, id, height, chain_work: work, own_work: work, times, period: (time, bits) }
    }

    /// Checks `bytes` as the next header.
    pub(super) fn child(
        &self,
        bytes: &RawHeader,
        params: &Params,
        now: UnixTime,
    ) -> Result<Self, HeaderFault> {
        if parent_of(bytes) != self.id {
            return Err(HeaderFault::Link);
        }
        let (height, time, bits) = (self.height + 1, time_of(bytes), bits_of(bytes));
        let opens_period =
            u64::from(height).is_multiple_of(params.difficulty_adjustment_interval());
        let required = self.next_target(params, opens_period, time);
        if bits != required {
            let (found, required) = (bits.to_consensus(), required.to_consensus());
            return Err(HeaderFault::Target { found, required });
        }
        let header = Chain::Bitcoin.read(bytes).ok().filter(Header::is_block);
        let header = header.ok_or(HeaderFault::ProofOfWork)?;
        // It is after the median if under half of them are as late. Near genesis there are fewer.
        let as_late = self.times.iter().filter(|other| **other >= time).count();
        if as_late >= MEDIAN_OF.min(height as usize).div_ceil(2) {
            return Err(HeaderFault::TooEarly);
        }
        if opens_period
            && params.network == Network::Testnet4
            && time_of(&self.bytes).saturating_sub(time) > TIME_WARP
        {
            return Err(HeaderFault::TimeWarp);
        }
        if header.time().since(now) > FUTURE {
            return Err(HeaderFault::TooLate);
        }
        // The division takes longer than the hashing.
        let is_same = bits == bits_of(&self.bytes);
        let own_work = if is_same { self.own_work } else { Target::from_compact(bits).to_work() };
        let mut times = self.times;
        times[height as usize % MEDIAN_OF] = time;
        Ok(Self {
            bytes: *bytes,
            id: header.id(),
            height,
            chain_work: self.chain_work + own_work,
            own_work,
            times,
            period: if opens_period { (time, bits) } else { self.period },
        })
    }

    fn next_target(&self, params: &Params, opens_period: bool, time: u32) -> CompactTarget {
        let (first_time, first_bits) = self.period;
        let own_time = time_of(&self.bytes);
        if opens_period {
            let timespan = own_time.saturating_sub(first_time).into();
            return retarget(params, first_bits, bits_of(&self.bytes), timespan);
        }
        let gap = u64::from(time.saturating_sub(own_time));
        if params.allow_min_difficulty_blocks && gap > 2 * params.pow_target_spacing {
            params.max_attainable_target.to_compact_lossy()
        } else {
            first_bits
        }
    }

    pub(super) fn parent(&self) -> BlockId {
        parent_of(&self.bytes)
    }

    pub(super) fn to_ref(self) -> BlockRef {
        BlockRef { id: self.id, height: self.height.into() }
    }

    /// Returns it with another start to its difficulty period, for runs that begin inside one.
    #[cfg(test)]
    pub(super) fn in_period_of(self, first: &RawHeader) -> Self {
        Self { period: (time_of(first), bits_of(first)), ..self }
    }
}

pub(super) fn parent_of(bytes: &RawHeader) -> BlockId {
    BlockId::from_le_bytes(std::array::from_fn(|index| bytes[4 + index]))
}

pub(super) fn time_of(bytes: &RawHeader) -> u32 {
    u32::from_le_bytes(std::array::from_fn(|index| bytes[68 + index]))
}

pub(super) fn bits_of(bytes: &RawHeader) -> CompactTarget {
    CompactTarget::from_consensus(u32::from_le_bytes(std::array::from_fn(|at| bytes[72 + at])))
}
