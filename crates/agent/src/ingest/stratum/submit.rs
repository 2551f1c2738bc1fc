//! The numbers in a share, and each way in which a pool reads them.

use super::job::JobId;
use super::json::Value;
use super::message::{self, MAX_EXTRANONCE};

/// BIP 320's mask, tried for miners that roll versions without asking.
const USUAL_VERSION_MASK: u32 = 0x1fff_e000;

pub(super) type Extranonce2 = [u8; MAX_EXTRANONCE];

/// A field of the wrong length has two readings. ckpool goes by its first digits, and btcpool
/// takes it as a number, and so goes by its last.
#[derive(Debug)]
pub(super) struct Submit {
    pub(super) job: JobId,
    /// Padded with zeros on the right.
    extranonce2: Extranonce2,
    extranonce2_number: u64,
    time: u32,
    pub(super) nonces: [u32; 2],
    version_bits: Option<u32>,
}

impl Submit {
    /// Reads the parameters of a `mining.submit`. The worker's name is skipped unread.
    pub(super) fn from_params(params: &[Value<'_>; 9]) -> Option<Self> {
        let [_, job, second, time, nonce, version_bits, ..] = *params;
        let texts = [second, nonce].map(Value::text);
        let [second, nonce] = [&texts[0], &texts[1]].map(|text| message::hex_digits(text));
        let mut extranonce2 = [0; MAX_EXTRANONCE];
        for (byte, pair) in extranonce2.iter_mut().zip(second.chunks(2)) {
            *byte =
                message::nibble(pair[0]) << 4 | pair.get(1).map_or(0, |low| message::nibble(*low));
        }
        let nonces = [&nonce[..nonce.len().min(8)], nonce];
        let submit = Self {
            job: JobId::new(&job.text()),
            extranonce2,
            extranonce2_number: message::number_of(second),
            time: message::hex_word(time)?,
            nonces: nonces.map(|digits| message::number_of(digits) as u32),
            version_bits: message::hex_word(version_bits),
        };
        (!nonce.is_empty()).then_some(submit)
    }

    /// Tells whether one of BTCAgent's frames holds a share and, if so, a time and version bits.
    pub(super) fn options_of(frame: &[u8]) -> Option<[bool; 2]> {
        match frame.get(1)? {
            0x02 => Some([false, false]),
            0x03 => Some([true, false]),
            0x12 => Some([false, true]),
            0x13 => Some([true, true]),
            _ => None,
        }
    }

    /// Reads such a frame: the job, the miner's number, and then little-endian words.
    pub(super) fn from_frame(frame: &[u8], [has_time, has_bits]: [bool; 2]) -> Option<Self> {
        let [_, _, _, _, job, miner_low, miner_high, words @ ..] = frame else { return None };
        let mut words = words.as_chunks().0.iter().copied().map(u32::from_le_bytes);
        let miner = u16::from_le_bytes([*miner_low, *miner_high]);
        let number = u64::from(miner) << 32 | u64::from(words.next()?);
        let mut extranonce2 = [0; MAX_EXTRANONCE];
        extranonce2[..8].copy_from_slice(&number.to_be_bytes());
        Some(Self {
            job: JobId::new(job.to_string().as_bytes()),
            extranonce2,
            extranonce2_number: number,
            nonces: [words.next()?; 2],
            time: if has_time { words.next()? } else { 0 },
            version_bits: if has_bits { Some(words.next()?) } else { None },
        })
    }

    /// Returns the usual reading of extranonce2, whose first bytes count.
    pub(super) fn extranonce2(&self) -> &Extranonce2 {
        &self.extranonce2
    }

    /// Returns btcpool's reading of an extranonce2 of `size` bytes, if that is another.
    pub(super) fn other_extranonce2(&self, size: usize) -> Option<Extranonce2> {
        let number = self.extranonce2_number.to_be_bytes();
        let mut bytes = [0; MAX_EXTRANONCE];
        bytes[..size].copy_from_slice(&number[number.len().checked_sub(size)?..]);
        (bytes[..size] != self.extranonce2[..size]).then_some(bytes)
    }

    /// btcpool takes a time of zero for the job's own.
    pub(super) fn times(&self, job: u32) -> [u32; 2] {
        [if self.time == 0 { job } else { self.time }, self.time]
    }

    /// Returns the version under each rule that pools use: BIP 310's, OR and XOR.
    pub(super) fn versions(&self, job: u32, mask: Option<u32>) -> [u32; 3] {
        let mask = mask.unwrap_or(USUAL_VERSION_MASK);
        self.version_bits
            .map_or([job; 3], |bits| [job & !mask | bits & mask, job | bits, job ^ bits])
    }
}
