//! What a new payment can expect, so that an alert says that payments are held only if they are.

use std::cell::OnceCell;

use crate::Policy;
use crate::live::reports::View;
use crate::verdict::{BURIED_DEPTH, Case, RECENT_BLOCKS};

/// The verdict on a payment that has the usual six confirmations. It is drawn only if it is needed.
pub(super) struct Outlook<'a> {
    view: View<'a>,
    policy: &'a Policy,
    pub(super) is_relay: bool,
    case: OnceCell<Option<Case>>,
}

impl<'a> Outlook<'a> {
    /// A relay judges no payments.
    pub(super) fn new(view: View<'a>, policy: &'a Policy, is_relay: bool) -> Self {
        Self { view, policy, is_relay, case: if is_relay { None.into() } else { OnceCell::new() } }
    }

    pub(super) fn case(&self) -> Option<&Case> {
        self.case.get_or_init(|| recent_case(self.view, self.policy)).as_ref()
    }

    /// Tells whether that payment would wait over twice as long as usual for the risk test.
    pub(super) fn is_held(&self) -> bool {
        self.case().is_some_and(|case| {
            let (limit, spacing) = (self.policy.risk_limit, case.baseline.block_seconds());
            let is_enough = |depth: &u32| {
                let seconds = f64::from(*depth) * spacing;
                case.baseline.project(case.attacker.get(), seconds, *depth, case.attacker)
                    <= limit.get()
            };
            let usual = (RECENT_BLOCKS as u32..BURIED_DEPTH as u32).find(is_enough).unwrap_or(0);
            let longest = (2.0 * f64::from(usual) - RECENT_BLOCKS as f64) * spacing;
            case.releases(limit) != Ok(true)
                && case.expected_wait(limit).is_none_or(|wait| wait.seconds > longest)
        })
    }

    /// Returns a sentence on what becomes of payments `until` something happens, after a space.
    pub(super) fn effect(&self, until: &str) -> String {
        match self.case() {
            None => String::new(),
            Some(case) if self.is_held() => {
                let which = match case.cost.releases(0.0) {
                    true => "Payments that are too large for the cost test",
                    false => "Payments",
                };
                format!(" {which} are held until {until}, or enough blocks prove the work.")
            }
            Some(_) => " Payments may wait longer.".into(),
        }
    }
}

pub(super) fn recent_case(view: View<'_>, policy: &Policy) -> Option<Case> {
    let block = *view.chain.tree.best().iter().nth_back(RECENT_BLOCKS - 1)?;
    view.case(block, None, policy).ok()
}
