//! The answer of a `/metrics` route, in the format that its client reads.

use std::collections::HashSet;

use axum::http::HeaderMap;
use axum::http::header::{ACCEPT, CONTENT_TYPE};
use axum::response::{IntoResponse, Response};

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
const PROMETHEUS: &str = "text/plain; version=0.0.4; charset=utf-8";

/// Sends OpenMetrics text to a client that asks for it, as Prometheus does. Any other gets
/// Prometheus's older format, which is the one that `promtool check metrics` reads.
pub fn metrics_response(request: &HeaderMap, open_metrics: String) -> Response {
    let mut accepted = request.get_all(ACCEPT).iter().filter_map(|types| types.to_str().ok());
    match accepted.any(|types| types.contains("application/openmetrics-text")) {
        true => ([(CONTENT_TYPE, OPEN_METRICS)], open_metrics).into_response(),
        false => ([(CONTENT_TYPE, PROMETHEUS)], to_older_format(&open_metrics)).into_response(),
    }
}

/// The samples are the same. A counter's comments name it with its `_total`, and there is no end.
fn to_older_format(text: &str) -> String {
    let counters: HashSet<&str> = text
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE ")?.strip_suffix(" counter"))
        .collect();
    let convert = |line: &str| match line.splitn(4, ' ').collect::<Vec<_>>()[..] {
        ["#", "EOF"] | ["#", "UNIT", ..] => String::new(),
        ["#", kind, name, rest] if counters.contains(name) => {
            format!("# {kind} {name}_total {rest}\n")
        }
        _ => format!("{line}\n"),
    };
    text.lines().map(convert).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_a_counters_comments_change() {
        let gauge = "# HELP b Some b.\n# TYPE b gauge\nb 1\n";
        assert_eq!(
            super::to_older_format(&format!(
                "# HELP a Some a.\n# TYPE a counter\na_total 0\n{gauge}# EOF\n"
            )),
            format!("# HELP a_total Some a.\n# TYPE a_total counter\na_total 0\n{gauge}")
        );
    }
}
