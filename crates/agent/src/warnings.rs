//! Mistakes in a pool's set-up that cost it nothing, but spoil its reports or keep its miners out.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use hashbeat_verifier::UnixTime;
use prometheus_client::metrics::counter::Counter;

/// How long a warning stays in the health route.
const MEMORY: Duration = Duration::from_secs(600);

#[derive(Debug)]
pub(crate) struct Warning {
    pub(crate) metric: &'static str,
    pub(crate) message: &'static str,
    pub(crate) count: Counter,
    last_ms: AtomicU64,
}

impl Warning {
    fn new(metric: &'static str, message: &'static str) -> Self {
        Self { metric, message, count: Counter::default(), last_ms: AtomicU64::new(0) }
    }

    /// Counts it. It never waits: [`Warning::is_recent`] is what leads to the log.
    pub(crate) fn raise(&self) {
        self.count.inc();
        self.last_ms.store(UnixTime::now().to_millis(), Ordering::Relaxed);
    }

    pub(crate) fn is_recent(&self, now: UnixTime) -> bool {
        now.since(UnixTime::from_millis(self.last_ms.load(Ordering::Relaxed))) < MEMORY
    }
}

#[derive(Debug)]
pub(crate) struct Warnings {
    pub(crate) shares_too_hard: Warning,
    pub(crate) uncommitted: Warning,
    pub(crate) no_proxy_header: Warning,
    pub(crate) no_job: Warning,
}

impl Warnings {
    pub(crate) fn all(&self) -> [&Warning; 4] {
        [&self.shares_too_hard, &self.uncommitted, &self.no_proxy_header, &self.no_job]
    }
}

impl Default for Warnings {
    fn default() -> Self {
        Self {
            shares_too_hard: Warning::new(
                "shares_too_hard",
                "the share difficulty is above that of a weak share, so merchants see hidden \
                 shares; lower it, or on a private chain the weak factor in --network",
            ),
            uncommitted: Warning::new(
                "reports_uncommitted",
                "an interval had shares, and none held its commitment; miners must take up each \
                 new job, and their extranonce2 must have 8 bytes",
            ),
            no_proxy_header: Warning::new(
                "connections_without_proxy_header",
                "a connection did not begin with a PROXY header; check --proxy-in",
            ),
            no_job: Warning::new(
                "connections_without_job",
                "a miner left before the pool gave any job; check --stratum-upstream, --proxy-in \
                 and --proxy-out",
            ),
        }
    }
}
