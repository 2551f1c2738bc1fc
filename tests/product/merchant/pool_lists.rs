//! A pool that changes its key, as a merchant sees it.

use hashbeat_subscriber::PoolList;
use serde_json::{Value, json};

use super::Market;
use crate::support::chain::{Pool, network, paying};
use crate::support::process::{Process, free_port, hashbeat};

fn list(seeds: &[u32]) -> Value {
    let keys: Vec<_> = seeds.iter().map(|seed| Pool::new(*seed).key.pool_key()).collect();
    json!([{ "name": "Pool", "tags": ["/pool/"], "keys": keys }])
}

fn parsed(list: &Value) -> PoolList {
    let mut pools = PoolList::default();
    pools.add_json(&list.to_string(), network()).unwrap();
    pools
}

#[test]
fn a_new_key_counts_once_until_it_is_listed_and_then_joins_the_old_one_as_after_a_restart() {
    let mut market = Market::new(0, 20, |config| config.pools = parsed(&list(&[1])));
    for height in 0..20 {
        let mut coinbase = paying(0, &[(1, 50 + height)]);
        coinbase.input[0] =
            bitcoin::TxIn { script_sig: b"/pool/".to_vec().into(), ..Default::default() };
        market.coinbase = Some(coinbase);
        let key = usize::from(height >= 10);
        market.mine_round([[64, 0], [0, 64]][key], key, &[]);
    }
    let rates = |market: &Market| -> Vec<(String, f64)> {
        let pools = market.node().with_evidence(|all| all.pools_at(20, 20, &Default::default()));
        let rate = |pool: hashbeat_subscriber::PoolEstimate| {
            (pool.name, pool.estimate.hash_rate.to_hashes_per_second())
        };
        pools.unwrap().into_iter().map(rate).collect()
    };
    // One hash in 256 is a block, and one comes every 600 s.
    let is_whole = |rates: &[(String, f64)]| {
        (rates.iter().map(|(_, rate)| rate).sum::<f64>() * 600.0 / 256.0 - 1.0).abs() < 0.1
    };
    let meanwhile = rates(&market);
    assert!(meanwhile.len() == 2 && is_whole(&meanwhile), "{meanwhile:?}");

    market.config.pools = parsed(&list(&[1, 2]));
    market.node().set_pools(market.config.pools.clone()).unwrap();
    let listed = rates(&market);
    assert!(listed.len() == 1 && listed[0].0 == "Pool" && is_whole(&listed), "{listed:?}");
    market.restart();
    assert_eq!(rates(&market), listed);
}

#[test]
fn a_list_is_read_again_when_it_changes_and_a_broken_one_is_passed_over() {
    let folder = tempfile::tempdir().unwrap();
    let write = |text: &str| {
        hashbeat_verifier::file::replace(&folder.path().join("list"), text.as_bytes()).unwrap()
    };
    write(&list(&[1]).to_string());
    let mut command = hashbeat(&format!(
        "subscribe --data-dir data --network regtest --http 127.0.0.1:0 --pool-list list \
         --bitcoin-peer 127.0.0.1:{}",
        free_port()
    ));
    let node = Process::start(command.current_dir(&folder));
    node.word_after("serving HTTP on ");
    write("[{");
    node.word_after("the earlier lists stay in force");
    assert!(!node.log().contains("read the pool lists again"));
    write(&list(&[1, 2]).to_string());
    node.word_after("read the pool lists again");
}
