//! Alerts, and when each is announced.

mod conditions;
mod merged;
mod outlook;
mod signs;

use std::time::{Duration, Instant};

pub(crate) use self::conditions::conditions;
use super::event::Alert;

const MAX_ALERTS: usize = 100;
/// An alert is announced once it has lasted this long, so that a block being validated raises none.
const DELAY: Duration = Duration::from_secs(2);

#[derive(Debug)]
struct Raised {
    alert: Alert,
    since: Instant,
    is_announced: bool,
}

/// The alerts that apply.
#[derive(Debug, Default)]
pub(crate) struct Board(Vec<Raised>);

impl Board {
    pub(crate) fn iter(&self) -> impl Iterator<Item = &Alert> {
        self.0.iter().map(|raised| &raised.alert)
    }

    /// Replaces them with the `current` ones, and returns those that are now to be announced.
    pub(crate) fn update(
        &mut self,
        current: impl Iterator<Item = Alert>,
        now: Instant,
    ) -> Vec<Alert> {
        let mut ended = std::mem::take(&mut self.0);
        let mut news = Vec::new();
        for alert in current.take(MAX_ALERTS) {
            let is_same =
                |old: &Raised| old.alert.kind == alert.kind && old.alert.subject == alert.subject;
            let mut raised = match ended.iter().position(is_same) {
                Some(index) => Raised { alert, ..ended.remove(index) },
                None => Raised { alert, since: now, is_announced: false },
            };
            if !raised.is_announced && now - raised.since >= DELAY {
                raised.is_announced = true;
                tracing::warn!("{}", raised.alert.message);
                news.push(raised.alert.clone());
            }
            self.0.push(raised);
        }
        for Raised { alert, .. } in ended.iter().filter(|old| old.is_announced) {
            tracing::info!("this no longer holds: {}", alert.message);
        }
        news
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::live::event::AlertKind;

    #[test]
    fn an_alert_is_announced_once_after_it_has_lasted_and_again_if_it_returns() {
        let start = Instant::now();
        let mut board = Board::default();
        let mut announced = |second: u64, applies: bool| {
            let alert =
                applies.then(|| Alert::new(AlertKind::Node, "", format!("For {second} s.")));
            board.update(alert.into_iter(), start + Duration::from_secs(second)).len()
        };
        let timeline =
            [(0, true), (1, true), (2, true), (3, true), (4, false), (5, true), (7, true)];
        assert_eq!(
            timeline.map(|(second, applies)| announced(second, applies)),
            [0, 0, 1, 0, 0, 0, 1]
        );
    }
}
