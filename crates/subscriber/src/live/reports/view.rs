//! The chain and the reports at one moment, which is all that a verdict is drawn from.

use hashbeat_verifier::BlockId;
use hashbeat_verifier::Supervisor;

use super::pool::ReportPool;
use crate::live::chain::{ChainState, Problem};
use crate::live::clock::Moment;
use crate::live::merged::Ledger;
use crate::risk::{Hearing, RiskInputs};
use crate::{Error, Estimator, Method, Policy, Probability, Verdict};

/// The most blocks that a drop in hash power is looked for in.
pub(crate) const RECENT_BLOCKS: u64 = 6;
/// The least drop that raises an alert, or can end a release.
pub(crate) const NOTABLE_LOSS: f64 = 0.1;
/// The level of the test for a drop. It is strict because it runs all the time.
const DROP_LEVEL: f64 = 1e-4;

/// The share of the usual hash power that has left over some seconds.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Loss {
    pub(crate) proven: f64,
    pub(crate) likely: f64,
    pub(crate) seconds: f64,
}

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

    /// Gathers the windows before and after a block.
    pub(crate) fn inputs(&self, block: BlockId, policy: &Policy) -> Result<RiskInputs, Error> {
        let mut inputs = self.reports.evidence.inputs_now(block, self.now.wall, policy)?;
        inputs.hearing = self.hearing(block, policy);
        Ok(inputs)
    }

    /// Returns the verdict on a block as of the moment that it was `depth` deep.
    pub(crate) fn verdict_at_depth(
        &self,
        block: BlockId,
        depth: u32,
        policy: &Policy,
    ) -> Result<Verdict, Error> {
        self.judge(&self.inputs_at_depth(block, depth, policy)?, policy.risk_limit)
    }

    /// Like [`View::inputs`], as of the moment that the block was `depth` deep.
    pub(crate) fn inputs_at_depth(
        &self,
        block: BlockId,
        depth: u32,
        policy: &Policy,
    ) -> Result<RiskInputs, Error> {
        let mut inputs = self.reports.evidence.inputs_at_depth(block, Some(depth), policy)?;
        inputs.hearing =
            Hearing { lost_for: None, merged_lost_for: None, ..self.hearing(block, policy) };
        Ok(inputs)
    }

    /// Looks at the last few `blocks`, and the time since, as the post-window of a payment.
    pub(crate) fn recent(&self, blocks: u64, policy: &Policy) -> Option<RiskInputs> {
        let estimator =
            Estimator { alpha: Probability::saturating(DROP_LEVEL), ..Estimator::default() };
        let first = *self.chain.tree.best().iter().nth_back(blocks as usize - 1)?;
        self.inputs(first, &Policy { estimator, ..*policy }).ok()
    }

    /// Returns what has left in the last few `blocks`. The time since the last report or Rootstock
    /// block proves nothing.
    pub(crate) fn loss_in_last(&self, blocks: u64, policy: &Policy) -> Loss {
        let unheard = self.reports.unheard(self.now.wall);
        let merged_unheard = self.merged.unheard(self.now.wall);
        self.recent(blocks, policy).map_or_else(Loss::default, |recent| Loss {
            proven: recent.proven_drop(unheard, merged_unheard),
            likely: recent.likely_drop(unheard, merged_unheard),
            seconds: recent.post.seconds(),
        })
    }

    /// Says how well the reports and merge-mined shares that bear on a block have reached the node.
    pub(crate) fn hearing(&self, block: BlockId, policy: &Policy) -> Hearing {
        let sync = &self.reports.sync;
        let height = self.chain.tree.get(block).map_or(0, |entry| entry.height);
        let reads_merged = policy.estimator.method == Method::Work;
        Hearing {
            lost_for: sync.are_lost().then(|| self.now.wall.since(sync.last_heard).as_secs_f64()),
            is_read_in_part: (sync.history.read_in_part_at)
                .is_some_and(|tip| height <= tip + 1 + policy.pre_window as u64),
            merged_lost_for: self.merged.endpoints.lost_for(self.now.wall).filter(|_| reads_merged),
            is_merged_read_in_part: reads_merged && self.is_merged_read_in_part(height, policy),
        }
    }

    /// Tells whether Rootstock has a gap since the pre-window of a payment at `height` began.
    pub(crate) fn is_merged_read_in_part(&self, height: u64, policy: &Policy) -> bool {
        let first = height.saturating_sub(1 + policy.pre_window as u64);
        self.merged.is_read_in_part(first.max(self.chain.tree.first_height()), self.now.wall)
    }

    /// Draws the verdict at `limit`, with what the chain's source cannot see among its assumptions.
    pub(crate) fn judge(&self, inputs: &RiskInputs, limit: Probability) -> Result<Verdict, Error> {
        let mut verdict = Verdict::of(inputs, limit)?;
        if let Some(blind_spot) = self.chain.blind_spot {
            verdict.assumptions = format!("{} {blind_spot}", verdict.assumptions);
        }
        Ok(verdict)
    }

    pub(crate) fn verdict(&self, block: BlockId, policy: &Policy) -> Result<Verdict, Error> {
        self.judge(&self.inputs(block, policy)?, policy.risk_limit)
    }
}
