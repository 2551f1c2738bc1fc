//! Which orders the cost test releases.

use std::collections::{HashMap, HashSet};
use std::ops::RangeInclusive;

use bitcoin::Amount;

use super::budget::{Allotment, Budget, Claim, Stake, Sums};
use super::grant::ByCost;
use super::judge::Judge;
use crate::live::chain::BlockRef;
use crate::verdict::Wait;

/// The heights from the oldest to the newest of a claim's stakes that need the cost test.
type Heights = RangeInclusive<u64>;

impl Judge<'_> {
    /// Returns the release by cost of each stake that `is_open`, if the order fits beside those that are
    /// released and the smaller ones that wait.
    pub(crate) fn admit(
        &self,
        claim: &Claim,
        is_open: impl Fn(&Stake) -> bool,
    ) -> Option<Vec<(Stake, ByCost)>> {
        let (budget, own) = (self.budget(), heights(claim, &is_open)?);
        // Going through all that wait is costly, and only an order that fits by itself needs it.
        if !self.fits(&budget.sums_with(claim, false), &own) {
            return None;
        }
        let Allotment { sums, admitted } = self.allotment();
        let counted =
            admitted.get(&claim.order).map_or(budget.released_for(&claim.order), Vec::as_slice);
        let mut sums = sums.clone();
        sums.replace(counted, &claim.stakes);
        let release = |stake: &Stake| {
            let (_, sum) = sums.onwards().find(|(block, _)| block.height == stake.block.height)?;
            let attacker = self.case(stake.block).ok()?.cost.attacker()?;
            Some((*stake, ByCost { sat: stake.sat, sum: sum.try_into().ok()?, attacker }))
        };
        self.fits(&sums, &own)
            .then(|| claim.stakes.iter().filter(|it| is_open(it)).map(release).collect())?
    }

    /// Says what keeps an order from fitting behind the smaller ones, if anything does, and how long
    /// that will probably last.
    pub(crate) fn shortfall(
        &self,
        claim: &Claim,
        is_open: impl Fn(&Stake) -> bool,
    ) -> Option<(String, Option<Wait>)> {
        let (sums, own) = (self.budget().sums_with(claim, true), heights(claim, is_open)?);
        let blocks_left = |(block, sat): (BlockRef, u128)| {
            let verdict = self.verdict(block, self.policy.risk_limit).ok();
            let by_risk = verdict.and_then(|it| Some(it.expected_depth? - it.depth));
            (self.blocks_to_cover(block, sat).into_iter().chain(by_risk).min(), block, sat)
        };
        let excesses = self.excesses(&sums, &own).map(blocks_left);
        let (blocks, block, sat) =
            excesses.max_by_key(|(blocks, block, _)| (blocks.unwrap_or(u32::MAX), block.height))?;
        let case = self.case(block).ok()?;
        let safe = Amount::from_sat((case.cost.safe_value()? * self.reward(block)) as u64);
        let sum = match u64::try_from(sat) {
            Ok(sat) if sat < Stake::UNLIMITED => Amount::from_sat(sat).to_string(),
            _ => "an unknown amount".into(),
        };
        let reason = match claim.sat() == sat {
            true => format!("The cost test covers {safe} so far, and it is worth {sum}."),
            false => format!(
                "The cost test covers {safe} from block {} on, and with it the orders there come to \
                 {sum}.",
                block.height
            ),
        };
        Some((reason, blocks.and_then(|blocks| case.wait_for(blocks))))
    }

    /// Returns how many more blocks make so many satoshis safe from a block on, if any do.
    pub(super) fn blocks_to_cover(&self, block: BlockRef, sat: u128) -> Option<u32> {
        self.case(block).ok()?.cost.blocks_to_cover(sat as f64 / self.reward(block))
    }

    fn reward(&self, block: BlockRef) -> f64 {
        self.view.chain.tree.params.subsidy(block.height).to_sat() as f64
    }

    fn budget(&self) -> &Budget {
        self.budget.get_or_init(|| self.at_stake.budget(self.view.chain))
    }

    fn allotment(&self) -> &Allotment {
        self.allotment.get_or_init(|| {
            let budget = self.budget();
            let mut all = Allotment { sums: budget.sums.clone(), admitted: HashMap::new() };
            // Where one order in a single block does not fit, no larger one does.
            let mut full = HashSet::new();
            for claim in &budget.waiting {
                let only_block = Some(claim.stakes[0].block.id).filter(|_| claim.stakes.len() == 1);
                let earlier = budget.released_for(&claim.order);
                if only_block.is_some_and(|block| full.contains(&block)) && earlier.is_empty() {
                    continue;
                }
                let is_open = |stake: &Stake| !self.passes_risk_test(stake.block);
                let is_suspended =
                    |stake: &Stake| !self.case(stake.block).is_ok_and(|it| it.cost.releases(0.0));
                all.sums.replace(earlier, &claim.stakes);
                if !claim.stakes.iter().any(|stake| is_open(stake) && is_suspended(stake))
                    && heights(claim, is_open).is_none_or(|own| self.fits(&all.sums, &own))
                {
                    all.admitted.insert(claim.order.clone(), claim.stakes.clone());
                } else {
                    all.sums.replace(&claim.stakes, earlier);
                    full.extend(only_block);
                }
            }
            all
        })
    }

    fn passes_risk_test(&self, block: BlockRef) -> bool {
        self.verdict(block, self.policy.risk_limit).is_ok_and(|verdict| verdict.release)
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
            let granted = self.budget().released().filter_map(grant);
            let (block, mut grant) =
                granted.max_by_key(|(block, grant)| (block.height, grant.height))?;
            (self.threat(block, &mut grant, None) == Ok(None)).then_some(block.height)
        })
    }

    fn fits(&self, sums: &Sums, own: &Heights) -> bool {
        self.excesses(sums, own).next().is_none()
    }

    /// Returns each block from which on too much is at stake, newest first, with its sum.
    ///
    /// An order's `own` blocks are always checked. Undoing a block undoes the later ones, so the first
    /// earlier block that is buried, or that the risk test covers, ends the search.
    fn excesses(&self, sums: &Sums, own: &Heights) -> impl Iterator<Item = (BlockRef, u128)> {
        let is_settled = |block: BlockRef| {
            self.is_buried(block)
                || self.granted_height() >= Some(block.height)
                || self.passes_risk_test(block)
        };
        (sums.onwards().filter(|(block, _)| block.height <= *own.end()))
            .filter(|(block, sat)| self.blocks_to_cover(*block, *sat) != Some(0))
            .take_while(move |(block, _)| own.contains(&block.height) || !is_settled(*block))
    }
}

fn heights(claim: &Claim, is_open: impl Fn(&Stake) -> bool) -> Option<Heights> {
    let mut open =
        claim.stakes.iter().filter(|stake| is_open(stake)).map(|stake| stake.block.height);
    let oldest = open.next()?;
    Some(oldest..=open.next_back().unwrap_or(oldest))
}
