//! Recorded headers of the public networks, from the folder that `HASHBEAT_SHARED` names.

use bitcoin::Network;
use bitcoin::params::Params;
use hashbeat_verifier::UnixTime;

use crate::live::backend::p2p::header_rules::{Checked, RawHeader, bits_of};
use crate::live::backend::p2p::params::{NetworkParams, work_of};

fn folder() -> String {
    format!("{}/data/bitcoin", std::env::var("HASHBEAT_SHARED").unwrap())
}

#[test]
#[ignore = "needs HASHBEAT_SHARED"]
fn every_real_run_of_headers_passes() {
    let (mut runs, mut passed) = (0, 0);
    for entry in std::fs::read_dir(folder()).unwrap().map(Result::unwrap) {
        let name = entry.file_name().into_string().unwrap();
        let Some(stem) = name.strip_suffix(".bin").filter(|stem| !stem.starts_with("block-"))
        else {
            continue;
        };
        let [network, first, last] = stem.split('-').collect::<Vec<_>>()[..] else {
            panic!("{name}")
        };
        let params = Params::new(match network {
            "mainnet" => Network::Bitcoin,
            "testnet3" => Network::Testnet,
            other => other.parse().unwrap(),
        });
        let bytes = std::fs::read(entry.path()).unwrap();
        let headers: &[RawHeader] = bytes.as_chunks().0;
        let first: u32 = first.parse().unwrap();
        let easiest = params.max_attainable_target.to_compact_lossy();
        let (mut tip, rest) = match first {
            0 | 1 => (Checked::genesis(&params), &headers[1 - first as usize..]),
            _ => {
                let usual = headers.iter().find(|header| bits_of(header) != easiest).unwrap();
                (Checked::trusted(headers[0], first).in_period_of(usual), &headers[1..])
            }
        };
        for header in rest {
            // The first retarget of a run that begins inside a period needs a header before it.
            let height = tip.height + 1;
            if first > 1 && height.is_multiple_of(2016) && height - first < 2016 {
                let next = Checked::trusted(*header, height);
                assert_eq!(next.parent(), tip.id);
                tip = next;
                continue;
            }
            let child = tip.child(header, &params, UnixTime::now());
            tip = child.unwrap_or_else(|fault| panic!("{name} at {height}: {fault}"));
            passed += 1;
        }
        assert_eq!(tip.height.to_string(), last);
        runs += 1;
    }
    println!("{passed} headers passed, in {runs} runs");
    assert!(runs >= 10 && passed > 135_000, "{runs} runs, {passed} headers");
}

#[test]
#[ignore = "needs HASHBEAT_SHARED"]
fn every_real_retarget_passes_and_the_work_stays_below_the_minimum() {
    let text = std::fs::read_to_string(format!("{}/mainnet-retarget-boundaries.csv", folder()));
    let row = |line: &str| -> (u32, RawHeader) {
        let (height, header) = line.split_once(',').unwrap();
        (height.parse().unwrap(), hex::decode(header).unwrap().try_into().unwrap())
    };
    let rows: Vec<_> = text.unwrap().lines().skip(1).map(row).collect();
    let params = NetworkParams::of(Network::Bitcoin);
    let mut work = work_of(0);
    for period in rows.windows(3).step_by(2) {
        let [(_, first), (height, last), (_, next)] = period else { unreachable!() };
        let last = Checked::trusted(*last, *height).in_period_of(first);
        let child = last.child(next, &params.consensus, UnixTime::now());
        assert_eq!(child.err(), None, "after {height}");
        work = (0..2016).fold(work, |sum, _| sum + last.own_work);
    }
    assert_eq!(rows.len(), 2 * 413 + 1);
    // The minimum is the work at about block 912,683, and these end at 832,607.
    assert!(work < params.minimum_work && work + work + work > params.minimum_work);
}
