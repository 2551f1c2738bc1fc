//! Whether a confirmed payment is released: afresh, or because its release stands.

use std::cell::{OnceCell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;

use hashbeat_verifier::BlockId;

use super::exposure::{Exposure, Stakes};
use super::grant::{Grant, ReleaseRecord, Terms};
use super::limit::stricter;
use crate::live::chain::{BURIED_DEPTH, BlockRef, Problem};
use crate::live::reports::{Loss, NOTABLE_LOSS, RECENT_BLOCKS, View};
use crate::risk::RiskInputs;
use crate::{Error, Policy, Probability, Verdict};

/// The limits on one order's risk.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Limits {
    /// What was asked for it. A release that was given at this limit or a stricter one stands.
    pub(crate) own: Probability,
    /// What it is judged afresh at, which the payment's other orders may make stricter.
    pub(crate) fresh: Probability,
}

#[derive(Debug, Clone)]
pub(crate) struct Decision {
    /// The verdict on its block as of now, whether or not a release stands.
    pub(crate) verdict: Rc<Verdict>,
    pub(crate) reason: String,
    /// What to remember. It says whether the payment is released.
    pub(crate) record: ReleaseRecord,
}

type Cache<K, V> = RefCell<HashMap<K, Result<V, Error>>>;

/// Judges payments as of one moment. Those in one block share their windows.
pub(crate) struct Judge<'a> {
    pub(crate) view: View<'a>,
    pub(crate) policy: &'a Policy,
    pub(crate) health: Result<(), Problem>,
    /// Whether a payment could be in a block that has not been searched yet.
    pub(crate) is_searching: bool,
    /// See [`ChainState::settled_height`](crate::live::chain::ChainState::settled_height).
    pub(crate) settled_height: u64,
    total_acceptable_loss: Option<f64>,
    at_stake: &'a dyn Stakes,
    /// An order that is only asked about, and counts in the total as if it were made.
    pub(crate) also_at_stake: Option<&'a dyn Stakes>,
    /// Summing the orders is costly, and only a payment that is not released yet needs it.
    exposure: OnceCell<Exposure>,
    inputs: Cache<BlockId, Rc<RiskInputs>>,
    verdicts: Cache<(BlockId, u64), Rc<Verdict>>,
    losses: RefCell<HashMap<u64, Loss>>,
}

impl<'a> Judge<'a> {
    pub(crate) fn new(
        view: View<'a>,
        policy: &'a Policy,
        total_acceptable_loss: Option<f64>,
        at_stake: &'a dyn Stakes,
    ) -> Self {
        Self {
            view,
            policy,
            health: view.health(),
            is_searching: view.chain.is_searching(),
            settled_height: view.chain.settled_height(),
            total_acceptable_loss,
            at_stake,
            also_at_stake: None,
            exposure: OnceCell::new(),
            inputs: Cache::default(),
            verdicts: Cache::default(),
            losses: RefCell::default(),
        }
    }

    pub(crate) fn is_buried(&self, block: BlockRef) -> bool {
        block.height + BURIED_DEPTH <= self.settled_height + 1
    }

    pub(crate) fn decide(
        &self,
        block: BlockRef,
        before: ReleaseRecord,
        limits: Limits,
    ) -> Result<Decision, Error> {
        let (height, is_buried) = (self.view.chain.height(), self.is_buried(block));
        let applies = |grant: &Grant| {
            grant.block == block.id
                && (is_buried || (grant.limit <= limits.own && grant.terms.satisfy(self.policy)))
        };
        let mut record = ReleaseRecord { grant: before.grant.filter(applies), ..before };
        let is_counted =
            before.is_released && before.by_total.is_some_and(|(id, _)| id == block.id);
        if record.grant.is_none() && !is_counted {
            record.by_total = self.exposure().map(|all| (block.id, all.limit(block)));
        }
        let mut verdict = self.verdict(block, limits.fresh)?;
        let objection = match (&mut record.grant, record.by_total) {
            (Some(_), _) if is_buried => None,
            (Some(grant), _) => self.threat(block, grant)?,
            (None, Some((_, total))) if total < limits.fresh && risk_of(&verdict) > total => {
                verdict = self.verdict(block, total)?;
                Some(format!("The total acceptable loss sets its limit. {}", verdict.reason))
            }
            _ if !verdict.release => Some(verdict.reason.clone()),
            _ if before.retracted_at.is_some_and(|retracted| height <= retracted) => Some(
                "The risk has been above the limit since the last block, so it waits for the next."
                    .into(),
            ),
            _ => match before.ended_grant {
                Some(since) => self.loss(block, since, verdict.risk_limit)?,
                None => None,
            }
            .or_else(|| if is_counted { None } else { self.excess(block) }),
        };
        record.is_released = objection.is_none();
        if !record.is_released {
            record.by_total = None;
            record.ended_grant =
                record.grant.take().map(|grant| grant.height).or(before.ended_grant);
            record.retracted_at =
                if before.is_released { Some(height) } else { before.retracted_at };
        }
        let reason = objection.unwrap_or_else(|| match verdict.release {
            true => verdict.reason.clone(),
            false => "It was released, and nothing has been shown against it since.".into(),
        });
        Ok(Decision { verdict, reason, record })
    }

    /// Notes that a release at `limit` has been delivered.
    pub(crate) fn grant(&self, block: BlockRef, limit: Probability, record: &mut ReleaseRecord) {
        if record.is_released && record.grant.is_none() {
            let (terms, height) = (Terms::of(self.policy), self.view.chain.height());
            let limit = record.by_total.map_or(limit, |(_, total)| stricter(total, limit));
            record.grant = Some(Grant { block: block.id, limit, terms, height, rival_lead: 0 });
            record.ended_grant = None;
        }
    }

    /// Returns the new evidence that ends a release, if there is any. A slow block is none, and
    /// nor are reports that have stopped coming altogether.
    fn threat(&self, block: BlockRef, grant: &mut Grant) -> Result<Option<String>, Error> {
        let rival_lead = self.inputs(block)?.rival_lead;
        if rival_lead > grant.rival_lead || self.view.chain.height() < grant.height {
            let verdict = self.verdict(block, grant.limit)?;
            if !verdict.release {
                return Ok(Some(verdict.reason.clone()));
            }
            grant.rival_lead = rival_lead;
        }
        self.loss(block, grant.height, grant.limit)
    }

    /// Says so if enough hash power has left since the tip was at `height` to undo the payment.
    fn loss(
        &self,
        block: BlockRef,
        height: u64,
        limit: Probability,
    ) -> Result<Option<String>, Error> {
        let blocks = self.view.chain.height().saturating_sub(height).clamp(1, RECENT_BLOCKS);
        let measure = || self.view.loss_in_last(blocks, self.policy);
        let Loss { proven, likely, seconds } =
            *self.losses.borrow_mut().entry(blocks).or_insert_with(measure);
        let inputs = self.inputs(block)?;
        let is_threat = proven >= NOTABLE_LOSS
            && inputs.baseline.project(likely, seconds, inputs.effective_depth()) > limit.get();
        Ok(is_threat.then(|| {
            format!(
                "Its release is ended: at least {:.0}% of the hash power has since stopped building \
                 on it, which could undo it.",
                100.0 * proven
            )
        }))
    }

    /// Says so if a reorganisation from an earlier block would now cost too much.
    fn excess(&self, block: BlockRef) -> Option<String> {
        let exposure = self.exposure()?;
        let is_excessive = |earlier: &BlockRef| {
            let verdict = self.verdict(*earlier, self.policy.risk_limit);
            verdict.is_ok_and(|verdict| risk_of(&verdict) > exposure.limit(*earlier))
        };
        let earlier = exposure.before(block).find(is_excessive)?;
        Some(format!(
            "With the orders from block {} on, the expected loss is above the total acceptable loss.",
            earlier.height
        ))
    }

    fn exposure(&self) -> Option<&Exposure> {
        let total = self.total_acceptable_loss?;
        let all = self.also_at_stake.into_iter().chain([self.at_stake]);
        let worths = all.flat_map(|stakes| stakes.worths(self.view.chain));
        Some(self.exposure.get_or_init(|| Exposure::new(total, worths)))
    }

    fn verdict(&self, block: BlockRef, limit: Probability) -> Result<Rc<Verdict>, Error> {
        let draw = || self.view.judge(&*self.inputs(block)?, limit).map(Rc::new);
        self.verdicts
            .borrow_mut()
            .entry((block.id, limit.get().to_bits()))
            .or_insert_with(draw)
            .clone()
    }

    fn inputs(&self, block: BlockRef) -> Result<Rc<RiskInputs>, Error> {
        let judged = self.block_to_judge(block);
        let gather = || self.view.inputs(judged, self.policy).map(Rc::new);
        self.inputs.borrow_mut().entry(judged).or_insert_with(gather).clone()
    }

    /// Returns the payment's block or, if the kept headers do not hold its pre-window, the oldest
    /// block whose pre-window they do. Undoing the one means undoing the other too.
    fn block_to_judge(&self, block: BlockRef) -> BlockId {
        let (tree, pre_window) = (&self.view.chain.tree, self.policy.pre_window);
        let is_ancient =
            tree.first_height() > 0 && block.height <= tree.first_height() + pre_window as u64;
        tree.best().get(pre_window + 1).copied().filter(|_| is_ancient).unwrap_or(block.id)
    }
}

fn risk_of(verdict: &Verdict) -> Probability {
    verdict.risk.on(verdict.basis)
}
