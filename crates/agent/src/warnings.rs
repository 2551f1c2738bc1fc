//! Mistakes in a pool's set-up that cost it nothing, but spoil its reports or keep its miners out.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use hashbeat_verifier::{Network, Report, Target};
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;

/// How long a warning stays in the health route.
const MEMORY: Duration = Duration::from_secs(600);
/// How long the pool gets to refuse a share that could not be rebuilt.
const TIME_TO_REFUSE: Duration = Duration::from_secs(5);
const MAX_UNANSWERED: usize = 1024;

pub(crate) const WRONG_NETWORK: &str = "the pool's jobs are too easy to be Bitcoin's, so peers \
                                        will refuse these reports; check --network";

/// Stratum does not name its network, but a test chain's jobs are easier than Bitcoin allows.
pub(crate) fn is_on_wrong_network(report: &Report) -> bool {
    let easiest = Target::from_bits(0x1d00_ffff);
    report.network.name() == Network::BITCOIN.name()
        && report.header().is_some_and(|header| Some(header.target()) > easiest)
}

/// Why peers do not count the agent's reports.
#[derive(Debug, Clone, Copy, PartialEq, Eq, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum Unheard {
    Clock,
    PeerClock,
    Network,
    NoAllowance,
    Other,
}

impl Unheard {
    pub(crate) fn message(self) -> &'static str {
        match self {
            Self::Clock => {
                "this machine's clock is minutes or more from its peers', so they refuse the \
                 reports or their times; set the clock, as by NTP"
            }
            Self::PeerClock => {
                "a peer's clock is minutes or more from this machine's, which agrees with the \
                 shares or with another peer; check that peer's clock first"
            }
            Self::Network => {
                "peers refuse the reports, because they are on another network or do not have the \
                 block that the pool mines on; check --network, and that both nodes are synced"
            }
            Self::NoAllowance => {
                "peers refuse the reports, because the key has no allowance yet; a new weak share \
                 earns one, or a peer can put the key in its pool list"
            }
            Self::Other => "peers refuse the reports; a relay gives the reason at /v1/keys/KEY",
        }
    }
}

#[derive(Debug)]
pub(crate) struct Warning {
    pub(crate) metric: &'static str,
    pub(crate) message: &'static str,
    pub(crate) count: Counter,
    last: Mutex<Option<Instant>>,
}

impl Warning {
    fn new(metric: &'static str, message: &'static str) -> Self {
        Self { metric, message, count: Counter::default(), last: Mutex::default() }
    }

    /// Counts it. It never waits: [`Warning::is_recent`] is what leads to the log.
    pub(crate) fn raise(&self) {
        self.count.inc();
        *self.last.lock() = Some(Instant::now());
    }

    pub(crate) fn is_recent(&self) -> bool {
        self.last.lock().is_some_and(|last| last.elapsed() < MEMORY)
    }
}

#[derive(Debug)]
pub(crate) struct Warnings {
    pub(crate) shares_too_hard: Warning,
    pub(crate) uncommitted: Warning,
    pub(crate) no_proxy_header: Warning,
    pub(crate) no_job: Warning,
    pub(crate) relay_full: Warning,
    pub(crate) reports_lost: Warning,
    pub(crate) stream_shared: Warning,
    pub(crate) shares_too_old: Warning,
    shares_missed: Warning,
    /// The requests whose shares could not be rebuilt, and which the pool may yet refuse.
    unanswered: Mutex<VecDeque<(u64, Instant)>>,
}

impl Warnings {
    pub(crate) fn all(&self) -> [&Warning; 9] {
        [
            &self.shares_too_hard,
            &self.uncommitted,
            &self.no_proxy_header,
            &self.no_job,
            &self.relay_full,
            &self.reports_lost,
            &self.stream_shared,
            &self.shares_too_old,
            &self.shares_missed,
        ]
    }

    /// Returns what the health route should say.
    pub(crate) fn problems(&self) -> impl Iterator<Item = &'static str> {
        let is_missing = !self.unanswered.lock().is_empty();
        let applies = move |warning: &&Warning| {
            warning.is_recent() || (is_missing && warning.metric == self.shares_missed.metric)
        };
        self.all().into_iter().filter(applies).map(|warning| warning.message)
    }

    /// Notes that the share of a request could not be rebuilt.
    pub(crate) fn miss_share(&self, request: u64) {
        let mut unanswered = self.unanswered.lock();
        unanswered.push_back((request, Instant::now()));
        if unanswered.len() > MAX_UNANSWERED && unanswered.pop_front().is_some() {
            self.shares_missed.raise();
        }
    }

    /// Notes that the pool refused a request. If that was such a share, nothing was lost.
    pub(crate) fn forgive_share(&self, request: u64) {
        let mut unanswered = self.unanswered.lock();
        if let Some(place) = unanswered.iter().position(|(own, _)| *own == request) {
            unanswered.remove(place);
        }
    }

    /// Counts the missed shares that the pool has not refused in time.
    pub(crate) fn settle_shares(&self) {
        let mut unanswered = self.unanswered.lock();
        while unanswered.pop_front_if(|(_, since)| since.elapsed() > TIME_TO_REFUSE).is_some() {
            self.shares_missed.raise();
        }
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
                "an interval had shares, and none held its commitment; behind the relay, miners \
                 must take up each new job, and their extranonce2 must have 8 bytes; otherwise the \
                 pool must put the answer of /v1/commitment in its coinbase",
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
            relay_full: Warning::new(
                "connections_turned_away",
                "the relay is full, and hung up on a miner so that it goes to its backup pool; \
                 raise --max-connections or the open-file limit",
            ),
            reports_lost: Warning::new(
                "reports_lost",
                "a report was dropped unsent, because too many waited for a peer or for the disk",
            ),
            stream_shared: Warning::new(
                "stream_shared",
                "another live agent reports under this key and stream; give each its own --stream",
            ),
            shares_too_old: Warning::new(
                "shares_too_old",
                "a captured share was left out, because it is older than the stream's last report; \
                 read each saved capture once, and the oldest first",
            ),
            shares_missed: Warning::new(
                "shares_missed",
                "a share that the pool did not refuse could not be rebuilt, so reports leave it \
                 out; the metrics give the cause",
            ),
            unanswered: Mutex::default(),
        }
    }
}
