//! What a new payment can expect, so that an alert says that payments are held only if they are.

use std::cell::OnceCell;

use crate::Policy;
use crate::live::reports::View;
use crate::verdict::{Case, RECENT_BLOCKS};

/// The verdict on a payment that has the usual six confirmations. It is drawn only if it is needed.
pub(super) struct Outlook<'a> {
    view: View<'a>,
    policy: &'a Policy,
    case: OnceCell<Option<Case>>,
}

impl<'a> Outlook<'a> {
    /// A relay judges no payments.
    pub(super) fn new(view: View<'a>, policy: &'a Policy, is_relay: bool) -> Self {
        Self { view, policy, case: if is_relay { None.into() } else { OnceCell::new() } }
    }

    pub(super) fn case(&self) -> Option<&Case> {
        self.case.get_or_init(|| recent_case(self.view, self.policy)).as_ref()
    }

    /// Tells whether that payment would still be waiting after as long again.
    pub(super) fn is_held(&self) -> bool {
        self.case().is_some_and(|case| {
            let limit = self.policy.risk_limit;
            let as_long = RECENT_BLOCKS as f64 * case.baseline.block_seconds();
            case.releases(limit) != Ok(true)
                && case.expected_wait(limit).is_none_or(|wait| wait > as_long)
        })
    }

    /// Returns a sentence on what becomes of payments `until` something happens, after a space.
    pub(super) fn effect(&self, until: &str) -> String {
        match self.case() {
            None => String::new(),
            Some(_) if self.is_held() => {
                format!(" Payments are held until {until}, or enough blocks prove the work.")
            }
            Some(_) => " Payments may wait longer.".into(),
        }
    }
}

pub(super) fn recent_case(view: View<'_>, policy: &Policy) -> Option<Case> {
    let block = *view.chain.tree.best().iter().nth_back(RECENT_BLOCKS - 1)?;
    view.case(block, None, policy).ok()
}
