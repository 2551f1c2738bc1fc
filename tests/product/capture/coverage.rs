//! Coverage where miners differ in size.

use hashbeat_agent::Rehearsal;

use super::dry_run;
use super::traffic::Traffic;
use crate::support::packets::Format;

/// Returns the traffic of a farm that joined late and has one share of `factor` times the usual
/// difficulty, and of a small miner that then fills two rounds and more. The farm comes first.
fn farm_and_small_miner(factor: f64) -> (Traffic, [usize; 2]) {
    let mut traffic = Traffic::default();
    let farm = traffic.join();
    traffic.take();
    traffic.scale_difficulty(farm, factor);
    traffic.share(farm);
    let small = traffic.join();
    traffic.mine(&[small], 250);
    (traffic, [farm, small])
}

fn judge(traffic: &Traffic) -> Rehearsal {
    let dry_run = dry_run(|config| config.min_coverage = 0.9);
    dry_run.read_from(&Format::USUAL.write(&traffic.packets)[..]).unwrap();
    dry_run.finish()
}

#[test]
fn one_large_farm_out_of_sight_holds_the_reports_until_it_has_gone() {
    let (mut traffic, [farm, small]) = farm_and_small_miner(1000.0);
    let found = judge(&traffic);
    assert_eq!((found.counts.shares, found.counts.shares_missed["joined_late"]), (250, 1));
    assert!(found.reports.is_empty());
    let problem = found.standing.problem.unwrap();
    assert!(problem.contains("% of the hash power, and reports start at 90%: miners"), "{problem}");
    assert!(found.standing.coverage < Some(0.1), "{:?}", found.standing.coverage);

    traffic.leave(farm);
    traffic.mine(&[small], 110);
    let found = judge(&traffic);
    assert!(!found.reports.is_empty());
    assert_eq!(found.standing.coverage, Some(1.0));
}

#[test]
fn a_miner_of_the_usual_size_out_of_sight_does_not() {
    let found = judge(&farm_and_small_miner(1.0).0);
    assert!(!found.reports.is_empty() && found.standing.problem.is_none());
}

#[test]
fn each_share_of_a_large_miner_counts_by_its_difficulty() {
    let mut traffic = Traffic::default();
    let farm = traffic.join();
    traffic.take();
    traffic.scale_difficulty(farm, 10.0);
    let small = traffic.join();
    traffic.mine(&[farm], 2);
    traffic.mine(&[small], 30);
    let coverage = judge(&traffic).standing.coverage.unwrap();
    assert!((coverage - 30.0 / (30.0 + 2.0 * 10.0)).abs() < 1e-6, "{coverage}");
}
