//! The interval in progress: its best shares, and which of them its report names as the lowest.

use std::time::Duration;

use hashbeat_verifier::{
    BlockId, CoinbaseProof, Commitment, Header, Link, Lowest, PowHash, Target, UnixTime,
};
use memchr::memmem;

/// How many other blocks' jobs and shares are counted in one interval.
const MAX_RIVALS: usize = 4;
/// This many jobs and shares on another block mean nothing, even in an interval with no others.
const STRAGGLERS: u32 = 2;
/// The length of what comes before the digest in a full commitment.
const FULL_MARKER: usize = 8;

/// How far apart the times in the headers of one moment can be, by old jobs and rolled times.
const HEADER_SPREAD: Duration = Duration::from_secs(1200);

/// The jobs and shares of the interval on one block.
#[derive(Debug)]
pub(super) struct Tally {
    pub(super) parent: BlockId,
    /// How many showed that the pool mines on it. Stale shares do not.
    pub(super) votes: u32,
    /// The lowest share that could not have held the interval's commitment.
    pub(super) plain: Option<Header>,
}

#[derive(Debug)]
pub(super) struct Open {
    pub(super) own: Tally,
    rivals: Vec<Tally>,
    pub(super) link: Link,
    pub(super) commitment: Commitment,
    pub(super) start: UnixTime,
    /// The lowest share whose coinbase commits to `link`.
    committed: Option<(Header, CoinbaseProof)>,
    /// The lowest share with an old link whose miner could not be given the new one.
    excused: Option<Header>,
    /// The lowest hash on the parent, whatever its share committed to.
    lowest_seen: Option<PowHash>,
    /// Whether some share held the commitment, even where a verifier would not find it.
    has_link: bool,
    /// The earliest and the latest time in the shares that were fed, and not seen being found.
    fed: Option<(UnixTime, UnixTime)>,
    pub(super) weak: Vec<Header>,
    pub(super) weak_bytes: usize,
}

impl Open {
    pub(super) fn new(
        parent: BlockId,
        link: Link,
        commitment: Commitment,
        start: UnixTime,
    ) -> Self {
        Self {
            own: Tally { parent, votes: 0, plain: None },
            rivals: Vec::new(),
            link,
            commitment,
            start,
            committed: None,
            excused: None,
            lowest_seen: None,
            has_link: false,
            fed: None,
            weak: Vec::new(),
            weak_bytes: 0,
        }
    }

    pub(super) fn tally(&mut self, parent: BlockId) -> Option<&mut Tally> {
        if parent == self.own.parent {
            return Some(&mut self.own);
        }
        if self.rivals.len() < MAX_RIVALS && self.rivals.iter().all(|one| one.parent != parent) {
            self.rivals.push(Tally { parent, votes: 0, plain: None });
        }
        self.rivals.iter_mut().find(|rival| rival.parent == parent)
    }

    /// Takes out the block that the pool really mined on, if it clearly was another.
    pub(super) fn take_winner(&mut self) -> Option<Tally> {
        let needed = self.own.votes.saturating_mul(3).max(STRAGGLERS);
        let votes = self.rivals.iter().map(|rival| rival.votes).enumerate();
        let (place, _) =
            votes.filter(|(_, votes)| *votes > needed).max_by_key(|(_, votes)| *votes)?;
        Some(self.rivals.swap_remove(place))
    }

    /// Lets a share compete for the lowest hash.
    ///
    /// One that holds an `earlier` short commitment, or another full one, is held over and cannot
    /// win. One that a verifier would not take as committed for any other reason wins as it would
    /// without commitments.
    pub(super) fn compete(
        &mut self,
        header: &Header,
        proof: Option<&dyn Fn() -> CoinbaseProof>,
        could_renew: bool,
        mut earlier: impl Iterator<Item = [u8; 4]>,
        is_fresh: impl Fn() -> bool,
    ) {
        let beats = |best: Option<&Header>| best.is_none_or(|best| header.hash() < best.hash());
        let keep = |best: &mut Option<Header>| {
            if beats(best.as_ref()) && is_fresh() {
                *best = Some(header.clone());
            }
        };
        if header.parent() != self.own.parent {
            return self
                .tally(header.parent())
                .into_iter()
                .for_each(|rival| keep(&mut rival.plain));
        }
        self.lowest_seen = self.lowest_seen.into_iter().chain([header.hash()]).min();
        let Some(proof) = proof else { return keep(&mut self.own.plain) };
        let is_best =
            beats(self.own.plain.as_ref()) && beats(self.committed.as_ref().map(|(best, _)| best));
        if self.has_link && !is_best {
            return;
        }
        let proof = proof();
        let holds = |bytes: &[u8]| memmem::find(&proof.coinbase, bytes).is_some();
        let full = self.commitment.to_full_bytes();
        if holds(&full) || holds(&self.commitment.to_short_bytes()) {
            self.has_link = true;
            if self.commitment.level_in(&proof.coinbase).is_none() || !proof.proves(header) {
                keep(&mut self.own.plain);
            } else if is_best && is_fresh() {
                self.committed = Some((header.clone(), proof));
            }
        } else if !holds(&full[..FULL_MARKER]) && !earlier.any(|short| holds(&short)) {
            keep(&mut self.own.plain);
        } else if !could_renew {
            keep(&mut self.excused);
        }
    }

    pub(super) fn note_fed(&mut self, time: UnixTime) {
        let (first, last) = self.fed.unwrap_or((time, time));
        self.fed = Some((first.min(time), last.max(time)));
    }

    /// Tells whether it was fed shares that cannot all have been found in its `length`.
    pub(super) fn is_backlog(&self, length: Duration, is_hurried: bool) -> bool {
        self.fed
            .is_some_and(|(first, last)| is_hurried || last.since(first) > length + HEADER_SPREAD)
    }

    /// Lets no share be the lowest. The weak ones still count.
    pub(super) fn withdraw_lowest(&mut self) {
        let plain = self.own.plain.take().map(|header| header.hash());
        self.lowest_seen = self.lowest_seen.into_iter().chain(plain).min();
        (self.committed, self.excused) = (None, None);
    }

    /// Tells whether there were shares, and none held the commitment.
    pub(super) fn misses_commitment(&self) -> bool {
        self.lowest_seen.is_some() && !self.has_link
    }

    /// Takes out what the report says of the lowest hash.
    pub(super) fn take_lowest(&mut self, share_target: Option<Target>) -> Lowest {
        let committed = self.committed.take().map(|(header, proof)| (header, Some(proof)));
        let plain = self.own.plain.take().map(|header| (header, None));
        let best = committed.into_iter().chain(plain).min_by_key(|(header, _)| header.hash());
        match best.or(self.excused.take().map(|header| (header, None))) {
            Some((header, proof)) => Lowest::Share(header, proof),
            // Shares with an old link cannot be the lowest. But to say that none met the share
            // target would be false, and would make the pool's `min-hash` rate collapse.
            None => Lowest::Above(
                self.lowest_seen.map(just_under).or(share_target).unwrap_or(Target::MAX),
            ),
        }
    }
}

/// Returns a target that `hash` misses by too little to matter.
fn just_under(hash: PowHash) -> Target {
    let mut bytes = *hash.as_bytes();
    bytes[24..].fill(0);
    Target::from_bytes(bytes)
}
