//! Imports go down each crate's layers, and never round in a circle.

mod imports;

use self::imports::{Crate, Graph};

/// Layers from the top down. Each has parts, which are files or folders with a slash, and which
/// may not use each other. A file is in the longest part that fits it. Every file must be in one.
type Layers = &'static [&'static [&'static str]];

/// Each crate's source folder, its root file and its layers.
const CRATES: &[(&str, &str, Layers)] = &[
    (
        "crates/verifier/src",
        "lib.rs",
        &[
            &["lib.rs"],
            &["node/"],
            &["checks/"],
            &["report/"],
            &["chain/"],
            &["primitives/"],
            &["http/"],
            &["secret.rs", "supervisor.rs", "names.rs", "backoff.rs"],
            &["file.rs"],
            &["text.rs"],
        ],
    ),
    (
        "crates/agent/src",
        "lib.rs",
        &[
            &["lib.rs"],
            &["fuzzing.rs"],
            &["agent.rs"],
            &["ingest/", "publish/"],
            &["ingest/stratum/", "recorder.rs"],
            &["tracker.rs", "metrics.rs"],
            &["tracker/"],
            &["capture_metrics.rs", "config.rs", "share.rs", "warnings.rs"],
            &["metric_table.rs", "versioned.rs"],
        ],
    ),
    (
        "crates/subscriber/src",
        "lib.rs",
        &[
            &["lib.rs"],
            &["live/mod.rs"],
            &["live/subscriber.rs"],
            &["live/workers.rs"],
            &["live/api/", "live/sync/"],
            &["live/btcpay/"],
            &["live/http/", "live/notify/"],
            &["live/engine/"],
            &["live/store/", "live/backend/"],
            &["live/orders/"],
            &["live/release/", "live/transactions/", "live/alerts/"],
            &["live/reports/"],
            &["live/merged/"],
            &["live/chain/"],
            &["live/"],
            &["live/btcpay/settings.rs"],
            &["simulate/", "headers/", "stand_in/"],
            &["depths.rs"],
            &["evidence/"],
            &["verdict/", "blocks.rs", "pool_list.rs"],
            &["risk/"],
            &["estimate.rs"],
            &["window.rs", "safe_value.rs"],
            &["stats/", "channel.rs"],
            &["policy.rs", "error.rs"],
            &["units.rs"],
        ],
    ),
    (
        "src",
        "main.rs",
        &[
            &["main.rs"],
            &["cli.rs", "logging.rs"],
            &["commands/", "environment.rs"],
            &["options/", "config_file.rs"],
            &["report_file.rs", "paths.rs"],
            &["report_file/"],
            &["output/"],
        ],
    ),
];

/// Returns the depth of a file's layer, and its part.
fn place_of(file: &str, layers: Layers) -> Option<(usize, &'static str)> {
    let parts =
        (0..).zip(layers).flat_map(|(depth, parts)| parts.iter().map(move |part| (depth, *part)));
    parts.filter(|(_, part)| file.starts_with(part)).max_by_key(|(_, part)| part.len())
}

fn faults_in_layers(graph: &Graph, layers: Layers) -> Vec<String> {
    let mut faults = Vec::new();
    for (file, used) in graph {
        let Some(own) = place_of(file, layers) else {
            faults.push(format!("{file} is in no layer"));
            continue;
        };
        let is_not_below = |other: &&String| {
            place_of(other, layers).is_some_and(|theirs| theirs != own && theirs.0 <= own.0)
        };
        faults.extend(
            used.iter().filter(is_not_below).map(|other| format!("{file} may not use {other}")),
        );
    }
    faults
}

/// Returns a shortest way from `start` back to itself, through files that sort after it.
fn circle_from(graph: &Graph, start: &str) -> Option<String> {
    let mut ways = std::collections::VecDeque::from([vec![start]]);
    let mut seen = std::collections::HashSet::new();
    while let Some(way) = ways.pop_front() {
        for next in &graph[*way.last()?] {
            if next == start {
                return Some(format!("circle: {} -> {start}", way.join(" -> ")));
            }
            if next.as_str() > start && seen.insert(next) {
                ways.push_back([&way[..], &[next]].concat());
            }
        }
    }
    None
}

fn faults(root: &str, read: &dyn Fn(&str) -> Option<String>, layers: Layers) -> Vec<String> {
    let source = Crate::read(root, read);
    let uses = source.uses();
    let mut named = uses.clone();
    for (file, exported) in source.exports() {
        named.entry(file).or_default().extend(exported);
    }
    let mut faults = faults_in_layers(&named, layers);
    faults.extend(uses.keys().filter_map(|file| circle_from(&uses, file)));
    faults
}

#[test]
fn every_crate_keeps_to_its_layers_and_has_no_import_circle() {
    let in_crate = |(folder, root, layers): &(&str, &str, Layers)| {
        let read = |file: &str| std::fs::read_to_string(format!("{folder}/{file}")).ok();
        let faults = faults(root, &read, layers).into_iter();
        faults.map(|fault| format!("{folder}: {fault}")).collect::<Vec<_>>()
    };
    let faults: Vec<String> = CRATES.iter().flat_map(in_crate).collect();
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

/// Checks a small crate, with `code` added to one of its files.
fn faults_with(changed: &str, code: &str) -> Vec<String> {
    let read = |file: &str| {
        let source = match file {
            "lib.rs" => "mod top; mod left; mod right; pub use top::{Top, Made as Renamed};",
            "top.rs" => "pub struct Top; pub fn run() {} make! { Made, 32 }",
            "left/mod.rs" => "mod a; mod b; pub use a::A; pub use b::*;",
            "left/a.rs" => "pub struct A(super::B);",
            "left/b.rs" => "pub struct B;",
            "right.rs" => "pub struct Right;",
            "stray.rs" => "",
            _ => return None,
        };
        Some(format!("{source} {}", if file == changed { code } else { "" }))
    };
    faults("lib.rs", &read, &[&["lib.rs"], &["top.rs"], &["left/", "right.rs"]])
}

#[test]
fn a_use_of_a_higher_layer_is_found_however_it_is_written() {
    for code in [
        "use crate::top::Top;",
        "use crate::{Top as Other};",
        "use super::Renamed;",
        "pub use crate::Top;",
        "use crate::*; fn f(_: Option<Top>) {}",
        "use crate::top::{self}; fn f() { top::run() }",
        "fn f() { let _ = crate::Top; }",
        "fn f() { println!(\"{:?}\", (1, crate::top::run())); }",
        "mod inner { use super::super::Top; }",
    ] {
        assert_eq!(faults_with("right.rs", code), ["right.rs may not use top.rs"], "{code}");
    }
}

#[test]
fn neighbours_circles_and_files_without_a_layer_are_found() {
    for (file, code, fault) in [
        ("right.rs", "use crate::left::B;", "right.rs may not use left/b.rs"),
        ("left/b.rs", "use super::A;", "circle: left/a.rs -> left/b.rs -> left/a.rs"),
        ("lib.rs", "mod stray;", "stray.rs is in no layer"),
    ] {
        assert_eq!(faults_with(file, code), [fault]);
    }
}

#[test]
fn lower_layers_tests_and_comments_are_no_fault() {
    for (file, code) in [
        ("top.rs", "use crate::{left::A, right::Right};"),
        ("right.rs", "#[cfg(test)] mod tests { use crate::Top; }"),
        ("right.rs", "/// See [`crate::Top`].\nfn f() { println!(\"crate::Top\"); }"),
    ] {
        assert_eq!(faults_with(file, code), [""; 0], "{code}");
    }
}
