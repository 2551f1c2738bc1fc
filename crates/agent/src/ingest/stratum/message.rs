//! The Stratum messages that bear on a share, borrowed from their line where possible.

use std::borrow::Cow;

use hashbeat_verifier::BlockId;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::value::RawValue;

/// Any request, notification or response. Its id is never needed.
#[derive(Deserialize)]
pub(crate) struct Envelope<'a> {
    #[serde(borrow)]
    pub(crate) method: Option<Cow<'a, str>>,
    #[serde(borrow)]
    pub(crate) params: Option<&'a RawValue>,
    #[serde(borrow)]
    pub(crate) result: Option<&'a RawValue>,
}

/// A `mining.submit`, read in one pass. The worker's name is skipped unread.
#[derive(Deserialize)]
pub(crate) struct SubmitLine<'a> {
    pub(crate) method: &'a str,
    #[serde(borrow)]
    pub(crate) params: Submit<'a>,
}

/// Worker, job id, extranonce2, time, nonce, version bits, and a spare that some proxies add.
#[derive(Deserialize)]
pub(crate) struct Submit<'a>(
    pub(crate) IgnoredAny,
    #[serde(borrow)] pub(crate) Cow<'a, str>,
    pub(crate) &'a str,
    pub(crate) &'a str,
    pub(crate) &'a str,
    #[serde(default, borrow)] pub(crate) Option<&'a str>,
    #[serde(default)] pub(crate) IgnoredAny,
);

/// Job id, parent, both coinbase halves, branch, version, bits, time, clean flag, and a
/// spare.
#[derive(Deserialize)]
pub(crate) struct Notify<'a>(
    #[serde(borrow)] pub(crate) Cow<'a, str>,
    pub(crate) &'a str,
    pub(crate) &'a str,
    pub(crate) &'a str,
    #[serde(borrow)] pub(crate) Vec<&'a str>,
    pub(crate) &'a str,
    pub(crate) &'a str,
    pub(crate) IgnoredAny,
    #[serde(default)] pub(crate) IgnoredAny,
    #[serde(default)] pub(crate) IgnoredAny,
);

/// The result of `mining.subscribe`: subscriptions, extranonce1, extranonce2 size, and a spare.
#[derive(Deserialize)]
pub(crate) struct Subscribed<'a>(
    pub(crate) IgnoredAny,
    pub(crate) &'a str,
    pub(crate) usize,
    #[serde(default)] pub(crate) IgnoredAny,
);

/// The result of `mining.configure`.
#[derive(Deserialize)]
pub(crate) struct Configured<'a> {
    #[serde(rename = "version-rolling.mask")]
    pub(crate) mask: &'a str,
}

pub(crate) fn parse<'a, T: Deserialize<'a>>(value: Option<&'a RawValue>) -> Option<T> {
    serde_json::from_str(value?.get()).ok()
}

pub(crate) fn hex_word(text: &str) -> Option<u32> {
    u32::from_str_radix(text, 16).ok()
}

pub(crate) fn hex_bytes(text: &str) -> Option<Vec<u8>> {
    let mut bytes = vec![0; text.len() / 2];
    faster_hex::hex_decode(text.as_bytes(), &mut bytes)
        .ok()
        .filter(|()| text.len().is_multiple_of(2))?;
    Some(bytes)
}

/// Reads a job's parent, which comes with each 4-byte word reversed.
pub(crate) fn parent(text: &str) -> Option<BlockId> {
    let mut bytes: [u8; 32] = hex_bytes(text)?.try_into().ok()?;
    bytes.chunks_exact_mut(4).for_each(<[u8]>::reverse);
    Some(BlockId::from_le_bytes(bytes))
}
