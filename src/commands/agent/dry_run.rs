//! `hashbeat agent --dry-run`.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use hashbeat_agent::CaptureConfig;
use hashbeat_agent::{Counts, DryRun, Rehearsal};
use hashbeat_verifier::{Header, Lowest, Network, Report};
use serde_json::{Value, json};

use crate::commands::daemon;
use crate::output::{self, Output, counted};

/// Reads the capture to its end, or until Ctrl-C, and prints the result.
pub(super) fn run(
    config: CaptureConfig,
    network: Network,
    interval: Duration,
    output: Output,
) -> Result<()> {
    let dry_run = Arc::new(DryRun::new(config, network, interval).map_err(daemon::flatten)?);
    daemon::run(|stop| async move {
        let reader = Arc::clone(&dry_run);
        let read = tokio::select! {
            read = tokio::task::spawn_blocking(move || reader.read()) => read?,
            () = stop => Ok(()),
        };
        let found = dry_run.finish();
        if read.is_ok() || found.counts.packets > 0 {
            output.result(&document(&found, network), text(&found, network))?;
        }
        read.map_err(daemon::flatten)
    })
}

fn problems(found: &Rehearsal) -> impl Iterator<Item = &str> {
    found.standing.problem.as_deref().into_iter().chain(found.warnings.iter().map(String::as_str))
}

fn in_hex(header: &Header) -> String {
    hex::encode(header.as_bytes())
}

fn document(found: &Rehearsal, network: Network) -> Value {
    let report = |report: &Report| {
        json!({
            "start_ms": report.interval.start.to_millis(),
            "end_ms": report.interval.end.to_millis(),
            "parent": report.parent,
            "header": report.header().map(in_hex),
            "share_target": match report.lowest {
                Lowest::Above(target) => Some(target),
                Lowest::Share(..) => None,
            },
            "weak_shares": report.weak_shares.iter().map(in_hex).collect::<Vec<_>>(),
        })
    };
    json!({
        "network": network,
        "counts": found.counts,
        "coverage": found.standing.coverage,
        "reporting": found.standing.reporting,
        "problems": problems(found).collect::<Vec<_>>(),
        "reports": found.reports.iter().map(report).collect::<Vec<_>>(),
        "reports_left_out": found.reports_left_out,
    })
}

fn text(found: &Rehearsal, network: Network) -> String {
    let mut lines = vec!["Understood".to_owned()];
    lines.extend(understood(&found.counts));
    let coverage = found.standing.coverage.map(|ratio| format!("{:.1}%", 100.0 * ratio));
    lines.push(format!("  Coverage     {}", coverage.as_deref().unwrap_or("unknown")));
    lines.extend(problems(found).map(|problem| format!("  Problem      {problem}")));
    lines.push(match found.reports.len() + found.reports_left_out {
        0 => "\nNothing would be published.".into(),
        count => format!(
            "\n{} would be published on {network}. Each also has your public key, its stream,\n\
             its number, its link to the one before and a signature, and nothing else.",
            counted(count, "report")
        ),
    });
    lines.extend(found.reports.iter().flat_map(published));
    if found.reports_left_out > 0 {
        lines.push(format!("\nThe last {} are not shown.", found.reports_left_out));
    }
    lines.join("\n")
}

fn understood(counts: &Counts) -> [String; 4] {
    let row = |title: &str, parts: &[(u64, String)]| {
        let shown = parts.iter().filter(|(count, _)| *count > 0).map(|(_, text)| text.as_str());
        let text = shown.collect::<Vec<_>>().join(", ");
        format!("  {title:<12} {}", if text.is_empty() { "none" } else { &text })
    };
    let part = |count: u64, what: &str| (count, format!("{count} {what}"));
    let things = |count: u64, noun: &str, what: &str| (count, counted(count, noun) + what);
    let missed = |cause: &str| counts.shares_missed.get(cause).copied().unwrap_or(0);
    let packets = [
        part(counts.packets, "of the pool's ports"),
        part(counts.packets_ignored, "of other traffic"),
    ];
    let connections = [
        part(counts.connections_opened, "seen from the start"),
        part(counts.connections_joined_late, "joined late"),
    ];
    let shares = [
        part(counts.shares, "rebuilt"),
        part(missed("joined_late"), "on connections joined late"),
        part(missed("packet_loss"), "lost with packets"),
        part(missed("unreadable"), "not in Stratum V1"),
        part(missed("no_room"), "over the limit of connections"),
        part(counts.shares_unknown_job, "for unknown jobs"),
        part(counts.shares_above_target, "short of the difficulty"),
    ];
    let faults = [
        things(counts.gaps, "gap", ""),
        things(counts.packets_truncated, "packet", " cut short"),
        things(counts.packets_unreadable, "packet", " unreadable"),
        things(counts.lines_unparsed, "line", " not understood"),
    ];
    [
        row("Packets", &packets),
        row("Connections", &connections),
        row("Shares", &shares),
        row("Faults", &faults),
    ]
}

fn published(report: &Report) -> Vec<String> {
    let start = jiff::Timestamp::from_second(report.interval.start.to_secs() as i64);
    let start = start.map_or_else(|_| "an unknown time".into(), |start| start.to_string());
    let length = output::duration(report.interval.duration().as_secs_f64());
    let mut lines = vec![format!("\n{length} from {start}, on block {}", report.parent)];
    let shown = |name: &str, header: &Header| {
        let note = if header.is_block() { " (a block: it waits until it is public)" } else { "" };
        format!("  {name:<7} {}{note}", in_hex(header))
    };
    lines.push(match &report.lowest {
        Lowest::Share(header, _) => shown("lowest", header),
        Lowest::Above(target) => format!("  no share under {target}"),
    });
    lines.extend(report.weak_shares.iter().map(|header| shown("weak", header)));
    lines
}
