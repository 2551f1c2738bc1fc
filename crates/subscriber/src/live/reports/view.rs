//! The chain and the reports at one moment, which is all that a verdict is drawn from.

use hashbeat_verifier::BlockId;
use hashbeat_verifier::internal::Supervisor;

use super::pool::ReportPool;
use crate::live::chain::{ChainState, Problem};
use crate::live::clock::Moment;
use crate::verdict::Case;
use crate::{Error, Policy, Probability, Verdict};

#[derive(Debug, Clone, Copy)]
pub(crate) struct View<'a> {
    pub(crate) chain: &'a ChainState,
    pub(crate) reports: &'a ReportPool,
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
        if self.reports.sync.is_catching_up() { Err(Problem::CatchingUp) } else { Ok(()) }
    }

    /// Gathers the windows before and after a block.
    pub(crate) fn inputs(&self, block: BlockId, policy: &Policy) -> Result<Case, Error> {
        let ReportPool { evidence, sync, .. } = self.reports;
        if sync.are_lost() {
            evidence.case_without_gossip(block, sync.last_heard, self.now.wall, policy)
        } else {
            evidence.case_with_gossip(block, self.now.wall, policy)
        }
    }

    /// Draws the verdict at `limit`, with what the chain's source cannot see among its assumptions.
    pub(crate) fn judge(&self, inputs: &Case, limit: Probability) -> Result<Verdict, Error> {
        let mut verdict = inputs.verdict(limit)?;
        if let Some(blind_spot) = self.chain.blind_spot {
            verdict.assumptions = format!("{} {blind_spot}", verdict.assumptions);
        }
        Ok(verdict)
    }

    pub(crate) fn verdict(&self, block: BlockId, policy: &Policy) -> Result<Verdict, Error> {
        self.judge(&self.inputs(block, policy)?, policy.risk_limit)
    }
}
