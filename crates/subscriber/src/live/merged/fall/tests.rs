use std::collections::HashMap;
use std::time::Duration;

use super::*;

const MINUTE: Duration = Duration::from_secs(60);

#[test]
fn a_pool_that_leaves_is_named_and_one_that_changes_its_address_raises_nothing() {
    let miner = |index: u8| MinerAddress::from_bytes([index; 20]);
    let now = UnixTime::from_secs(15 * 1000);
    let shares = |later: Option<u8>| -> Vec<Sighting> {
        let one = |index: u64| {
            let own = (index % 3) as u8;
            let own = if own == 0 && index > 900 { later? } else { own };
            Some(Sighting { time: UnixTime::from_secs(15 * index), miner: miner(own), work: 1e20 })
        };
        (0..1000).filter_map(one).collect()
    };
    assert_eq!(find_drop(&shares(Some(0)), now), None);
    assert_eq!(find_drop(&shares(Some(7)), now), None);
    let fall = find_drop(&shares(None), now).unwrap();
    assert!(fall.miner == Some(miner(0)) && (fall.part - 0.33).abs() < 0.02, "{fall:?}");
    // Half an hour is too little to learn from.
    assert_eq!(find_drop(&shares(None)[780..], now), None);
}

/// Returns the shares of the log's clean hours, each with when a node that follows Rootstock has
/// it: a block on arrival, and an uncle with the block that lists it.
fn january_2025() -> Vec<(UnixTime, Sighting)> {
    let shared = std::env::var("HASHBEAT_SHARED").unwrap();
    let path = format!("{shared}/data/merged/rootstock/mainnet-arrivals-7133021-7136737.csv");
    let text = std::fs::read_to_string(path).unwrap();
    let rows: Vec<Vec<&str>> = text.lines().skip(1).map(|line| line.split(',').collect()).collect();
    let arrival = |row: &[&str]| UnixTime::from_millis(row[0].parse().unwrap());
    let blocks = rows.iter().filter(|row| row[5] == "main");
    let arrivals: HashMap<&str, UnixTime> = blocks.map(|row| (row[1], arrival(row))).collect();
    // Between the node's first two silences.
    let clean = UnixTime::from_secs(1_736_924_900)..UnixTime::from_secs(1_736_984_318);
    let read = |row: &Vec<&str>| {
        let known = *arrivals.get(if row[5] == "main" { row[1] } else { row[6] })?;
        let time = UnixTime::from_secs(row[2].parse().unwrap());
        let share =
            Sighting { time, miner: row[4].parse().unwrap(), work: row[3].parse().unwrap() };
        (clean.contains(&time) && clean.contains(&known)).then_some((known, share))
    };
    rows.iter().filter_map(read).collect()
}

#[test]
#[ignore = "needs HASHBEAT_SHARED"]
fn antpool_is_missed_within_half_an_hour_and_the_untouched_log_is_quiet() {
    let log = january_2025();
    let (start, end) = (log[0].0, log.iter().map(|(known, _)| *known).max().unwrap());
    assert!(log.len() > 3500 && end.since(start) > 985 * MINUTE);
    let fires = |now: UnixTime, is_kept: &dyn Fn(&Sighting) -> bool| {
        let known = log.iter().filter(|(known, share)| *known <= now && is_kept(share));
        find_drop(&known.map(|(_, share)| *share).collect::<Vec<_>>(), now).is_some()
    };
    let every = |step: Duration, from: UnixTime, to: UnixTime| {
        std::iter::successors(Some(from), move |time| Some(*time + step))
            .take_while(move |time| *time <= to)
    };
    let untouched: Vec<bool> =
        every(MINUTE / 12, start, end).map(|now| fires(now, &|_| true)).collect();
    let false_alarms = untouched.windows(2).filter(|pair| *pair == [false, true]).count();
    println!("false alarms: {false_alarms}");
    assert!(false_alarms <= 1);

    // The three busiest addresses are AntPool's, ViaBTC's and F2Pool's.
    let mut counts: BTreeMap<MinerAddress, usize> = BTreeMap::new();
    for (_, share) in &log {
        *counts.entry(share.miner).or_default() += 1;
    }
    let mut busiest = Vec::from_iter(counts.keys().copied());
    busiest.sort_by_key(|miner| std::cmp::Reverse(counts[miner]));
    assert!(busiest[0].to_string().starts_with("4e5dabc2"));
    for (rank, pool) in busiest.into_iter().take(3).enumerate() {
        let waits = every(5 * MINUTE, start + 60 * MINUTE, end - 30 * MINUTE).map(|left| {
            let is_kept = |share: &Sighting| share.miner != pool || share.time < left;
            every(MINUTE, left, left + 30 * MINUTE).position(|now| fires(now, &is_kept))
        });
        let mut waits: Vec<usize> = waits.map(|wait| wait.unwrap_or(usize::MAX)).collect();
        waits.sort_unstable();
        let found = waits.iter().filter(|wait| **wait <= 30).count();
        let (trials, median) = (waits.len(), waits[waits.len() / 2]);
        println!("{pool}: missed within 30 min in {found} of {trials}; median {median} min");
        assert!(rank > 0 || 10 * found >= 9 * trials);
    }
}
