//! The demo, keys, identities and start-up, as a user runs them.

use bitcoin::consensus::serialize;
use bitcoin::secp256k1::{Message, Secp256k1};
use hashbeat_subscriber::{Attribution, PoolList};
use hashbeat_verifier::Network;
use serde_json::json;

use crate::support::process::{Process, assert_fails, hashbeat, json_of};
use crate::support::wait;
use crate::support::web::{self, Shop};

#[test]
fn the_demo_measures_each_pool_and_holds_the_payment_only_under_attack() {
    for (arguments, is_released) in [("demo", true), ("demo --attack 0.4", false)] {
        let demo = json_of(&mut hashbeat(arguments));
        assert_eq!(demo["pools"].as_array().unwrap().len(), 5);
        for pool in demo["pools"].as_array().unwrap() {
            let ratio =
                pool["hash_rate"].as_f64().unwrap() / pool["true_hash_rate"].as_f64().unwrap();
            assert!((ratio - 1.0).abs() < 0.15 && pool["level"] == "committed", "{pool}");
        }
        assert_eq!(demo["released_at_depth"].is_u64(), is_released, "{demo}");
        assert!(is_released || demo["verdicts"].as_array().unwrap().len() > 6);
        let [small, large] = [0, 1].map(|order| &demo["orders"][order]);
        let (tests, state) = match is_released {
            true => (json!(["cost", "risk"]), "release"),
            false => (json!([null, null]), "withdrawn"),
        };
        assert_eq!(json!([small["released_by"], large["released_by"]]), tests, "{demo}");
        assert!(small["state"] == state && large["state"] == state, "{demo}");
    }
}

#[test]
#[cfg(unix)]
fn keygen_writes_a_private_file_and_never_overwrites() {
    use std::os::unix::fs::PermissionsExt;

    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("key");
    let mut keygen = hashbeat("keygen --out key");
    assert!(keygen.current_dir(&folder).output().unwrap().status.success());
    let written = std::fs::read(&path).unwrap();
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert_fails(&mut keygen, "never overwritten");
    assert_eq!(std::fs::read(&path).unwrap(), written);
}

#[test]
fn a_wallets_signature_ties_a_key_to_its_blocks() {
    let folder = tempfile::tempdir().unwrap();
    let run = |arguments: &str| {
        let mut command = hashbeat(arguments);
        command.current_dir(&folder);
        command
    };
    let secp = Secp256k1::new();
    let wallet = bitcoin::secp256k1::SecretKey::from_slice(&[3; 32]).unwrap();
    let address = bitcoin::Address::p2wpkh(
        &bitcoin::CompressedPublicKey(wallet.public_key(&secp)),
        bitcoin::Network::Bitcoin,
    );
    json_of(&mut run("keygen --out key"));
    let claim = format!("--key key --address {address}");
    let message = json_of(&mut run(&format!("identity message {claim} --since 9")));
    let digest = bitcoin::sign_message::signed_msg_hash(message["message"].as_str().unwrap());
    let signature = secp.sign_ecdsa_recoverable(&Message::from_digest(*digest.as_ref()), &wallet);
    let signature = bitcoin::sign_message::MessageSignature::new(signature, true);

    assert_fails(
        &mut run(&format!("identity prove {claim} --since 8 --name Mine --signature {signature}")),
        "exact text",
    );
    let list = json_of(&mut run(&format!(
        "identity prove {claim} --since 9 --name Mine --signature {signature}"
    )))
    .to_string();
    std::fs::write(folder.path().join("pool.json"), &list).unwrap();
    assert_eq!(json_of(&mut run("identity check pool.json"))["proven"][0]["name"], "Mine");

    // One command adds the next key, however often it is run, and leaves the file as open as it was.
    json_of(&mut run("keygen --out next"));
    let claim = format!("--key next --address {address} --since 10");
    let message = json_of(&mut run(&format!("identity message {claim}")));
    let digest = bitcoin::sign_message::signed_msg_hash(message["message"].as_str().unwrap());
    let signature = secp.sign_ecdsa_recoverable(&Message::from_digest(*digest.as_ref()), &wallet);
    let signature = bitcoin::sign_message::MessageSignature::new(signature, true);
    let add = |to: &str| run(&format!("identity prove {claim} --signature {signature} {to}"));
    let rights = || folder.path().join("pool.json").metadata().unwrap().permissions();
    let before = rights();
    assert_fails(&mut add("--name Other --add-to pool.json"), "under the name \"Mine\"");
    for (file, keys) in [("pool.json", 2), ("pool.json", 2), ("new.json", 1)] {
        json_of(&mut add(&format!("--name Mine --add-to {file}")));
        let found = json_of(&mut run(&format!("identity check {file}")));
        assert_eq!(found["proven"].as_array().unwrap().len(), keys);
    }
    assert_eq!(rights(), before);

    let mut pools = PoolList::default();
    pools.add_json(r#"[{"name": "Tagged", "tags": ["The Times"]}]"#, Network::BITCOIN).unwrap();
    pools.add_json(&list, Network::BITCOIN).unwrap();
    let mut coinbase =
        bitcoin::constants::genesis_block(bitcoin::Network::Bitcoin).txdata.remove(0);
    assert_eq!(pools.attribute(&serialize(&coinbase)), Some(("Tagged", Attribution::Tag)));
    coinbase.output[0].script_pubkey = address.script_pubkey();
    assert_eq!(pools.attribute(&serialize(&coinbase)), Some(("Mine", Attribution::ProvenAddress)));
    assert!(pools.add_json(&list.replace("\"since\":9", "\"since\":8"), Network::BITCOIN).is_err());
}

#[test]
fn a_node_that_warms_up_is_waited_for_and_anybody_may_learn_why() {
    // Real Core gives this answer too briefly to be caught.
    let node = Shop::open();
    let warming_up = json!({ "error": { "code": -28, "message": "Loading block index…" } });
    node.inbox.lock().answers = vec![("", warming_up)];
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("cookie"), "user:password").unwrap();
    let mut command = hashbeat("subscribe --data-dir data --network regtest --http 127.0.0.1:0");
    command.args(["--rpc-cookie", "cookie", "--rpc-url", &node.url]).current_dir(&folder);
    let subscriber = Process::start(&mut command);
    let api = subscriber.word_after("serving HTTP on ");
    wait("the health route says so", || {
        web::get(&format!("{api}/health"))["error"] == "the Bitcoin node is warming up or busy"
    });
    assert_eq!(hashbeat(&format!("status --http {api}")).output().unwrap().status.code(), Some(5));
}

#[test]
fn no_help_shows_a_password_from_the_environment() {
    for command in ["status", "wait", "subscribe", "agent"] {
        let mut help = hashbeat(&format!("{command} --help"));
        let output = help.env("HASHBEAT_HTTP", "http://shop:hunter2@127.0.0.1:1").output().unwrap();
        let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(text.contains("HASHBEAT_HTTP") && !text.contains("hunter2"), "{text}");
    }
}
