//! Real headers, coinbases and shares, from the folder that `HASHBEAT_SHARED` names.

use std::io::Write;

use hashbeat_subscriber::{Estimator, Evidence, PoolList, headers};
use hashbeat_verifier::*;
use rayon::prelude::*;
use serde_json::{Value, json};

use crate::support::chain::Pool;
use crate::support::process::{assert_fails, hashbeat, json_of};
use crate::support::stratum::Session;
use crate::support::{shared, shared_json};

fn bytes(value: &Value) -> Vec<u8> {
    hex::decode(value.as_str().unwrap()).unwrap()
}

fn csv_rows(path: &str) -> Vec<Vec<String>> {
    let text = std::fs::read_to_string(shared(path)).unwrap();
    text.lines().skip(1).map(|line| line.split(',').map(str::to_owned).collect()).collect()
}

fn on_file(arguments: &str, path: &str) -> std::process::Command {
    let mut command = hashbeat(arguments);
    command.arg("--headers").arg(shared(path)).current_dir(shared("data"));
    command
}

#[test]
#[ignore = "needs HASHBEAT_SHARED"]
fn estimates_match_the_reference_windows() {
    let vectors = shared_json("vectors/statistics.json");
    assert_eq!(vectors["header_windows"].as_array().unwrap().len(), 6);
    for (window, method) in vectors["header_windows"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|window| [(window, "work"), (window, "moments")])
    {
        let arguments = format!("estimate --window {} --method {method}", window["blocks"]);
        let found = json_of(&mut on_file(&arguments, window["file"].as_str().unwrap()));
        let ratio = found["hash_rate"].as_f64().unwrap() / window[method].as_f64().unwrap();
        assert!(
            (ratio - 1.0).abs() < 1e-8 && found["seconds"].as_f64() == window["seconds"].as_f64(),
            "{window}: {found}"
        );
    }
}

#[test]
#[ignore = "needs HASHBEAT_SHARED"]
fn all_real_coinbases_are_proven_and_none_when_altered() {
    let blocks = shared_json("data/bitcoin/coinbase-proofs.json");
    let mut pools = PoolList::default();
    pools.add_file(&shared("data/pools/mempool-pools-v2.json"), Network::BITCOIN).unwrap();
    assert_eq!(blocks.as_array().unwrap().len(), 68);
    for block in blocks.as_array().unwrap() {
        let header = Chain::Bitcoin.read(&bytes(&block["header"])).unwrap();
        let branch = block["merkle_branch"]
            .as_array()
            .unwrap()
            .iter()
            .map(|hash| bytes(hash).try_into().unwrap());
        let proof = CoinbaseProof {
            coinbase: bytes(&block["coinbase_without_witness"]),
            branch: branch.collect(),
        };
        assert!(proof.proves(&header));
        for index in 0..proof.coinbase.len() + proof.branch.len() {
            let mut altered = proof.clone();
            *altered
                .coinbase
                .iter_mut()
                .chain(altered.branch.iter_mut().map(|hash| &mut hash[0]))
                .nth(index)
                .unwrap() ^= 1;
            assert!(!altered.proves(&header));
        }

        assert!(block["pool_by_tag"].is_null() || pools.attribute(&proof.coinbase).is_some());
    }
}

#[test]
#[ignore = "needs HASHBEAT_SHARED"]
fn every_real_stratum_share_is_rebuilt() {
    let vectors = shared_json("vectors/stratum-v1.json");
    assert_eq!(vectors["vectors"].as_array().unwrap().len(), 11);
    for vector in vectors["vectors"].as_array().unwrap() {
        let mut session = Session::default();
        for message in [
            json!({ "id": 1, "result": { "version-rolling.mask": vector["version_mask"] } }),
            json!({ "id": 2, "result": [[], vector["extranonce1"], vector["extranonce2_size"]] }),
            json!({ "method": "mining.notify", "params": vector["notify"] }),
        ] {
            session.pool_line(message.to_string().as_bytes());
        }
        let submit =
            json!({ "id": 3, "method": "mining.submit", "params": vector["submit"] }).to_string();
        let share = session.share(submit.as_bytes()).unwrap();
        assert_eq!(
            share.header().as_bytes(),
            bytes(&vector["expected"]["header"]),
            "{}",
            vector["name"]
        );
        assert!(share.proof().proves(share.header()));
    }
}

#[test]
#[ignore = "needs HASHBEAT_SHARED"]
fn every_run_of_headers_loads_under_its_own_chain_and_no_other() {
    let runs =
        std::fs::read_dir(shared("data/bitcoin")).unwrap().map(|entry| entry.unwrap().path());
    let is_block =
        |path: &std::path::Path| path.file_name().unwrap().to_string_lossy().starts_with("block-");
    let bitcoin: Vec<_> =
        runs.filter(|path| path.extension().unwrap() == "bin" && !is_block(path)).collect();
    assert_eq!(bitcoin.len(), 10);
    let others = [
        ("litecoin", shared("data/litecoin/mainnet-1-256.bin")),
        ("dogecoin", shared("data/dogecoin/mainnet-1-10000.bin")),
    ];
    for (chain, path) in bitcoin.into_iter().map(|path| ("bitcoin", path)).chain(others) {
        let estimate =
            |name: &str| on_file(&format!("estimate --chain {name}"), path.to_str().unwrap());
        let found = json_of(&mut estimate(chain));
        assert!(
            found["low"].as_f64() < found["hash_rate"].as_f64() && found["blocks"] == 120,
            "{path:?}"
        );
        for wrong in ["bitcoin", "litecoin", "dogecoin", "ethereum"]
            .into_iter()
            .filter(|name| *name != chain)
        {
            assert_fails(&mut estimate(wrong), &format!("give --chain {chain}"));
        }
    }
    assert_fails(
        &mut on_file("estimate", "data/ethereum/mainnet-0-8191.rlp"),
        "give --chain ethereum",
    );
}

#[test]
#[ignore = "needs HASHBEAT_SHARED"]
fn every_ethash_result_matches_and_ommers_count() {
    let file = std::fs::read(shared("data/ethereum/mainnet-0-8191.rlp")).unwrap();
    let mut blocks = headers::read(&file[..], Chain::Ethereum).unwrap().blocks;
    let expected = csv_rows("data/ethereum/mainnet-0-8191-ethash.csv");
    // Each item is two bytes of length after a tag, and so is the header that starts it.
    let item = |bytes: &[u8]| 3 + usize::from(u16::from_be_bytes([bytes[1], bytes[2]]));
    let starts = std::iter::successors(Some(0), |at| {
        Some(at + item(&file[*at..])).filter(|next| *next < file.len())
    });
    let encoded: Vec<&[u8]> = starts.map(|at| &file[at + 3..][..item(&file[at + 3..])]).collect();
    let all: Vec<Header> =
        encoded.par_iter().map(|bytes| Chain::Ethereum.read(bytes).unwrap()).collect();
    // Three of the 1,410 ommers build on the first block, which is left out for its date.
    assert_eq!((expected.len(), all.len(), blocks.stale_count()), (8191, 8192, 1407));
    for (pair, row) in all.windows(2).zip(&expected) {
        assert_eq!(pair[1].hash().to_string(), row[1]);
        assert_eq!(Chain::Ethereum.required_target(&pair[0], &pair[1]), Some(pair[1].target()));
    }
    let rate = |blocks: &hashbeat_subscriber::Blocks| {
        let evidence = Evidence::new(blocks.clone(), PoolList::default());
        evidence.estimate(2000, &Estimator::default()).unwrap().hash_rate.to_hashes_per_second()
    };
    let with_ommers = rate(&blocks);
    blocks.clear_stale();
    assert!(with_ommers > 1.05 * rate(&blocks));
}

#[test]
#[ignore = "needs HASHBEAT_SHARED"]
fn later_ethereum_headers_load_and_those_after_the_merge_say_so() {
    let rows = csv_rows("data/ethereum/mainnet-later-headers.csv");
    let runs: Vec<&[Vec<String>]> = rows
        .chunk_by(|a, b| a[0].parse::<u64>().unwrap() + 1 == b[0].parse::<u64>().unwrap())
        .collect();
    assert_eq!(runs.iter().map(|run| run.len()).collect::<Vec<_>>(), [2, 2, 11, 1, 2]);
    for run in runs {
        let read: Vec<Header> = run
            .iter()
            .map(|row| Chain::Ethereum.read(&hex::decode(&row[4]).unwrap()).unwrap())
            .collect();
        for (row, header) in run.iter().zip(&read) {
            assert_eq!([header.id().to_string(), header.hash().to_string()], [&*row[1], &*row[3]]);
        }
        let text: String = run.iter().map(|row| row[4].clone() + "\n").collect();
        let blocks = headers::read(text.as_bytes(), Chain::Ethereum).unwrap().blocks;
        assert!(read[1..].iter().all(|header| blocks.allows_target(header)));
        assert_eq!(
            Evidence::new(blocks, PoolList::default()).estimate(120, &Estimator::default()).is_ok(),
            run.len() > 1
        );
    }
    // The last two mined blocks again, as `eth_getBlockByNumber` gives them.
    let answer = |row: &Vec<String>| {
        let names = "parentHash sha3Uncles miner stateRoot transactionsRoot receiptsRoot logsBloom difficulty number gasLimit gasUsed timestamp extraData mixHash nonce baseFeePerGas";
        let bytes = hex::decode(&row[4]).unwrap();
        let mut block = json!({ "hash": format!("0x{}", row[1]), "uncles": [] });
        let mut rest = &bytes[3..];
        for name in names.split(' ') {
            let (start, len) = match rest[0] {
                ..0x80 => (0, 1),
                short @ ..0xb8 => (1, usize::from(short - 0x80)),
                _ => (3, 256),
            };
            let digits = hex::encode(&rest[start..start + len]);
            block[name] =
                format!("0x{}", if len == 0 && name != "extraData" { "0" } else { &digits }).into();
            rest = &rest[start + len..];
        }
        json!({ "jsonrpc": "2.0", "id": 1, "result": block }).to_string() + "\n"
    };
    let answers: String = rows[16..].iter().map(answer).collect();
    let blocks = headers::read(answers.as_bytes(), Chain::Ethereum).unwrap().blocks;
    assert_eq!(
        (blocks.best()[1].id().to_string(), blocks.height(1)),
        (rows[17][1].clone(), Some(15_537_393))
    );

    let mut merged = hex::decode(&rows[17][4]).unwrap();
    let number = merged.windows(4).position(|bytes| bytes == [0x83, 0xed, 0x14, 0xf1]).unwrap();
    merged[number + 3] += 1;
    assert_eq!(Chain::Ethereum.read(&merged), Err(HeaderError::AfterMerge(15_537_394)));
}

#[test]
#[ignore = "needs HASHBEAT_SHARED"]
fn a_report_can_carry_each_chains_header_and_a_merged_mined_one_is_refused_by_name() {
    let first_two = |path: &str| {
        std::fs::read(shared(path)).unwrap().chunks(80).take(2).map(hex::encode).collect::<Vec<_>>()
    };
    let dogecoin = first_two("data/dogecoin/mainnet-1-10000.bin");
    let ethereum = csv_rows("data/ethereum/mainnet-later-headers.csv")
        .into_iter()
        .take(2)
        .map(|row| row[4].clone())
        .collect();
    for (name, pair) in [
        ("litecoin", first_two("data/litecoin/mainnet-1-256.bin")),
        ("dogecoin", dogecoin.clone()),
        ("ethereum", ethereum),
    ] {
        let mut pool = Pool { network: name.parse().unwrap(), ..Pool::new(1) };
        let chain = pool.network.chain();
        let header = chain.read(&hex::decode(&pair[1]).unwrap()).unwrap();
        let bytes =
            pool.report_of(header.parent(), vec![header], UnixTime::now(), 60).sign(&pool.key);
        let blocks = headers::read(pair[0].as_bytes(), chain).unwrap().blocks;
        assert_eq!(
            SignedReport::check(&bytes, pool.network)
                .unwrap()
                .verify(&blocks, 0)
                .unwrap()
                .shares()
                .count(),
            1,
            "{name}"
        );
    }
    let mut file = tempfile::NamedTempFile::new().unwrap();
    write!(file, "04016200{}", &dogecoin[0][8..]).unwrap();
    for chain in ["dogecoin", "litecoin"] {
        assert_fails(
            hashbeat(&format!("estimate --chain {chain} --headers")).arg(file.path()),
            "merged-mined",
        );
    }
}

#[test]
#[ignore = "needs HASHBEAT_SHARED"]
fn history_gives_the_reference_depths_and_names_pools_by_coinbase() {
    let depths = |method: &str, basis: &str| {
        let found = json_of(&mut on_file(
            &format!("history --view depth --method {method}"),
            "data/bitcoin/mainnet-822528-830592.bin",
        ));
        let row =
            found["depth"].as_array().unwrap().iter().find(|row| row["basis"] == basis).unwrap();
        ["p50", "p90", "p99"].map(|name| row[name].as_u64().unwrap())
    };
    assert_eq!(depths("work", "standard"), [6, 8, 10]);

    let labels = "--first-height 885785 --coinbases pools/coinbase-scripts-885785-890324.csv --pool-list pools/mempool-pools-v2.json";
    let estimate = |more: &str| {
        json_of(&mut on_file(
            &format!("estimate --window 4539 {labels} {more}"),
            "data/bitcoin/mainnet-885785-890324.bin",
        ))
    };
    let rate = |more| estimate(more)["hash_rate"].as_f64().unwrap();
    assert!(
        (rate("--pool antpool --pool f2pool") / (rate("--pool antpool") + rate("--pool f2pool"))
            - 1.0)
            .abs()
            < 1e-9
    );
    assert!(estimate("--pool unknown")["blocks_found"].as_u64().unwrap() <= 4540 - 4316);
    assert!(rate("--stale stale/stale-blocks.csv") > rate(""));

    let file = "data/bitcoin/mainnet-885785-890324.bin";
    assert_fails(
        &mut on_file(&format!("estimate {labels} --pool antpol"), file),
        "mean \"AntPool\"",
    );
    assert_fails(&mut on_file("estimate --first-height 885786", file), "that fits is 885785");
}

#[test]
#[ignore = "needs HASHBEAT_SHARED"]
fn minimum_difficulty_blocks_are_not_confirmations() {
    let file = std::fs::read(shared("data/bitcoin/testnet4-40310-42346.bin")).unwrap();
    let evidence = Evidence::new(
        headers::read(&file[..], Chain::Bitcoin).unwrap().blocks,
        PoolList::default(),
    );
    let best = evidence.blocks().best();
    let is_easy = |block: &hashbeat_subscriber::Block| block.work().to_hashes() < 1e10;
    let runs: Vec<_> = best[200..].windows(6).filter(|run| run.iter().all(is_easy)).collect();
    assert!(!runs.is_empty());
    for run in runs {
        let verdict = evidence.verdict_at_depth(run[0].id(), Some(6), &Default::default()).unwrap();
        assert!(
            verdict.risk.best.get() == 1.0 && verdict.reason.contains("minimum-difficulty"),
            "{verdict:?}"
        );
    }
}
