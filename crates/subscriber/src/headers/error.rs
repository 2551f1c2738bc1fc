//! What is wrong with an input, and where.

use std::io;

use hashbeat_verifier::{AuxError, BlockId, Chain, HeaderError};

/// The most headers, rows or values in one input: five times Bitcoin's whole chain.
const MAX_RECORDS: u64 = 5_000_000;

/// A place in an input. Each count starts at 1.
#[derive(Debug, Clone, Copy, PartialEq, Eq, derive_more::Display)]
pub enum Place {
    /// The nth 80 bytes of a raw file.
    #[display("header {_0} (byte {})", 80 * u64::from(_0.saturating_sub(1)))]
    Raw(u32),
    /// The nth RLP item or Rootstock block in JSON, or the nth header of a raw file with AuxPoW.
    #[display("item {_0}")]
    Item(u32),
    /// A line of text.
    #[display("line {_0}")]
    Line(u32),
    /// A JSON value, or one of the headers that are joined in a line.
    #[display("line {line}, item {item}")]
    InLine {
        /// The line on which it starts, or on which the object around it does.
        line: u32,
        /// Its number among the headers of the whole input.
        item: u32,
    },
}

impl Place {
    pub(super) fn number(self) -> u32 {
        let (Self::Raw(number)
        | Self::Item(number)
        | Self::Line(number)
        | Self::InLine { item: number, .. }) = self;
        number
    }

    pub(super) fn is_near_start(self) -> bool {
        self.number() <= 4
    }
}

/// What is wrong at one place.
#[derive(Debug, thiserror::Error)]
pub enum Problem {
    /// The input ends inside a header.
    #[error("the input is cut off here; fetch it again, or remove the unfinished end")]
    CutOff,
    /// The bytes are no header of the chain.
    #[error(transparent)]
    Header(HeaderError),
    /// The header is another chain's.
    #[error("this is a header of {found}, not of {given}; give --chain {found}")]
    WrongChain {
        /// The chain that was asked for.
        given: Chain,
        /// The chain whose proof of work it has.
        found: Chain,
    },
    /// The header is damaged, or never was a block.
    #[error("bad proof of work: header {0} does not meet its own target")]
    ProofOfWork(BlockId),
    /// The header is not the one that the input names.
    #[error(
        "the row does not give its hash: the header hashes to {0}; a field may be damaged, \
         rounded or in another time zone"
    )]
    HashMismatch(BlockId),
    /// The header's parent is not in the input.
    #[error("gap or broken link: the header builds on {0}, which is not in the input")]
    Gap(BlockId),
    /// The height beside the header does not fit the other headers'.
    #[error("the height is {given}, but the links and the other heights make it {linked}")]
    Height {
        /// What the input says.
        given: u64,
        /// What the rest of the input makes it.
        linked: u64,
    },
    /// A field is missing or cannot be read.
    #[error("{0}")]
    Field(String),
    /// The Rootstock header with this number proves no work.
    #[error("Rootstock block {0} fails its proof: {1}")]
    Aux(u64, AuxError),
}

impl Problem {
    pub(super) fn at(self, place: Place) -> InputError {
        InputError::At(place, self)
    }
}

/// Why an input gives no blocks.
#[derive(Debug, thiserror::Error)]
pub enum InputError {
    /// It cannot be read, or is over a limit on its size.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// Something is wrong at one place.
    #[error("{0}: {1}")]
    At(Place, Problem),
    /// It is too long, or endless.
    #[error("the input has more than {MAX_RECORDS} headers or rows, which is the limit")]
    TooMany,
    /// Nothing in it is a header.
    #[error(
        "no headers found: expected raw 80-byte headers, RLP, hex lines, JSON, or a table with a \
         `header` column or the six header fields"
    )]
    NoHeaders,
    /// Nothing in it is a label.
    #[error(
        "no labels found: expected a table with a `height` or `hash` column, and a `pool` or \
         `coinbase_script` column"
    )]
    NoLabels,
    /// Labels go by height, and the headers have none.
    #[error(
        "the labels go by height, but the headers do not say their heights; give --first-height"
    )]
    NoHeights,
    /// Nothing in it is a Rootstock header.
    #[error(
        "no Rootstock headers found: expected whole headers in RLP, or the JSON of \
         eth_getBlockByNumber; a table lacks their proofs"
    )]
    NoRootstock,
    /// It has too many Rootstock headers.
    #[error("the input has more than a million Rootstock headers, which is the limit")]
    TooManyMerged,
}

/// Counts a record, and returns its number.
pub(super) fn count(records: &mut u32) -> Result<u32, InputError> {
    *records += 1;
    if u64::from(*records) > MAX_RECORDS { Err(InputError::TooMany) } else { Ok(*records) }
}
