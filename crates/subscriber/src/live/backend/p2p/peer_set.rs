//! All the peers and the chain that they build together. Each connection has a numbered slot.

use std::time::{Duration, Instant};

use bitcoin::p2p::ServiceFlags;
use bitcoin::p2p::message::NetworkMessage;
use hashbeat_verifier::{BlockId, UnixTime};

use super::agreement::{self, Doubt, Stance};
use super::fault::Fault;
use super::header_chain::HeaderChain;
use super::peer::{Effect, Peer};
use super::plan::Plan;
use super::wire::Message;
use crate::live::clock::Moment;
use crate::live::progress::Progress;

/// How long a block may take to reach every peer.
pub(super) const SPREAD: Duration = Duration::from_secs(30);
/// How long a peer from a seed may stay off the chain that the others agree on.
pub(super) const ASTRAY: Duration = Duration::from_secs(120);
/// How many blocks a pruned peer serves (BIP 159). Asked for an older one, it hangs up.
const PRUNED_SERVES: u32 = 288;

/// Why the chain cannot be believed, or a block cannot be had.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(super) enum Trouble {
    #[error("the Bitcoin peers are still being asked for their chain")]
    Starting,
    #[error("Bitcoin's headers are being fetched: {0}")]
    Syncing(String),
    #[error("no Bitcoin peer has shown a chain with enough work{}", cause(.0))]
    LowWork(Option<Fault>),
    #[error("{}{}", .0, cause(.1))]
    Doubt(Doubt, Option<Fault>),
    #[error("no Bitcoin peer has supplied block {}{}", .0, cause(.1))]
    NoBlock(BlockId, Option<Fault>),
    #[error(
        "the header of block {0} cannot be read from headers.bin; if this lasts, check the disk"
    )]
    NoHeader(BlockId),
}

fn cause(fault: &Option<Fault>) -> String {
    fault.as_ref().map(|fault| format!("; a peer {fault}")).unwrap_or_default()
}

/// Who can be asked for a block.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Supplier {
    Slot(usize),
    /// Every peer that there will ever be has pruned it.
    Pruned,
    Nobody,
}

#[derive(Debug, Default)]
struct Slot {
    peer: Option<Peer>,
    /// Why its last peer was dropped, and when, until another answers.
    fault: Option<(Fault, Instant)>,
    /// How often the peer that is named for it has misbehaved.
    strikes: u32,
    astray_since: Option<Instant>,
}

#[derive(Debug)]
pub(super) struct PeerSet {
    pub(super) plan: Plan,
    pub(super) chain: HeaderChain,
    slots: Vec<Slot>,
    started: Instant,
    /// A peer counts only if it has answered a question that was sent since then.
    pub(super) counts_since: Instant,
    tip_moved: Option<Instant>,
    /// The peer that the chain was wound back for. Only it adds headers until the work is back,
    /// or a faster peer could lay the lighter chain down again.
    leader: Option<usize>,
    progress: Option<Progress>,
}

impl PeerSet {
    pub(super) fn new(plan: Plan, chain: HeaderChain, now: Instant) -> Self {
        Self {
            slots: plan.origins.iter().map(|_| Slot::default()).collect(),
            plan,
            chain,
            started: now,
            counts_since: now,
            tip_moved: None,
            leader: None,
            progress: None,
        }
    }

    pub(super) fn connect(&mut self, slot: usize, nonce: u64, now: Moment) {
        self.slots[slot].peer = Some(Peer::new(self.plan.timing, nonce, now));
    }

    pub(super) fn disconnect(&mut self, slot: usize, fault: Fault, now: Instant) {
        let is_strike = self.plan.is_named() && fault.is_misbehaviour();
        let strikes = self.slots[slot].strikes.saturating_add(is_strike.into());
        self.slots[slot] = Slot { fault: Some((fault, now)), strikes, ..Slot::default() };
        self.leader.take_if(|leader| *leader == slot);
    }

    pub(super) fn peer(&mut self, slot: usize) -> Option<&mut Peer> {
        self.slots[slot].peer.as_mut()
    }

    fn peers(&self) -> impl Iterator<Item = &Peer> {
        self.slots.iter().filter_map(|slot| slot.peer.as_ref())
    }

    /// Takes a message and its size.
    pub(super) fn receive(
        &mut self,
        slot: usize,
        message: (Message, usize),
        now: Moment,
    ) -> Result<(), Fault> {
        if let Message::Version(greeting) = &message.0 {
            let is_pruned = greeting.services.has(ServiceFlags::NETWORK_LIMITED);
            if !(greeting.services.has(ServiceFlags::NETWORK) || is_pruned && self.plan.is_named())
            {
                return Err(Fault::NoBlocks);
            }
        }
        let (before, may_add) = (*self.chain.tip(), self.may_add(slot));
        let Slot { peer, fault, .. } = &mut self.slots[slot];
        let peer = peer.as_mut().ok_or(Fault::Closed)?;
        let effect = peer.receive(message, &mut self.chain, may_add, now);
        if peer.is_answering(self.started, now.steady) {
            *fault = None;
        }
        if self.chain.tip().id != before.id {
            self.tip_moved = Some(now.steady);
        }
        if effect == Ok(Effect::WoundBack) {
            (self.leader, self.progress) = (Some(slot), None);
        } else if self.chain.has_enough_work() {
            self.leader = None;
        }
        let fresh = Progress { began: now.steady, done_at_first: self.chain.tip().height };
        self.progress = self.is_syncing().then(|| self.progress.unwrap_or(fresh));
        effect.map(drop)
    }

    fn may_add(&self, slot: usize) -> bool {
        self.leader.is_none_or(|leader| leader == slot)
    }

    /// Returns what to send to a peer now, or why to drop it.
    pub(super) fn poll(&mut self, slot: usize, now: Instant) -> Result<Vec<NetworkMessage>, Fault> {
        // Without agreement it may be the only honest one. A named peer has no replacement.
        let is_astray = !self.plan.is_named()
            && self.stance(&self.slots[slot], now) != Some(Stance::Agrees)
            && self.health(now).is_ok();
        let may_ask = self.may_add(slot);
        let Slot { peer, astray_since, .. } = &mut self.slots[slot];
        *astray_since = is_astray.then(|| astray_since.unwrap_or(now));
        if astray_since.is_some_and(|since| now - since >= ASTRAY) {
            return Err(Fault::Astray);
        }
        peer.as_mut().ok_or(Fault::Closed)?.poll(&self.chain, may_ask, now)
    }

    /// Has every peer asked for its tip.
    pub(super) fn prompt_all(&mut self, now: Instant) {
        self.slots
            .iter_mut()
            .filter_map(|slot| slot.peer.as_mut())
            .for_each(|peer| peer.prompt(now));
    }

    /// Tells whether every peer that counts has answered a question sent at `since` or later.
    pub(super) fn have_answered(&self, since: Instant, now: Instant) -> bool {
        let mut counted = self.peers().filter(|peer| peer.is_answering(self.counts_since, now));
        counted.all(|peer| peer.is_answering(since, now))
    }

    fn stance(&self, slot: &Slot, now: Instant) -> Option<Stance> {
        let peer = slot.peer.as_ref().filter(|peer| peer.is_answering(self.counts_since, now))?;
        let is_new = self.tip_moved.is_some_and(|at| now - at < SPREAD);
        Some(Stance::of(peer.tip.as_ref(), &self.chain, is_new))
    }

    fn stances(&self, now: Instant) -> Vec<Stance> {
        self.slots.iter().filter_map(|slot| self.stance(slot, now)).collect()
    }

    fn is_syncing(&self) -> bool {
        self.peers().any(|peer| peer.is_extending(&self.chain))
    }

    /// Returns what went wrong last, or that a peer is late.
    pub(super) fn last_fault(&self, now: Instant) -> Option<Fault> {
        let faults = self.slots.iter().filter_map(|slot| slot.fault.as_ref());
        let is_late =
            |peer: &Peer| peer.tip.is_some() && !peer.is_answering(self.counts_since, now);
        let last = faults.max_by_key(|(_, at)| *at).map(|(fault, _)| fault.clone());
        self.peers().any(is_late).then_some(Fault::Stalled).or(last)
    }

    /// Says how far the headers have come, while many are being fetched.
    pub(super) fn progress(&self, now: Instant) -> Option<String> {
        let progress = self.progress.filter(|_| self.is_syncing())?;
        let claimed = median(self.peers().filter_map(|peer| Some(peer.greeting()?.height)));
        Some(progress.describe(self.chain.tip().height, claimed?, now))
    }

    /// Tells whether the best chain is worth following, even if too few peers stand behind it.
    pub(super) fn readiness(&self, now: Instant) -> Result<(), Trouble> {
        if let Some(progress) = self.progress(now) {
            return Err(Trouble::Syncing(progress));
        }
        // The first peer to answer must not decide alone what a named second would dispute.
        let is_unheard = |slot: &Slot| slot.fault.is_none() && self.stance(slot, now).is_none();
        let is_early =
            self.counts_since == self.started && now - self.started < self.plan.timing.late;
        if is_early && self.plan.is_named() && self.slots.iter().any(is_unheard) {
            return Err(Trouble::Starting);
        }
        if !self.chain.has_enough_work() {
            return Err(Trouble::LowWork(self.last_fault(now)));
        }
        if self.stances(now).is_empty() { self.agreement(now) } else { Ok(()) }
    }

    fn agreement(&self, now: Instant) -> Result<(), Trouble> {
        agreement::check(&self.stances(now), self.plan.quorum())
            .map_err(|doubt| Trouble::Doubt(doubt, self.last_fault(now)))
    }

    pub(super) fn health(&self, now: Instant) -> Result<(), Trouble> {
        self.readiness(now)?;
        self.agreement(now)
    }

    /// Returns the time by the peers' clocks.
    pub(super) fn time(&self, now: Instant) -> Option<UnixTime> {
        median(self.peers().filter_map(|peer| peer.time(now)))
    }

    /// Chooses the best-behaved and then the fastest peer that has a block, and was not `tried`.
    pub(super) fn supplier(&self, id: BlockId, tried: &[usize]) -> Supplier {
        let block = self.chain.get(id);
        // `None` unless the block is in the peer's chain. One that is not kept is very old.
        let serves = |slot: &Slot| {
            let peer = slot.peer.as_ref()?;
            let tip = peer.tip.filter(|tip| block.is_none_or(|at| self.chain.leads_to(at, tip)))?;
            let is_recent = block.is_some_and(|block| tip.height - block.height < PRUNED_SERVES);
            let has_all = peer.greeting()?.services.has(ServiceFlags::NETWORK);
            Some((is_recent || has_all).then_some((slot.strikes, peer.block_delay)))
        };
        let offers: Vec<_> = self.slots.iter().map(serves).collect();
        let untried = (0..).zip(&offers).filter(|(slot, _)| !tried.contains(slot));
        match untried.filter_map(|(slot, offer)| Some((offer.flatten()?, slot))).min() {
            Some((_, slot)) => Supplier::Slot(slot),
            None if offers.iter().all(|offer| *offer == Some(None)) => Supplier::Pruned,
            None => Supplier::Nobody,
        }
    }
}

fn median<T: Ord + Copy>(values: impl Iterator<Item = T>) -> Option<T> {
    let mut values: Vec<T> = values.collect();
    values.sort_unstable();
    values.get(values.len() / 2).copied()
}
