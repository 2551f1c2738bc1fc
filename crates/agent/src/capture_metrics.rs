//! What a capture sees and misses, for `/metrics`, `/health` and a dry run.

use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;
use serde::Serialize;
use strum::{IntoStaticStr, VariantArray};

use crate::metric_table::metrics;

/// Why a capture could not rebuild a share.
#[derive(Debug, Clone, Copy, PartialEq, Eq, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum Miss {
    JoinedLate,
    PacketLoss,
    Unreadable,
    NoRoom,
}

impl Miss {
    pub(crate) fn remedy(self) -> &'static str {
        match self {
            Self::JoinedLate => {
                "miners connected before the capture began; have them reconnect once, or wait \
                 until they do"
            }
            Self::PacketLoss => {
                "packets are missing; capture both directions, whole (tcpdump -s 0) and with a \
                 larger buffer (tcpdump -B, or net.core.rmem_max)"
            }
            Self::Unreadable => {
                "some connections are not plain Stratum V1; capture behind TLS termination, and \
                 send Stratum V2 shares to the share input"
            }
            Self::NoRoom => "there are too many connections; raise --capture-connections",
        }
    }
}

/// How a capture stands.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
pub struct Standing {
    /// The fraction of recent shares that were rebuilt, by number or by work, whichever is lower.
    /// There is none before the first share.
    pub coverage: Option<f64>,
    /// Whether reports are let out.
    pub reporting: bool,
    /// Whether the coverage is under the least that was asked for.
    #[serde(skip)]
    pub is_low: bool,
    /// What is wrong, and what to do about it.
    #[serde(skip)]
    pub problem: Option<String>,
}

metrics! {
    struct CaptureMetrics {
        packets: Counter = "Packets of the captured ports",
        packets_ignored: Counter = "Packets of other ports or protocols",
        packets_of_other_pools: Counter =
            "Packets left out because this machine is their client, and a public address their pool",
        packets_unreadable: Counter = "Broken or fragmented packets",
        packets_truncated: Counter = "Packets that were not kept whole",
        gaps: Counter = "Runs of bytes that the capture lost",
        connections_opened: Counter = "Connections seen from their start",
        connections_resumed: Counter = "Connections saved by an earlier run",
        connections_joined_late: Counter = "Connections that began before the capture",
        shares_before_job: Counter =
            "Shares that came after a restart and before their connection's next job",
        connections_unknown: Gauge = "Connections whose extranonce1 is not known",
        save_failing: Gauge = "1 while the sessions cannot be saved",
    }
    with {
        /// In the order of [`Miss::VARIANTS`].
        shares_missed: [Counter; Miss::VARIANTS.len()],
        /// It is `None` in an agent that does not capture.
        standing: Mutex<Option<Standing>>,
    }
}

impl CaptureMetrics {
    pub(crate) fn register(&self, registry: &mut Registry) {
        let registry = registry.sub_registry_with_prefix("capture");
        self.register_listed(registry);
        let missed = prometheus_client::metrics::family::Family::<_, Counter>::default();
        for (miss, counter) in Miss::VARIANTS.iter().zip(&self.shares_missed) {
            missed.get_or_create(&[("cause", <&str>::from(miss))]).inc_by(counter.get());
        }
        registry.register("shares_missed", "Shares that the capture could not rebuild", missed);

        let standing = self.standing.lock().clone().unwrap_or_default();
        let coverage = ConstGauge::new(standing.coverage.unwrap_or(0.0));
        let reporting = ConstGauge::new(i64::from(standing.reporting));
        registry.register("coverage_ratio", "The recent shares that were rebuilt", coverage);
        registry.register(
            "reporting",
            "1 once the coverage has been high enough to report",
            reporting,
        );
    }
}
