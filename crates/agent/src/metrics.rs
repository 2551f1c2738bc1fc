//! The agent's Prometheus metrics.

use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;
use strum::VariantArray;

use crate::capture_metrics::CaptureMetrics;
use crate::metric_table::metrics;
use crate::warnings::{Unheard, Warnings};

metrics! {
    struct Metrics {
        shares: Counter = "Shares rebuilt or fed",
        shares_unknown_job: Counter = "Submits for a job that the agent never saw",
        shares_above_target: Counter = "Submits whose hash missed the share target",
        lines_unparsed: Counter = "Lines passed on without being understood",
        reconnects: Counter =
            "client.reconnect messages, which may take miners out of the agent's sight",
        connections_failed: Counter =
            "Miners dropped for a bad PROXY header or an unreachable pool",
        connections_without_room: Counter = "Miners that pass through without a commitment",
        reports_signed: Counter = "Reports signed",
        reports_sent: Counter = "Reports queued for at least one peer",
        connections: Gauge = "Connected miners",
        reports_held: Gauge = "Reports that wait for a block to become public",
        reports_unsent: Gauge = "Reports that wait for a peer",
        peers: Gauge = "Connected peers that take reports",
        disk_failing: Gauge = "1 while reports cannot be written",
        log_failing: Gauge = "1 while the report log cannot be written",
        heard: Gauge = "1 while peers say that they accept the reports",
        pool_down: Gauge = "Upstreams whose last connection failed",
        wrong_network: Gauge = "1 while the jobs cannot be the network's",
    }
    with {
        warnings: Warnings,
        capture: CaptureMetrics,
        unheard: Mutex<Option<Unheard>>,
        /// What could not be started, in a relay that went on without it.
        start_problems: Mutex<Vec<&'static str>>,
    }
}

impl Metrics {
    pub(crate) fn registry(&self) -> Registry {
        let mut registry = Registry::with_prefix("hashbeat_agent");
        self.register_listed(&mut registry);
        for warning in self.warnings.all() {
            let help = format!("Times that {}", warning.message);
            registry.register(warning.metric, help, warning.count.clone());
        }
        let (unheard, now) = (Family::<[(&str, &str); 1], Gauge>::default(), *self.unheard.lock());
        for cause in Unheard::VARIANTS {
            unheard.get_or_create(&[("cause", cause.into())]).set((now == Some(*cause)).into());
        }
        registry.register("unheard", "1 while peers do not count the reports, by cause", unheard);
        self.capture.register(&mut registry);
        registry
    }
}
