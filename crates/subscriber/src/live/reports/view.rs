//! The chain and the reports at one moment, which is all that a verdict is drawn from.

use hashbeat_verifier::BlockId;
use hashbeat_verifier::Supervisor;

use super::pool::ReportPool;
use crate::channel::{Channel, PerChannel};
use crate::live::chain::{ChainState, Problem};
use crate::live::clock::Moment;
use crate::live::merged::Ledger;
use crate::risk::Timing;
use crate::verdict::{Case, Gap, Observations, Reception};
use crate::{Error, Policy, Verdict};

const BLIND_SPOT: &str = "It follows Bitcoin's peers with no node of its own: it takes the chain \
    with most work to be valid, sees no mempool, and cannot know of a better chain or a rival that \
    its peers do not show.";

#[derive(Debug, Clone, Copy)]
pub(crate) struct View<'a> {
    pub(crate) chain: &'a ChainState,
    pub(crate) reports: &'a ReportPool,
    pub(crate) merged: &'a Ledger,
    /// Knows whether a thread has ended early.
    pub(crate) supervisor: &'a Supervisor,
    pub(crate) now: Moment,
}

impl View<'_> {
    /// Tells why no verdict can be given, if that is so.
    pub(crate) fn health(&self) -> Result<(), Problem> {
        if let Some(cause) = self.supervisor.cause() {
            return Err(Problem::WorkerEnded(cause));
        }
        self.chain.health(self.now)?;
        if self.merged.is_catching_up(self.now.wall) {
            return Err(Problem::ReadingRootstock);
        }
        let is_behind = self.reports.sync.is_catching_up() || self.reports.missed_by_clock;
        if is_behind { Err(Problem::CatchingUp) } else { Ok(()) }
    }

    /// Weighs a block now, or as of the moment that it was `depth` deep.
    pub(crate) fn case(
        &self,
        block: BlockId,
        depth: Option<u32>,
        policy: &Policy,
    ) -> Result<Case, Error> {
        let (evidence, now) = (&self.reports.evidence, self.now.wall);
        let windows = match depth {
            Some(_) => evidence.windows_at_depth(block, depth, policy)?,
            None => evidence.windows(block, policy)?,
        };
        let height = self.chain.tree.get(block).map_or(0, |entry| entry.height);
        let reception = |channel| {
            let present = match channel {
                Channel::Reports => self.reception_of_reports(height, policy),
                Channel::Merged => self.merged.reception(now),
            };
            if depth.is_some() {
                Reception { gaps: present.gaps, ..Reception::default() }
            } else {
                present
            }
        };
        let observations = Observations {
            now: depth.is_none().then(|| Timing::seconds(now)),
            has_tip_since: self.chain.has_tip_since.map(Timing::seconds),
            channels: PerChannel::from_fn(reception),
            has_hidden_block: depth.is_none()
                && self.reports.hidden.at(&self.chain.tree, now).next().is_some(),
            blind_spot: self.chain.follows_peers.then_some(BLIND_SPOT),
        };
        Case::new(&windows, &observations, policy)
    }

    pub(crate) fn verdict(&self, block: BlockId, policy: &Policy) -> Result<Verdict, Error> {
        Verdict::of(&self.case(block, None, policy)?, policy.risk_limit)
    }

    /// Tells whether merged shares are overdue that bear on a payment in the newest block.
    pub(crate) fn lacks_merged_shares(&self, policy: &Policy) -> bool {
        let first =
            self.chain.block_at(self.chain.height().saturating_sub(1 + policy.pre_window as u64));
        let since = first.map_or(0.0, |entry| Timing::seconds(entry.header.time()));
        let overdue = Timing::seconds(self.now.wall) - Channel::Merged.longest_delay(f64::INFINITY);
        let gaps = self.merged.reception(self.now.wall).gaps;
        gaps.iter().any(|gap| gap.to > since && gap.from < overdue)
    }

    /// Says how well the reports that bear on a payment at `height` have reached the node.
    pub(crate) fn reception_of_reports(&self, height: u64, policy: &Policy) -> Reception {
        let (sync, now) = (&self.reports.sync, self.now.wall);
        let bears_on_it = |tip: &u64| height <= tip + 1 + policy.pre_window as u64;
        let read_in_part_at = sync.history.read_in_part_at.filter(bears_on_it);
        Reception {
            silence: self.reports.unheard(now),
            lost_for: sync.are_lost().then(|| now.since(sync.last_heard).as_secs_f64()),
            gaps: Vec::from_iter(read_in_part_at.map(|_| Gap::UNBOUNDED)),
            unavailable: Vec::new(),
        }
    }
}
