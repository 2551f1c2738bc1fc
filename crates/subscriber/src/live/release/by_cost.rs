//! Which orders the cost test releases.

use bitcoin::Amount;

use super::budget::{Budget, Claim, Stake};
use super::judge::Judge;
use crate::live::chain::BlockRef;
use crate::verdict::Wait;

/// Why the cost test does not release an order yet.
#[derive(Debug, Clone)]
pub(crate) struct Shortfall {
    pub(crate) reason: String,
    /// How many more blocks it needs, if any will do.
    pub(crate) blocks: Option<u32>,
}

impl Judge<'_> {
    /// Tells whether an order fits beside those that are released, and the smaller ones that wait.
    pub(crate) fn admit(&self, claim: &Claim) -> Result<(), Shortfall> {
        let Some(newest) = claim.newest_unreleased() else { return Ok(()) };
        // Judging every waiting order is costly, and only one that fits by itself needs it.
        self.check(self.released(), Some(claim), newest)?;
        self.check(self.allotted(), Some(claim), newest)
    }

    /// Tells whether all that is released from a block on still passes the cost test.
    pub(super) fn is_covered(&self, block: BlockRef) -> bool {
        self.check(self.released(), None, block.height).is_ok()
    }

    /// Returns the wait for some more blocks on top of one, at the present hash power.
    pub(crate) fn wait_for(&self, block: BlockRef, blocks: u32) -> Option<Wait> {
        self.case(block).ok()?.wait_for(blocks)
    }

    /// Says what a release by cost in a block rests on.
    pub(crate) fn reason_by_cost(&self, block: BlockRef) -> String {
        let attacker = self.case(block).map_or(self.policy.attacker, |case| case.attacker);
        format!(
            "The cost test has released it: an attack on it would lose money for a miner with \
             {attacker} of the hash power. One who accepts that loss is not ruled out."
        )
    }

    fn released(&self) -> &Budget {
        self.released.get_or_init(|| {
            let mut budget = Budget::default();
            self.at_stake.released(self.view.chain).into_iter().for_each(|it| budget.count(it));
            budget
        })
    }

    /// Returns the released orders with those that become so now, of which the smallest go first.
    fn allotted(&self) -> &Budget {
        self.allotted.get_or_init(|| {
            let (mut budget, mut claims) = (self.released().clone(), self.at_stake.claims(self));
            claims.sort_by_cached_key(|it| {
                (it.newest_unreleased().is_some(), it.sat(), it.order.clone())
            });
            for claim in claims {
                let fits = |newest| self.check(&budget, Some(&claim), newest).is_ok();
                if claim.newest_unreleased().is_none_or(fits) {
                    budget.count(claim);
                }
            }
            budget
        })
    }

    /// Returns the height of the newest block with a release by risk that stands, at the policy's
    /// limit or a stricter one.
    fn granted_height(&self) -> Option<u64> {
        *self.granted_height.get_or_init(|| {
            let grant = |stake: &Stake| {
                let grant = stake.release.grant.filter(|_| stake.release.by_cost.is_none())?;
                let applies = grant.block == stake.block.id && grant.terms.satisfy(self.policy);
                (applies && grant.limit <= self.policy.risk_limit).then_some((stake.block, grant))
            };
            let granted = self.released().stakes().filter_map(grant);
            let (block, mut grant) =
                granted.max_by_key(|(block, grant)| (block.height, grant.height))?;
            (self.threat(block, &mut grant, false) == Ok(None)).then_some(block.height)
        })
    }

    /// Checks the sum from each block on, from the height `newest` down. Undoing a block undoes the
    /// later ones, so the first that the risk test covers ends the search.
    fn check(&self, budget: &Budget, claim: Option<&Claim>, newest: u64) -> Result<(), Shortfall> {
        let (limit, mut found) = (self.policy.risk_limit, None::<Shortfall>);
        for (block, sat) in budget.sums_with(claim).filter(|(block, _)| block.height <= newest) {
            let is_own = block.height == newest;
            let case = self.case(block).map_err(|error| Shortfall {
                reason: format!("The cost test cannot judge block {}: {error}.", block.height),
                blocks: None,
            })?;
            let reward = self.view.chain.tree.params.subsidy(block.height).to_sat() as f64;
            let by_cost = case.cost.blocks_to_cover(sat as f64 / reward);
            if by_cost == Some(0) {
                continue;
            }
            let verdict = self.verdict(block, limit).ok();
            let is_safe = verdict.as_ref().is_some_and(|verdict| verdict.release);
            let is_settled = self.is_buried(block) || self.granted_height() >= Some(block.height);
            // An order's own block is left to the risk test, lest a large one be released by cost.
            let fits_alone = claim.is_none_or(|claim| {
                case.cost.blocks_to_cover(claim.sat() as f64 / reward) == Some(0)
            });
            if (is_safe || is_settled) && (!is_own || fits_alone) {
                break;
            }
            let by_risk = verdict.and_then(|it| Some(it.expected_depth? - it.depth));
            let blocks = by_cost.into_iter().chain(by_risk).min();
            let reason = || {
                let safe =
                    Amount::from_sat((case.cost.safe_value().unwrap_or(0.0) * reward) as u64);
                let sum = match u64::try_from(sat) {
                    Ok(sat) if sat < Stake::UNLIMITED => Amount::from_sat(sat).to_string(),
                    _ => "an unknown amount".into(),
                };
                match claim.is_some_and(|claim| is_own && claim.sat() == sat) {
                    true => format!("The cost test covers {safe} so far, and it is worth {sum}."),
                    false => format!(
                        "The cost test covers {safe} from block {} on, and with it the orders there \
                         come to {sum}.",
                        block.height
                    ),
                }
            };
            let found = found.get_or_insert_with(|| Shortfall { reason: reason(), blocks });
            found.blocks = found.blocks.zip(blocks).map(|(one, other)| one.max(other));
        }
        found.map_or(Ok(()), Err)
    }
}
