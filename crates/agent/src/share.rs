//! A share, and the text form in which pools feed it.

use hashbeat_verifier::{Chain, CoinbaseProof, Header, HeaderError, Target};
use serde::Deserialize;
use serde_json::Value;

/// One share that a miner found.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Share {
    /// The header that was hashed.
    pub header: Header,
    /// The share target that the miner worked to, if known.
    pub target: Option<Target>,
    /// The header's coinbase. It is used, and may be published, only in committed mode.
    pub proof: Option<CoinbaseProof>,
}

/// Why a line of the share input is not a share.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum ShareError {
    /// The line is neither form. The message leaves out its text, which may name a miner.
    #[error("expected a header in hex, or a JSON object with \"header\" in hex")]
    Form,
    /// A field is not hex of the right length.
    #[error("\"{0}\" is not valid hex of the right length")]
    Hex(&'static str),
    /// The bytes are no header.
    #[error(transparent)]
    Header(#[from] HeaderError),
    /// The difficulty gives no target.
    #[error("\"share_difficulty\" must be a positive number")]
    Difficulty,
    /// The header is not the one that the miner hashed.
    #[error(
        "the header's hash is far above the target of \"share_difficulty\"; check the byte order \
         of its fields"
    )]
    AboveTarget,
    /// The coinbase is not the header's.
    #[error(
        "\"coinbase\" and \"merkle_branch\" do not lead to the header's Merkle root; give the \
         coinbase without witness, and the branch as in mining.notify"
    )]
    Proof,
}

/// Any other field, such as public-pool's worker and address, is dropped unread.
#[derive(Default, Deserialize)]
struct Fed {
    header: String,
    /// A number, in quotes or not.
    share_difficulty: Option<Value>,
    coinbase: Option<String>,
    merkle_branch: Option<Vec<String>>,
}

impl Share {
    /// Makes a share of a bare header.
    pub fn new(header: Header) -> Self {
        Self { header, target: None, proof: None }
    }

    /// Reads a header in hex, or a JSON object with `header` and, optionally,
    /// `share_difficulty`, `coinbase` and `merkle_branch`.
    ///
    /// # Errors
    /// If the text is neither, or the difficulty or the coinbase is not the header's.
    pub fn parse(text: &str, chain: Chain) -> Result<Self, ShareError> {
        let text = text.trim_start_matches('\u{feff}').trim();
        let fed = if text.starts_with('{') {
            serde_json::from_str(text).or(Err(ShareError::Form))?
        } else {
            Fed { header: text.to_owned(), ..Fed::default() }
        };
        let header = chain.read(&unhex::<Vec<u8>>(&fed.header, "header")?)?;
        let to_target = |value: Value| {
            let difficulty = value.as_f64().or_else(|| value.as_str()?.trim().parse().ok());
            difficulty.and_then(Target::from_share_difficulty).ok_or(ShareError::Difficulty)
        };
        let target = fed.share_difficulty.map(to_target).transpose()?;
        // Pools round a difficulty, and on other chains they scale it.
        let is_missed = |target: Target| !target.saturating_mul(2).is_met_by(header.hash());
        if chain == Chain::Bitcoin && target.is_some_and(is_missed) {
            return Err(ShareError::AboveTarget);
        }
        let Some(coinbase) = fed.coinbase else {
            return Ok(Self { header, target, proof: None });
        };
        let branch = fed.merkle_branch.iter().flatten().map(|hash| unhex(hash, "merkle_branch"));
        let proof = CoinbaseProof {
            coinbase: unhex(&coinbase, "coinbase")?,
            branch: branch.collect::<Result<_, _>>()?,
        };
        if !proof.proves(&header) {
            return Err(ShareError::Proof);
        }
        Ok(Self { header, target, proof: Some(proof) })
    }
}

fn unhex<T: hex::FromHex>(text: &str, field: &'static str) -> Result<T, ShareError> {
    T::from_hex(text.trim().trim_start_matches("0x").trim_start_matches("0X"))
        .or(Err(ShareError::Hex(field)))
}
