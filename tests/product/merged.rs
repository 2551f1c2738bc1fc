//! Merged mining from outside: proofs, files, the simulation, and a subscriber on loopback.

use std::io::Write;
use std::time::Duration;

use hashbeat_subscriber::headers;
use hashbeat_subscriber::headers::rootstock::read_rootstock;
use hashbeat_subscriber::stand_in::{Quirks, RootstockBlock, RootstockChain, Rskj};
use hashbeat_verifier::{
    AuxError, AuxHeader, BlockId, Chain, ChainView, CoinbaseProof, Header, HeaderError,
    MinerAddress, Secret, SignedReport, UnixTime, auxpow_length, merkle_root,
};
use proptest::prelude::*;
use serde_json::{Value, json};

use crate::support::chain::{ORIGIN, Pool, block, connect, node_config, source_of, start_node};
use crate::support::process::{assert_fails, hashbeat, json_of};
use crate::support::rootstock::{endpoint, merge_mine};
use crate::support::{DEADLINE, block_on, seeded, shared, shared_json, until, web};

fn sample() -> Vec<RootstockBlock> {
    merge_mine(&[block(ORIGIN, 0, UnixTime::from_secs(1_800_000_000))], 10, 128)
}

fn on_bytes(arguments: &str, bytes: &[u8], check: impl FnOnce(&mut std::process::Command)) {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(bytes).unwrap();
    check(hashbeat(arguments).arg(file.path()));
}

#[test]
fn rlp_and_json_give_the_same_totals_and_say_when_uncles_are_missing() {
    let blocks = sample();
    let main: Vec<u8> = blocks.iter().flat_map(|block| block.header.as_bytes()).copied().collect();
    let uncles = blocks.iter().flat_map(|block| &block.uncles).flat_map(AuxHeader::as_bytes);
    let rlp = [uncles.copied().collect(), main.clone(), main.clone()].concat();
    let json = endpoint(&blocks).export();
    let answers: String =
        json.iter().map(|block| format!("{}\n", json!({ "result": block }))).collect();
    for bytes in [rlp, json!(json).to_string().into(), answers.into()] {
        on_bytes("merged", &bytes, |command| {
            let found = json_of(command);
            assert!(found["headers"] == 10 && found["work"] == 1280.0, "{found}");
            assert!(
                found["seconds"] == 135.0 && found["hash_rate"] == 9.0 * 128.0 / 135.0,
                "{found}"
            );
            assert!(found["missing_uncles"] == 0 && found["pools"][1].is_object(), "{found}");
            let rate = |of: &Value| of["hash_rate"].as_f64().unwrap();
            let pools: f64 = found["pools"].as_array().unwrap().iter().map(rate).sum();
            assert!((pools - rate(&found)).abs() < 1e-9, "{found}");
        });
    }
    on_bytes("merged", &main, |command| assert_fails(command, "lacks 3 uncles"));
    on_bytes("merged --partial --format svg", &main, |command| {
        let output = command.output().unwrap();
        assert!(
            String::from_utf8_lossy(&output.stderr)
                .contains("lacks 3 uncles, so the rate reads low")
        );
        assert!(output.stdout.starts_with(b"<svg"));
    });
}

#[test]
fn bad_input_is_an_error_that_names_the_header_and_the_cause() {
    let changed = |field: &str, value: Value| {
        let mut json = endpoint(&sample()).export();
        json[1][field] = value;
        json!(json).to_string().into_bytes()
    };
    let rlp = sample()[0].header.as_bytes().to_vec();
    let long = [&[0xf9, 0x13, 0x88, 0xa0][..], &[0; 4999]].concat();
    for (bytes, cause) in [
        (
            changed("difficulty", "0x81".into()),
            "item 2: Rootstock block 2 fails its proof: its coinbase",
        ),
        (changed("hash", "11".repeat(32).into()), "block 2 fails its proof: its `hash`"),
        (changed("extraData", "00".repeat(5000).into()), "its `extraData` is not valid"),
        (changed("uncles", json!(["11".repeat(32)])), "its `uncles` is not valid"),
        (rlp[..rlp.len() - 1].to_vec(), "cut off"),
        (long, "at most 4096 bytes"),
        (b"number,difficulty\n1,2\n".to_vec(), "no Rootstock headers found"),
    ] {
        on_bytes("merged", &bytes, |command| assert_fails(command, cause));
    }
    on_bytes("estimate --headers", &rlp, |command| assert_fails(command, "`hashbeat merged`"));
    on_bytes("merged - --pool-list", b"who,name\n1,2\n", |command| {
        assert_fails(command, "a `miner` and a `pool` column");
    });
}

#[test]
fn one_hash_cannot_be_credited_at_two_difficulties() {
    let (time, miner) = (UnixTime::from_secs(1), MinerAddress::from_bytes([1; 20]));
    let jobs = [1, 2].map(|difficulty| RootstockChain::default().template(miner, difficulty, time));
    for order in [[0, 1], [1, 0]] {
        let tags = order.map(|index| jobs[index].commitment()).concat();
        // Both tags are in the tail, which starts with the last 64-byte block before the second.
        let proof = CoinbaseProof { coinbase: [vec![0; 64], tags].concat(), branch: Vec::new() };
        let mut bytes = block(ORIGIN, 0, time).as_bytes().to_vec();
        bytes[36..68].copy_from_slice(&merkle_root(&proof.coinbase, &[]));
        let hashes =
            (0..=255).map(|nonce| Chain::Bitcoin.read(&[&bytes[..79], &[nonce]].concat()).unwrap());
        let header = { hashes }.find(|header| header.hash().to_fraction() < 0.5).unwrap();
        let is_taken = |index: usize| {
            RootstockChain::default().submit(&jobs[index], &header, &proof).is_some()
        };
        assert_eq!(order.map(is_taken), [false, true]);
    }
}

/// Mines a Dogecoin header with its AuxPoW, whose coinbase script `wrap` makes from the commitment.
fn dogecoin(wrap: impl Fn(&[u8]) -> Vec<u8>) -> Vec<u8> {
    use bitcoin::hashes::{Hash, sha256d};
    let child = [&[4, 1, 98, 0][..], &[7; 68], &0x2100_ffff_u32.to_le_bytes(), &[0; 4]].concat();
    let mut root = sha256d::Hash::hash(&child).to_byte_array();
    root.reverse();
    let script = wrap(&[&root[..], &[1, 0, 0, 0], &[0; 4]].concat());
    let coinbase = [
        &[1, 0, 0, 0, 1][..],
        &[0; 32],
        &[0xff; 4],
        &[script.len() as u8],
        &script,
        &[0xff; 4],
        &[0; 5],
    ]
    .concat();
    let parent = [&[0; 36][..], &merkle_root(&coinbase, &[]), &[0; 12]].concat();
    [child, coinbase, vec![0; 42], parent].concat()
}

#[test]
fn an_auxpow_whose_work_is_a_share_of_the_same_chain_does_not_count() {
    struct Known(Vec<BlockId>);
    impl ChainView for Known {
        fn age(&self, block: BlockId) -> Option<u32> {
            self.0.contains(&block).then_some(0)
        }

        fn allows_target(&self, _: &Header) -> bool {
            true
        }
    }
    let share = Chain::Dogecoin.read(&dogecoin(<[u8]>::to_vec)).unwrap();
    let mut pool = Pool { network: "dogecoin".parse().unwrap(), ..Pool::new(1) };
    let bytes =
        pool.report_of(share.parent(), vec![share.clone()], share.time(), 1).sign(&pool.key);
    for (known, shares) in [(vec![share.parent()], 1), (vec![share.parent(), ORIGIN], 0)] {
        let report = SignedReport::check(&bytes, pool.network).unwrap();
        assert_eq!(report.verify(&Known(known), 0).unwrap().shares().count(), shares);
    }
}

#[test]
fn an_auxpow_must_hold_one_commitment_in_its_one_place() {
    const MARKER: &[u8] = b"\xfa\xbemm";
    let read = |wrap: fn(&[u8]) -> Vec<u8>| Chain::Dogecoin.read(&dogecoin(wrap)).map(drop);
    assert_eq!(read(|own| [&[0; 30], MARKER, own].concat()), Ok(()));
    assert_eq!(read(|own| [&[0; 20], own].concat()), Ok(()));
    for wrap in [
        (|own| [&[0; 21], own].concat()) as fn(&[u8]) -> Vec<u8>,
        |own| [MARKER, own, MARKER].concat(),
        |own| [MARKER, &[0], own].concat(),
        |own| [MARKER, &own[..32], &[2, 0, 0, 0, 0, 0, 0, 0]].concat(),
        |own| [MARKER, &own[..36]].concat(),
        |own| [MARKER, &own[1..]].concat(),
    ] {
        assert!(matches!(read(wrap), Err(HeaderError::AuxPow(_))));
    }
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn a_damaged_header_never_panics_and_never_proves_other_fields(
        at in any::<prop::sample::Index>(),
        junk in prop::collection::vec(any::<u8>(), 0..6),
        removed in 0..6_usize,
    ) {
        static SAMPLES: std::sync::LazyLock<(AuxHeader, [Vec<u8>; 3])> = std::sync::LazyLock::new(|| {
            let blocks = sample();
            let json = endpoint(&blocks).export()[0].to_string().into();
            let header = blocks[0].header.clone();
            (header.clone(), [header.as_bytes().into(), json, dogecoin(<[u8]>::to_vec)])
        });
        let [rlp, json, auxpow] = SAMPLES.1.clone().map(|mut bytes| {
            let at = at.index(bytes.len() - removed);
            bytes.splice(at..at + removed, junk.clone());
            bytes
        });
        let whole = SAMPLES.0.verify().unwrap();
        if let Ok(share) = AuxHeader::from_rlp(&rlp).and_then(|header| header.verify()) {
            prop_assert_eq!((share.work(), share.miner(), share.time()), (whole.work(), whole.miner(), whole.time()));
        }
        for run in [rlp, json].iter().filter_map(|bytes| read_rootstock(&bytes[..]).ok()) {
            prop_assert_eq!(run.summary(&Default::default(), &Default::default()).work, 128.0);
        }
        if let Ok(loaded) = headers::read(&auxpow[..], Chain::Dogecoin) {
            prop_assert_eq!(loaded.blocks.best()[0].id(), Chain::Dogecoin.read(&SAMPLES.1[2]).unwrap().id());
        }
    }
}

#[test]
fn a_subscriber_reads_an_endpoint_over_http_and_shows_it_without_its_key() {
    let (folder, start) =
        (tempfile::tempdir().unwrap(), UnixTime::now() - Duration::from_secs(3000));
    let mut chain = vec![block(ORIGIN, 0, start)];
    for height in 1..=5 {
        chain.push(block(
            chain[chain.len() - 1].id(),
            0,
            start + height * Duration::from_secs(600),
        ));
    }
    let rival = block(chain[4].id(), 9, chain[5].time());
    let blocks = merge_mine(&[&chain[..5], std::slice::from_ref(&rival)].concat(), 10, 2);
    let (whole, limiting) = (endpoint(&blocks), Rskj::default());
    limiting.set_quirks(Quirks { is_limiting: true, ..Quirks::default() });
    let servers = [&limiting, &whole].map(|node| block_on(node.serve()).unwrap());
    let mut config = node_config(folder.path(), &[]);
    config.http = Some("127.0.0.1:0".parse().unwrap());
    config.rootstock = servers
        .iter()
        .map(|server| Secret::new(format!("http://{}/sesame", server.address())))
        .collect();
    let list = json!([{ "name": "Odd", "rootstock": [format!("0x{}", "01".repeat(20))] }]);
    config.pools.add_json(&list.to_string(), config.gossip.network).unwrap();
    assert!(!format!("{config:?}").contains("sesame"));
    let (source, node) = (source_of(&config), start_node(config, &chain));
    connect(&node, &source, &rival, &[]);
    // The shares on an invalid block are counted, but are no part of the rate.
    source.invalidate(rival.id());
    assert!(node.catch_up(DEADLINE));

    let base = format!("http://{}", node.http_address().unwrap());
    let status = until("Rootstock is read", || {
        let status = web::get(&format!("{base}/v1/status"))["rootstock"].take();
        (status["whole"] == true && status["endpoints"][1].is_object() && status["headers"] == 60)
            .then_some(status)
    });
    assert!(status["shares"]["counted"] == 60 && status["rate"]["headers"] == 50, "{status}");
    assert_eq!(status["endpoints"][0]["problem"], "it limits our calls");
    assert_eq!(web::metric(&base, "hashbeat_rootstock_shares{outcome=\"counted\"}"), 60);
    for (command, shown) in
        [("status", "50 merged shares prove"), ("pools", "Odd"), ("status --json", "origin")]
    {
        let output = hashbeat(&format!("{command} --url {base}")).output().unwrap();
        let text = String::from_utf8_lossy(&output.stdout);
        assert!(text.contains(shown) && !text.contains("sesame"), "{output:?}");
    }
}

#[test]
fn merged_shares_cost_honest_payments_little_and_stop_an_attacker_who_is_among_them() {
    let depths = json_of(&mut hashbeat("simulate depth --merged 0.5 --trials 4000"));
    assert!(
        depths["p50"].as_u64().unwrap() <= 7 && depths["p99"].as_u64().unwrap() <= 11,
        "{depths}"
    );
    let success = |flags: &str| {
        let arguments = format!("simulate attack --attacker 0.3 --trials 300 {flags}");
        json_of(&mut hashbeat(&arguments))["success_rate"].as_f64().unwrap()
    };
    assert!(success("--merged 0.5") <= 0.001);
    let blocks_alone = success("--adoption 0");
    for flags in ["--unseen", "--strategy hide-shares --hidden 1"] {
        let found = success(&format!("--merged 0.5 {flags}"));
        assert!((0.04..blocks_alone + 0.01).contains(&found), "{flags}: {found}, {blocks_alone}");
    }
}

#[test]
fn the_demo_holds_a_payment_on_merged_shares_alone() {
    let found = json_of(&mut hashbeat("demo --merged --attack 0.4"));
    assert!(found["released_at_depth"].is_null() && found["pools"][0]["reports"] == 0, "{found}");
    assert!(found["reason"].as_str().unwrap().contains("left Rootstock"), "{found}");
}

fn real_headers(name: &str) -> Vec<Vec<u8>> {
    let bytes = std::fs::read(shared(&format!("data/merged/rootstock/{name}.rlp"))).unwrap();
    let mut rest = &bytes[..];
    let next = || {
        let length = 3 + usize::from(u16::from_be_bytes(rest.get(1..3)?.try_into().ok()?));
        Some(rest.split_off(..length)?.to_vec())
    };
    std::iter::from_fn(next).collect()
}

#[test]
#[ignore = "needs HASHBEAT_SHARED"]
fn every_real_rootstock_header_verifies_and_fails_with_any_byte_altered() {
    use rayon::prelude::*;
    let verify = |bytes: &[u8]| AuxHeader::from_rlp(bytes).and_then(|header| header.verify());
    let all =
        [real_headers("mainnet-4479841-4481393"), real_headers("mainnet-2392650-2392750")].concat();
    assert_eq!(all.len(), 1553 + 101);
    all.into_par_iter().for_each(|mut bytes| {
        let number = verify(&bytes).unwrap().number();
        for at in 0..bytes.len() {
            bytes[at] ^= 1 << (at % 8);
            assert!(verify(&bytes).is_err(), "block {number}, byte {at}");
            bytes[at] ^= 1 << (at % 8);
        }
    });

    let block = shared_json("data/merged/rootstock/mainnet-9000000.json");
    assert!(read_rootstock(block.to_string().as_bytes()).is_ok());
    let unproven = ["uncles", "hashForMergedMining", "cumulativeDifficulty"];
    for (name, value) in
        block.as_object().unwrap().iter().filter(|(name, _)| !unproven.contains(&&***name))
    {
        let mut altered = block.clone();
        altered[name] = match value.as_str().map(|text| text.split_at(text.len() - 1)) {
            Some((start, last)) => format!("{start}{}", u8::from(last != "1")).into(),
            None => (value.as_u64().unwrap() + 1).into(),
        };
        assert!(read_rootstock(altered.to_string().as_bytes()).is_err(), "{name}");
    }
}

/// The table lacks Rootstock's own fields, so the commitment is the first link that can fail.
#[test]
#[ignore = "needs HASHBEAT_SHARED"]
fn the_coinbase_of_each_real_stale_block_leads_to_its_header() {
    let text =
        std::fs::read_to_string(shared("data/merged/rootstock/stale-bitcoin-blocks.csv")).unwrap();
    let mut json = shared_json("data/merged/rootstock/mainnet-9000000.json");
    let mut is_in_block = |line: &&str| {
        let row: Vec<&str> = line.split(',').collect();
        for (name, column) in [("Header", 1), ("CoinbaseTransaction", 6), ("MerkleProof", 7)] {
            json[format!("bitcoinMergedMining{name}")] = row[column].into();
        }
        let error = read_rootstock(json.to_string().as_bytes()).unwrap_err();
        error.to_string().ends_with(&AuxError::Commitment.to_string())
    };
    assert_eq!(text.lines().skip(1).filter(|line| is_in_block(line)).count(), 292);
}

#[test]
#[ignore = "needs HASHBEAT_SHARED"]
fn the_july_2022_run_proves_41_exahashes_a_second_and_suggests_94() {
    let mut command =
        hashbeat("merged mainnet-4479841-4481393.rlp --partial --pool-list miners.csv");
    let found = json_of(command.current_dir(shared("data/merged/rootstock")));
    let exa = |field: &str| (found[field].as_f64().unwrap() / 1e18).round();
    assert_eq!([exa("hash_rate"), exa("hash_rate_by_uncle_counts")], [41.0, 94.0]);
    assert!(found["headers"] == 1553 && found["missing_uncles"] == 1964, "{found}");
    assert_eq!(found["pools"][0]["name"], "AntPool");
}

#[test]
#[ignore = "needs HASHBEAT_SHARED"]
fn real_dogecoin_headers_load_with_their_auxpow_and_fail_with_it_altered() {
    let path = shared("data/merged/dogecoin/mainnet-auxpow-5610330-5611351.bin");
    let found = json_of(hashbeat("estimate --chain dogecoin --window 1021 --headers").arg(&path));
    assert!((2.0e15..2.6e15).contains(&found["hash_rate"].as_f64().unwrap()), "{found}");
    assert_fails(hashbeat("estimate --headers").arg(&path), "give --chain dogecoin");

    let bytes = std::fs::read(path).unwrap();
    let (mut rest, mut count) = (&bytes[..], 0);
    while let Some(length) = rest.get(80..).and_then(auxpow_length) {
        let mut header = rest.split_off(..80 + length).unwrap().to_vec();
        let is_block =
            |bytes: &[u8]| Chain::Dogecoin.read(bytes).is_ok_and(|header| header.is_block());
        assert!(is_block(&header));
        let (coinbase, used) =
            bitcoin::consensus::deserialize_partial::<bitcoin::Transaction>(&header[80..]).unwrap();
        assert_eq!(coinbase.base_size(), used, "a witness is not proven");
        // Each header has other bytes altered. Nothing reads the 32 after the coinbase.
        let unused = 80 + used..112 + used;
        for at in (count % 16..header.len()).step_by(16).filter(|at| !unused.contains(at)) {
            header[at] ^= 1;
            assert!(!is_block(&header), "header {count}, byte {at}");
            header[at] ^= 1;
        }
        count += 1;
    }
    assert_eq!(count, 1022);
}

#[test]
fn the_json_of_dogecoins_getblock_loads_with_its_auxpow() {
    let bytes = dogecoin(<[u8]>::to_vec);
    let (id, end) = (Chain::Dogecoin.read(&bytes).unwrap().id(), bytes.len() - 80);
    let sevens = BlockId::from_bytes([7; 32]);
    let block = json!({
        "hash": id, "version": 0x0062_0104, "previousblockhash": sevens, "merkleroot": sevens,
        "time": 0x0707_0707, "bits": "2100ffff", "nonce": 0,
        "auxpow": {
            "tx": { "hex": hex::encode(&bytes[80..end - 42]) }, "index": 0, "chainindex": 0,
            "merklebranch": [], "chainmerklebranch": [], "parentblock": hex::encode(&bytes[end..]),
        },
    });
    let loaded = headers::read(block.to_string().as_bytes(), Chain::Dogecoin).unwrap();
    assert_eq!(loaded.blocks.best()[0].id(), id);
}
