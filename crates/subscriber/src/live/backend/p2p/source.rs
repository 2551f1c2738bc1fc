//! The peers as a [`ChainSource`].

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bitcoin::Transaction;
use hashbeat_verifier::{BlockId, Chain, Header, UnixTime};
use parking_lot::Mutex;

use super::connections::Connections;
use super::header_chain::HeaderChain;
use super::header_file::{HeaderFile, OldHeaders};
use super::hub::Hub;
use super::peer::Peer;
use super::peer_set::{PeerSet, Supplier, Trouble};
use super::plan::Plan;
use crate::live::backend::source::{ChainSource, SourceTip};
use crate::live::chain::{BlockContents, BlockRef, Detail, Problem};

/// How long a release waits for every peer to say where it stands.
const REFRESH_TIMEOUT: Duration = Duration::from_secs(3);

impl From<Trouble> for Problem {
    fn from(trouble: Trouble) -> Self {
        Self::Peers(trouble.to_string())
    }
}

/// Differs whenever there is something new to read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Mark {
    revision: u64,
    is_agreed: bool,
}

impl Mark {
    /// Gives `None` while there is no chain to read.
    fn of(peers: &PeerSet, now: Instant) -> Option<Self> {
        peers.readiness(now).ok()?;
        Some(Self { revision: peers.chain.revision, is_agreed: peers.health(now).is_ok() })
    }
}

#[derive(Debug)]
pub(crate) struct PeerSource {
    hub: Arc<Hub>,
    /// The rivals as they were at the last reading of the tip. If they were read later, a branch
    /// that had just won would be neither the tip nor a rival.
    rivals: Mutex<Vec<BlockRef>>,
    /// A peer is asked for one block at a time.
    block_turn: Mutex<()>,
    /// How things stood when the last wait for news ended.
    awaited: Mutex<Option<Mark>>,
    old_headers: Mutex<OldHeaders>,
}

impl PeerSource {
    /// Reads the stored headers. Nothing is dialled until the [`Connections`] run.
    pub(crate) fn open(plan: Plan, data_dir: &Path) -> io::Result<(Self, Connections)> {
        let mut chain = HeaderChain::new(plan.params.clone());
        let file = HeaderFile::open(data_dir, &mut chain)?;
        let hub = Arc::new(Hub::new(PeerSet::new(plan, chain, Instant::now())));
        let connections = Connections::new(Arc::clone(&hub), file);
        let source = Self {
            hub,
            rivals: Mutex::default(),
            block_turn: Mutex::default(),
            awaited: Mutex::default(),
            old_headers: Mutex::new(OldHeaders::open(data_dir)?),
        };
        Ok((source, connections))
    }

    /// Asks one peer after another. Gives `None` if all have pruned the block.
    pub(super) fn fetch(&self, id: BlockId) -> Result<Option<Vec<Transaction>>, Trouble> {
        let _turn = self.block_turn.lock();
        let mut tried = Vec::new();
        loop {
            let (mut peers, now) = (self.hub.lock(), Instant::now());
            peers.readiness(now)?;
            let slot = match peers.supplier(id, &tried) {
                Supplier::Slot(slot) => slot,
                Supplier::Pruned => return Ok(None),
                Supplier::Nobody => return Err(Trouble::NoBlock(id, peers.last_fault(now))),
            };
            tried.push(slot);
            peers.peer(slot).into_iter().for_each(|peer| peer.want_block(id, now));
            // The connection drops a peer that is too slow well before this.
            let longest = 2 * peers.plan.timing.timeout;
            drop(peers);
            self.hub.bells[slot].notify_one();
            let is_over =
                |peers: &mut PeerSet, _| !peers.peer(slot).as_deref().is_some_and(Peer::owes_block);
            let mut peers = self.hub.wait(longest, is_over);
            if let Some(transactions) = peers.peer(slot).and_then(|peer| peer.delivered.take()) {
                return Ok(Some(transactions));
            }
        }
    }
}

/// It has no mempool: no peer is ever asked about a transaction, as that would tell it what is
/// watched.
impl ChainSource for PeerSource {
    fn tip(&self) -> Result<SourceTip, Problem> {
        let peers = self.hub.lock();
        peers.readiness(Instant::now())?;
        let chain = &peers.chain;
        *self.rivals.lock() = chain.rivals().into_iter().map(|rival| rival.to_ref()).collect();
        let first_height = chain.first_height().into();
        Ok(SourceTip { block: chain.tip().to_ref(), behind: 0, first_height })
    }

    fn best_block(&self) -> Result<BlockId, Problem> {
        Ok(self.hub.lock().chain.tip().id)
    }

    /// A new rival, or a change in the peers' agreement, ends the wait too.
    fn await_tip(&self, longest: Duration) -> Result<Option<BlockId>, Problem> {
        let mut awaited = self.awaited.lock();
        let peers = self.hub.wait(longest, |peers, now| Mark::of(peers, now) != *awaited);
        *awaited = Mark::of(&peers, Instant::now());
        Ok(Some(peers.chain.tip().id))
    }

    /// A peer that has hung, or has left the block, says nothing unless it is asked.
    fn refresh(&self) {
        let asked = Instant::now();
        self.hub.lock().prompt_all(asked);
        self.hub.bells.iter().for_each(|bell| bell.notify_one());
        let mut peers =
            self.hub.wait(REFRESH_TIMEOUT, |peers, now| peers.have_answered(asked, now));
        peers.counts_since = asked;
    }

    fn header(&self, id: BlockId) -> Result<Header, Problem> {
        let bytes = self.hub.lock().chain.get(id).map(|header| header.bytes);
        let header = match bytes {
            Some(bytes) => Chain::Bitcoin.read(&bytes).ok(),
            None => self.old_headers.lock().find(id).unwrap_or_default(),
        };
        Ok(header.ok_or(Trouble::NoHeader(id))?)
    }

    fn rival_tips(&self, _: BlockId) -> Result<Vec<BlockRef>, Problem> {
        Ok(self.rivals.lock().clone())
    }

    fn check_health(&self) -> Result<Option<UnixTime>, Problem> {
        let (peers, now) = (self.hub.lock(), Instant::now());
        peers.health(now)?;
        Ok(peers.time(now))
    }

    /// Every block is fetched whole, so that the requests say nothing of what is watched.
    fn block(&self, id: BlockId, _: Detail) -> Result<Option<BlockContents>, Problem> {
        Ok(self.fetch(id)?.map(BlockContents::whole))
    }

    fn has_cheap_tips(&self) -> bool {
        true
    }
}
