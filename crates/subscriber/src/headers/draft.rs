//! A header from fields, with every reading of those that can be read in several ways.

use bitcoin::hashes::{Hash, sha256d};
use hashbeat_verifier::BlockId;

use super::ethereum;
use super::values::{Readings, Spelling};

/// How each field was taken, in the header's order.
pub(super) type Spellings = [Spelling; 16];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Layout {
    /// Litecoin's and Dogecoin's too.
    Bitcoin,
    Ethereum,
    /// Ethereum's, from an export that leaves out the mix hash. Each reading costs an Ethash.
    Unmixed,
}

/// A field with several readings.
#[derive(Debug)]
struct Doubt {
    field: usize,
    /// Where it goes among the certain bytes.
    at: usize,
    options: Readings<Vec<u8>>,
}

/// Its readings are numbered from 0, which is the likeliest. It has zeros for the parent's hash.
#[derive(Debug)]
pub(super) struct Draft {
    pub(super) layout: Layout,
    certain: Vec<u8>,
    doubts: Vec<Doubt>,
    spellings: Spellings,
    fields: u8,
}

impl Draft {
    pub(super) fn new(layout: Layout) -> Self {
        let certain = Vec::with_capacity(80);
        Self { layout, certain, doubts: Vec::new(), spellings: Spellings::default(), fields: 0 }
    }

    /// Adds the next field, which has one reading.
    pub(super) fn push(&mut self, bytes: &[u8]) {
        self.certain.extend_from_slice(bytes);
        self.fields += 1;
    }

    /// Adds the next field, which has at least one reading.
    pub(super) fn push_any(&mut self, options: Readings<Vec<u8>>) {
        let field = usize::from(self.fields);
        if let [(spelling, only)] = &options[..] {
            self.spellings[field] = *spelling;
            return self.push(only);
        }
        self.doubts.reserve_exact(1);
        self.doubts.push(Doubt { field, at: self.certain.len(), options });
        self.fields += 1;
    }

    pub(super) fn readings(&self) -> std::ops::Range<usize> {
        0..self.doubts.iter().map(|doubt| doubt.options.len()).product()
    }

    /// Returns each doubt with its option in `reading`. The last doubt changes fastest.
    fn choices(&self, reading: usize) -> impl Iterator<Item = (&Doubt, &(Spelling, Vec<u8>))> {
        let mut stride = self.readings().end;
        self.doubts.iter().map(move |doubt| {
            stride /= doubt.options.len();
            (doubt, &doubt.options[reading / stride % doubt.options.len()])
        })
    }

    pub(super) fn spellings(&self, reading: usize) -> Spellings {
        let mut spellings = self.spellings;
        for (doubt, (spelling, _)) in self.choices(reading) {
            spellings[doubt.field] = *spelling;
        }
        spellings
    }

    /// Returns the bytes of one reading, as a child of `parent`.
    pub(super) fn header(&self, reading: usize, parent: BlockId) -> Vec<u8> {
        let (mut bytes, mut copied) = (Vec::with_capacity(self.certain.len() + 16), 0);
        for (doubt, (_, option)) in self.choices(reading) {
            bytes.extend_from_slice(&self.certain[copied..doubt.at]);
            bytes.extend_from_slice(option);
            copied = doubt.at;
        }
        bytes.extend_from_slice(&self.certain[copied..]);
        if self.layout == Layout::Bitcoin {
            bytes[4..36].copy_from_slice(&parent.to_le_bytes());
            return bytes;
        }
        bytes[1..33].copy_from_slice(parent.as_bytes());
        let header = ethereum::to_list(&[&bytes]);
        let mixed = (self.layout == Layout::Unmixed).then(|| ethereum::with_mix_hash(&header));
        mixed.flatten().unwrap_or(header)
    }

    /// Returns the first reading, as a child of `parent`, whose hash `is_right`, and its bytes.
    pub(super) fn find(
        &self,
        parent: BlockId,
        is_right: impl Fn(BlockId) -> bool,
    ) -> Option<(usize, Vec<u8>)> {
        let id = |header: &[u8]| match self.layout {
            Layout::Bitcoin => BlockId::from_le_bytes(sha256d::Hash::hash(header).to_byte_array()),
            Layout::Ethereum | Layout::Unmixed => ethereum::id(header),
        };
        let mut headers = self.readings().map(|reading| (reading, self.header(reading, parent)));
        headers.find(|(_, header)| is_right(id(header)))
    }

    /// Returns about how many bytes it has allocated.
    pub(super) fn size(&self) -> usize {
        let options = self.doubts.iter().flat_map(|doubt| &doubt.options);
        self.certain.len() + options.map(|(_, option)| 64 + option.len()).sum::<usize>()
    }
}
