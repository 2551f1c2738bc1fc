//! What a capture sees and misses, for `/metrics`, `/health` and a dry run.

use std::sync::atomic::AtomicU64;

use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;
use serde::Serialize;
use strum::{IntoStaticStr, VariantArray};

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

#[derive(Debug, Default)]
pub(crate) struct CaptureMetrics {
    pub(crate) packets: Counter,
    pub(crate) packets_ignored: Counter,
    pub(crate) packets_unreadable: Counter,
    pub(crate) packets_truncated: Counter,
    pub(crate) gaps: Counter,
    pub(crate) connections_opened: Counter,
    pub(crate) connections_resumed: Counter,
    pub(crate) connections_joined_late: Counter,
    pub(crate) shares_before_job: Counter,
    /// In the order of [`Miss::VARIANTS`].
    pub(crate) shares_missed: [Counter; Miss::VARIANTS.len()],
    pub(crate) connections_unknown: Gauge,
    pub(crate) save_failing: Gauge,
    /// It is `None` in an agent that does not capture.
    pub(crate) standing: Mutex<Option<Standing>>,
}

impl CaptureMetrics {
    pub(crate) fn register(&self, registry: &mut Registry) {
        let registry = registry.sub_registry_with_prefix("capture");
        for (name, help, counter) in [
            ("packets", "Packets of the captured ports", &self.packets),
            ("packets_ignored", "Packets of other ports or protocols", &self.packets_ignored),
            ("packets_unreadable", "Broken or fragmented packets", &self.packets_unreadable),
            ("packets_truncated", "Packets that were not kept whole", &self.packets_truncated),
            ("gaps", "Runs of bytes that the capture lost", &self.gaps),
            ("connections_opened", "Connections seen from their start", &self.connections_opened),
            (
                "connections_resumed",
                "Connections saved by an earlier run",
                &self.connections_resumed,
            ),
            (
                "connections_joined_late",
                "Connections that began before the capture",
                &self.connections_joined_late,
            ),
            (
                "shares_before_job",
                "Shares that came after a restart and before their connection's next job",
                &self.shares_before_job,
            ),
        ] {
            registry.register(name, help, counter.clone());
        }
        let missed = prometheus_client::metrics::family::Family::<_, Counter>::default();
        for (miss, counter) in Miss::VARIANTS.iter().zip(&self.shares_missed) {
            missed.get_or_create(&[("cause", <&str>::from(miss))]).inc_by(counter.get());
        }
        registry.register("shares_missed", "Shares that the capture could not rebuild", missed);

        let standing = self.standing.lock().clone().unwrap_or_default();
        let (coverage, reporting) = (Gauge::<f64, AtomicU64>::default(), Gauge::default());
        coverage.set(standing.coverage.unwrap_or(0.0));
        reporting.set(i64::from(standing.reporting));
        registry.register("coverage_ratio", "The recent shares that were rebuilt", coverage);
        for (name, help, gauge) in [
            ("reporting", "1 once the coverage has been high enough to report", &reporting),
            (
                "connections_unknown",
                "Connections whose extranonce1 is not known",
                &self.connections_unknown,
            ),
            ("save_failing", "1 while the sessions cannot be saved", &self.save_failing),
        ] {
            registry.register(name, help, gauge.clone());
        }
    }
}
