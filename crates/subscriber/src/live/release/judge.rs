//! Whether a confirmed payment is released: afresh, or because its release stands.

use std::cell::{OnceCell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;

use hashbeat_verifier::BlockId;

use super::budget::{Allotment, Budget};
use super::exposure::Exposure;
use super::grant::{ByCost, Grant, ReleaseRecord, Terms};
use super::limit::stricter;
use crate::live::chain::{BlockRef, ChainState, Problem};
use crate::live::reports::View;
use crate::verdict::{BURIED_DEPTH, Case, Suspension, Wait, recent_loss};
use crate::{Error, Policy, Probability, Rule, Verdict};

/// A release that was ended is given again only once a recent loss is this many times under the
/// limit, so that one near the limit does not end and give it by turns.
const AGAIN_MARGIN: f64 = 10.0;
const OVER_TOTAL: &str =
    "At its present risk, the total acceptable loss keeps the cost test from releasing it. ";

/// The orders that a reorganisation could undo.
pub(crate) trait Stakes {
    /// Returns the block of each confirmed payment, and the worth that undoing it would lose.
    fn worths(&self, chain: &ChainState) -> Vec<(BlockRef, f64)>;

    fn budget(&self, chain: &ChainState) -> Arc<Budget>;
}

/// The limits on one order's risk.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Limits {
    /// What was asked for it. A release that was given at this limit or a stricter one stands.
    pub(crate) own: Probability,
    /// What it is judged afresh at, which the payment's other orders may make stricter.
    pub(crate) fresh: Probability,
    /// Whether it may be released by cost instead.
    pub(crate) tests_cost: bool,
}

#[derive(Debug, Clone)]
pub(crate) struct Decision {
    /// The verdict on its block as of now, whether or not a release stands.
    pub(crate) verdict: Rc<Verdict>,
    pub(crate) reason: String,
    /// What to remember. It says whether the payment is released.
    pub(crate) record: ReleaseRecord,
    /// What is left until its release, if that is in sight.
    pub(crate) wait: Option<Wait>,
    /// If only the sums can keep the cost test from releasing it, the record to base that on.
    pub(crate) offer: Option<ReleaseRecord>,
    /// For how many seconds more its block may lose a race, if only that suspends the cost test.
    pub(crate) race: Option<f64>,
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
    pub(super) at_stake: &'a dyn Stakes,
    /// An order that is only asked about, and counts in the total as if it were made.
    pub(crate) also_at_stake: Option<&'a dyn Stakes>,
    /// Summing the orders is costly, and only a payment that is not released yet needs it.
    exposure: OnceCell<Exposure>,
    /// The cost test's sums, which are as costly.
    pub(super) budget: OnceCell<Arc<Budget>>,
    pub(super) allotment: OnceCell<Allotment>,
    pub(super) granted_height: OnceCell<Option<u64>>,
    /// By block, rule and the attacker's bits.
    cases: Cache<(BlockId, Rule, u64), Rc<Case>>,
    verdicts: Cache<(BlockId, u64), Rc<Verdict>>,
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
            budget: OnceCell::new(),
            allotment: OnceCell::new(),
            granted_height: OnceCell::new(),
            cases: Cache::default(),
            verdicts: Cache::default(),
        }
    }

    pub(crate) fn is_buried(&self, block: BlockRef) -> bool {
        block.height + BURIED_DEPTH <= self.settled_height + 1
    }

    /// Decides by the risk test, or by a release that stands.
    pub(crate) fn decide(
        &self,
        block: BlockRef,
        before: ReleaseRecord,
        limits: Limits,
    ) -> Result<Decision, Error> {
        let (height, is_buried) = (self.view.chain.height(), self.is_buried(block));
        let applies = |grant: &Grant| {
            let is_enough = || grant.limit <= limits.own && grant.terms.satisfy(self.policy);
            grant.block == block.id && (is_buried || before.by_cost.is_some() || is_enough())
        };
        let grant = before.grant.filter(applies);
        let mut record = ReleaseRecord { grant, by_cost: grant.and(before.by_cost), ..before };
        let is_counted =
            before.is_released && before.by_total.is_some_and(|(id, _)| id == block.id);
        if grant.is_none() && !is_counted {
            record.by_total = self.exposure().map(|all| (block.id, all.limit(block)));
        }
        let total = record.by_total.map(|(_, total)| total).filter(|_| grant.is_none());
        let by_total = match total.filter(|total| *total < limits.fresh) {
            Some(total) if !self.case(block)?.releases(total)? => Some(total),
            _ => None,
        };
        let verdict = self.verdict(block, by_total.unwrap_or(limits.fresh))?;
        let is_retracted = before.retracted_at.is_some_and(|retracted| height <= retracted);
        let excess = || if is_counted { None } else { self.excess(block) };
        let margin = Probability::saturating(limits.fresh.get() / AGAIN_MARGIN);
        let mut objection = match &mut record.grant {
            Some(_) if is_buried => None,
            Some(grant) => self.threat(block, grant, record.by_cost)?,
            _ if by_total.is_some() => {
                Some(format!("The total acceptable loss sets its limit. {}", verdict.reason))
            }
            _ if !verdict.release => Some(verdict.reason.clone()),
            _ if is_retracted => Some(
                "The risk has been above the limit since the last block, so it waits for the next."
                    .into(),
            ),
            _ if before.was_ended && self.case(block)?.threats(margin).next().is_some() => Some(
                "Its release was ended, and hash power that could undo it is still away.".into(),
            ),
            _ => excess(),
        };
        let (mut offer, mut race) = (None, None);
        let tests_cost = limits.tests_cost && grant.is_none() && !is_retracted;
        if let Some(reason) = objection.as_mut().filter(|_| tests_cost) {
            let case = self.case(block)?;
            let is_over_total =
                || total.is_some_and(|it| case.risk() > it.get()) || excess().is_some();
            match case.cost.suspension {
                None | Some(Suspension::Race(_)) if is_over_total() => {
                    reason.insert_str(0, OVER_TOTAL)
                }
                None => offer = Some(record),
                Some(cause) => {
                    race = if let Suspension::Race(seconds) = cause { Some(seconds) } else { None };
                    reason.insert_str(0, &format!("The cost test is suspended: {cause}. "));
                }
            }
        }
        record.is_released = objection.is_none();
        if !record.is_released {
            record.was_ended |= grant.is_some();
            (record.grant, record.by_total, record.by_cost) = (None, None, None);
            record.retracted_at =
                if before.is_released { Some(height) } else { before.retracted_at };
        }
        let reason = objection.unwrap_or_else(|| match (record.by_cost, verdict.release) {
            (Some(by_cost), _) => by_cost.reason(),
            (None, true) => verdict.reason.clone(),
            (None, false) => "It was released, and nothing has been shown against it since.".into(),
        });
        let wait = verdict.expected_depth.zip(verdict.expected_wait_seconds);
        let wait = wait.filter(|_| !verdict.release);
        let wait = wait.map(|(depth, seconds)| Wait { blocks: depth - verdict.depth, seconds });
        Ok(Decision { verdict, reason, record, wait, offer, race })
    }

    /// Notes that a release at `limit` has been delivered.
    pub(crate) fn grant(&self, block: BlockRef, limit: Probability, record: &mut ReleaseRecord) {
        if record.is_released && record.grant.is_none() {
            let (terms, height) = (Terms::of(self.policy), self.view.chain.height());
            let limit = record.by_total.map_or(limit, |(_, total)| stricter(total, limit));
            let rival_lead = self.case(block).map_or(0, |case| case.rival_lead);
            record.grant = Some(Grant { block: block.id, limit, terms, height, rival_lead });
            record.was_ended = false;
        }
    }

    /// Returns the new evidence that ends a release, if there is any. Only a rival or a shorter chain
    /// ends one that is `by_cost`, and only if both tests then fail.
    pub(super) fn threat(
        &self,
        block: BlockRef,
        grant: &mut Grant,
        by_cost: Option<ByCost>,
    ) -> Result<Option<String>, Error> {
        let case = self.case_under(block, &grant.terms.kept_under(self.policy))?;
        let rival_lead = case.rival_lead;
        let is_covered = |it: ByCost| self.blocks_to_cover(block, it.sum.into()) == Some(0);
        if rival_lead > grant.rival_lead || self.view.chain.height() < grant.height {
            if case.is_threatened_by_rivals(grant.limit) && !by_cost.is_some_and(is_covered) {
                return Ok(Some(self.verdict(block, grant.limit)?.reason.clone()));
            }
            grant.rival_lead = rival_lead;
        }
        let loss = case.proven_threat(grant.limit).filter(|_| by_cost.is_none());
        Ok(loss.map(|loss| format!("Its release is ended: {}.", recent_loss(loss))))
    }

    /// Says so if a reorganisation from an earlier block would now cost too much.
    fn excess(&self, block: BlockRef) -> Option<String> {
        let exposure = self.exposure()?;
        let is_excessive = |earlier: &BlockRef| {
            let limit = exposure.limit(*earlier).get();
            self.case(*earlier).is_ok_and(|case| case.risk() > limit)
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

    pub(super) fn verdict(
        &self,
        block: BlockRef,
        limit: Probability,
    ) -> Result<Rc<Verdict>, Error> {
        let draw = || Verdict::of(&*self.case(block)?, limit).map(Rc::new);
        self.verdicts
            .borrow_mut()
            .entry((block.id, limit.get().to_bits()))
            .or_insert_with(draw)
            .clone()
    }

    pub(super) fn case(&self, block: BlockRef) -> Result<Rc<Case>, Error> {
        self.case_under(block, self.policy)
    }

    /// The `policy` may differ from the judge's in its rule and its attacker.
    fn case_under(&self, block: BlockRef, policy: &Policy) -> Result<Rc<Case>, Error> {
        let judged = self.block_to_judge(block);
        let gather = || self.view.case(judged, None, policy).map(Rc::new);
        let key = (judged, policy.rule, policy.attacker.get().to_bits());
        self.cases.borrow_mut().entry(key).or_insert_with(gather).clone()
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
