//! The agent's Prometheus metrics.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

use crate::capture_metrics::CaptureMetrics;
use crate::warnings::Warnings;

#[derive(Debug, Default)]
pub(crate) struct Metrics {
    pub(crate) shares: Counter,
    pub(crate) shares_unknown_job: Counter,
    pub(crate) shares_above_target: Counter,
    pub(crate) lines_unparsed: Counter,
    pub(crate) reconnects: Counter,
    pub(crate) connections_failed: Counter,
    pub(crate) connections_without_room: Counter,
    pub(crate) reports_signed: Counter,
    pub(crate) reports_sent: Counter,
    pub(crate) connections: Gauge,
    pub(crate) reports_held: Gauge,
    pub(crate) reports_unsent: Gauge,
    pub(crate) peers: Gauge,
    pub(crate) disk_failing: Gauge,
    pub(crate) pool_down: Gauge,
    pub(crate) wrong_network: Gauge,
    pub(crate) warnings: Warnings,
    pub(crate) capture: CaptureMetrics,
}

impl Metrics {
    pub(crate) fn registry(&self) -> Registry {
        let mut registry = Registry::with_prefix("hashbeat_agent");
        for (name, help, counter) in [
            ("shares", "Shares rebuilt or fed", &self.shares),
            (
                "shares_unknown_job",
                "Submits for a job that the agent never saw",
                &self.shares_unknown_job,
            ),
            (
                "shares_above_target",
                "Submits whose hash missed the share target",
                &self.shares_above_target,
            ),
            ("lines_unparsed", "Lines passed on without being understood", &self.lines_unparsed),
            (
                "reconnects",
                "client.reconnect messages, which may take miners out of the agent's sight",
                &self.reconnects,
            ),
            (
                "connections_failed",
                "Miners dropped for a bad PROXY header or an unreachable pool",
                &self.connections_failed,
            ),
            (
                "connections_without_room",
                "Miners that pass through without a commitment",
                &self.connections_without_room,
            ),
            ("reports_signed", "Reports signed and stored", &self.reports_signed),
            ("reports_sent", "Reports queued for at least one peer", &self.reports_sent),
        ] {
            registry.register(name, help, counter.clone());
        }
        for warning in self.warnings.all() {
            let help = format!("Times that {}", warning.message);
            registry.register(warning.metric, help, warning.count.clone());
        }
        for (name, help, gauge) in [
            ("connections", "Connected miners", &self.connections),
            ("reports_held", "Reports that wait for a block to become public", &self.reports_held),
            ("reports_unsent", "Reports that wait for a peer", &self.reports_unsent),
            ("peers", "Connected peers that take reports", &self.peers),
            ("disk_failing", "1 while reports cannot be written", &self.disk_failing),
            ("pool_down", "Upstreams whose last connection failed", &self.pool_down),
            ("wrong_network", "1 while the jobs cannot be the network's", &self.wrong_network),
        ] {
            registry.register(name, help, gauge.clone());
        }
        self.capture.register(&mut registry);
        registry
    }
}
