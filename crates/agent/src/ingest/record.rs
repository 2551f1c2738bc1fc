//! Hands what a Stratum connection said to the recorder and the metrics.

use super::stratum::{Event, LineError, Rebuilt};
use crate::recorder::Recorder;
use crate::tracker::{Found, Standing};

pub(crate) fn event(recorder: &Recorder, event: &Event) {
    let metrics = &recorder.metrics;
    match event {
        Event::Share(rebuilt) => share(recorder, rebuilt, true),
        Event::Missed { cause, request } => {
            let counter = match cause {
                LineError::Unparsed => &metrics.lines_unparsed,
                LineError::NoExtranonce | LineError::UnknownJob => &metrics.shares_unknown_job,
                LineError::AboveTarget => &metrics.shares_above_target,
            };
            counter.inc();
            metrics.warnings.miss_share(request.0);
        }
        Event::Refused(request) => metrics.warnings.forgive_share(request.0),
        Event::Job { parent, previous, target } => recorder.see_job(*parent, *previous, *target),
        Event::Settings => {}
        Event::Reconnect => _ = metrics.reconnects.inc(),
        Event::Unparsed => _ = metrics.lines_unparsed.inc(),
    }
}

/// Records a share. `could_renew` is false if its miner cannot be given the current link yet.
pub(crate) fn share(recorder: &Recorder, share: &Rebuilt, could_renew: bool) {
    recorder.record(Found {
        header: &share.header,
        target: Some(share.target),
        proof: Some(&|| share.proof()),
        standing: if share.is_stale { Standing::Stale } else { Standing::Current },
        could_renew,
    });
}
