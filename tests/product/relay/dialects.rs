//! Shares as ckpool, btcpool, cgminer and ESP-Miner write and read them, by their sources.

use hashbeat_agent::stratum::{Batch, Conversation, Event, LineError, Side};
use serde_json::{Value, json};

use super::work::{DIFFICULTY, TIME, job, mine};
use super::{line, notice};

const VERSION: u32 = 0x2000_0000;

fn opening(first: &str) -> Vec<Value> {
    vec![
        json!({ "id": 1, "result": [[], first, 8] }),
        notice("set_difficulty", json!([DIFFICULTY])),
    ]
}

fn lines(messages: &[Value]) -> Vec<u8> {
    messages.iter().flat_map(line).collect()
}

/// Returns each share's header, or why there is none.
fn drain(batch: &mut Batch<()>) -> Vec<Result<Vec<u8>, LineError>> {
    let mut shares = Vec::new();
    batch.drain(|(), event| match event {
        Event::Share(share) => shares.push(Ok(share.header().as_bytes().to_vec())),
        Event::Missed { cause, .. } => shares.push(Err(cause)),
        Event::Unparsed => panic!("a line was not understood"),
        _ => {}
    });
    shares
}

/// Reads the pool's bytes and then the miner's, both whole and a byte at a time.
fn shares(from_pool: &[u8], from_miner: &[u8]) -> Vec<Result<Vec<u8>, LineError>> {
    let [whole, bytewise] = [usize::MAX, 1].map(|size| {
        let (mut conversation, mut batch) = (Conversation::default(), Batch::default());
        for (side, bytes) in [(Side::Pool, from_pool), (Side::Miner, from_miner)] {
            bytes.chunks(size).for_each(|chunk| conversation.read(side, chunk, (), &mut batch));
        }
        drain(&mut batch)
    });
    assert_eq!(whole, bytewise);
    whole
}

#[test]
fn a_submit_is_read_as_loosely_as_ckpool_and_btcpool_read_it() {
    let job = job("0000001a", 1, "", 2);
    let from_pool = lines(&[opening("aabbccdd"), vec![job.clone()]].concat());
    let work = mine(&job, "aabbccdd0000000ab0000000", VERSION);
    let (time, nonce) = (format!("{TIME:08x}"), format!("{:08x}", work.nonce));
    let usual = work.submit(&job, "0000000ab0000000").to_string();
    for (case, old, new) in [
        ("a long nonce, cut by ckpool", &*nonce, &*format!("{nonce}00000000")),
        ("a long nonce, as btcpool's number", &nonce, &format!("00000001{nonce}")),
        ("a nonce with a prefix, in upper case", &nonce, &format!("0x{nonce}").to_uppercase()),
        ("a long time", &time, &format!("0000{time}")),
        ("btcpool's time of zero", &time, "0"),
        ("a short extranonce2, padded by ckpool", "0000000ab0000000", "0000000ab"),
        ("a long one, cut by ckpool", "0000000ab0000000", &format!("0000000ab{}", "0".repeat(200))),
        ("a short one, as btcpool's number", "0000000ab0000000", "ab0000000"),
        ("a job id written back as a number", "0000001a", "1A"),
        ("a method in another case, and longer", "mining.submit", "Mining.Submit()"),
        ("an escape", "mining.submit", "mining\\u002esubmit"),
        ("more parameters", "\"]", "\",null,1,[],{},5,6,7]"),
        ("version bits that are no hex", "\"]", "\",\"\"]"),
        ("a repeated key", "{", "{\"id\":1,\"params\":[],"),
        ("a client id from an ordinary miner", "{", "{\"client_id\":9,"),
        ("bytes after the message", "}", "}\0\r"),
        ("a name with a tab and a quote", "alice", "a\tb\\\""),
    ] {
        let submit = usual.replacen(old, new, 1) + "\n";
        assert!(usual.contains(old), "{case}");
        assert_eq!(shares(&from_pool, submit.as_bytes()), [Ok(work.header.to_vec())], "{case}");
    }
    let latin1: Vec<u8> = line(&work.submit(&job, "0000000ab0000000"));
    let latin1: Vec<u8> =
        latin1.iter().map(|byte| if *byte == b'l' { 0xe9 } else { *byte }).collect();
    assert_eq!(shares(&from_pool, &latin1), [Ok(work.header.to_vec())]);
}

#[test]
fn the_pool_is_read_as_loosely_as_cgminer_and_esp_miner_read_it() {
    let job = job("7", 1, "", 2);
    let usual =
        String::from_utf8(lines(&[opening("aabbccdd"), vec![job.clone()]].concat())).unwrap();
    let work = mine(&job, "aabbccdd0000000000000001", VERSION);
    let submit = line(&work.submit(&job, "0000000000000001"));
    for (case, old, new) in [
        ("more items in the subscription", ",8]", ",8,null,null]"),
        ("a size with a fraction", ",8]", ",8.0]"),
        ("an answer with a null method", "{\"id\":1,", "{\"id\":1,\"method\":null,"),
        (
            "a later answer that looks like it",
            ",8]}\n",
            ",8]}\n{\"id\":2,\"result\":[0,\"ee\",4]}\n",
        ),
        ("more items in the job", "true]", "1,2,3,true]"),
        ("a job without clean_jobs", ",true]", "]"),
        ("a job id that is a number", "[\"7\"", "[7"),
        ("a method in another case", "mining.notify", "Mining.Notify"),
        ("a version with a prefix", "\"20000000\"", "\"0x20000000\""),
        ("blank lines and carriage returns", "\n", "\r\n\r\n"),
        (
            "more items in a new extranonce",
            "\"aabbccdd\",8]}\n",
            "\"00\",4]}\n{\"method\":\"mining.set_extranonce\",\"params\":[\"aabbccdd\",8,null]}\n",
        ),
    ] {
        assert!(usual.contains(old), "{case}");
        let found = shares(usual.replace(old, new).as_bytes(), &submit);
        assert_eq!(found, [Ok(work.header.to_vec())], "{case}");
    }
}

#[test]
fn btcagents_binary_shares_are_rebuilt() {
    let job = job("10", 1, "", 3);
    // The difficulty 2^13 for miner 10. That number, like the job's, is the byte of a line feed.
    let difficulty = b"\x7f\x05\x09\0\x0d\x01\0\x0a\0";
    let from_pool = [&lines(&opening("aabbccdd")), &difficulty[..], &line(&job)].concat();
    let mut from_miner = b"\x7f\x01\x0c\0\x0a\0bm\0w1\0".to_vec();
    let mut headers = Vec::new();
    for (command, time, bits) in [
        (2, None, None),
        (3, Some(TIME), None),
        (0x12, None, Some(0x6000)),
        (0x13, Some(TIME), Some(0x2000)),
    ] {
        let work =
            mine(&job, &format!("aabbccdd0000000a{command:08x}"), VERSION ^ bits.unwrap_or(0));
        let words = [Some(command.into()), Some(work.nonce), time, bits].into_iter().flatten();
        let words: Vec<u8> = words.flat_map(u32::to_le_bytes).collect();
        from_miner.extend([0x7f, command, 7 + words.len() as u8, 0, 10, 10, 0]);
        from_miner.extend(words);
        headers.push(Ok(work.header.to_vec()));
    }
    assert_eq!(shares(&from_pool, &from_miner), headers);
}

#[test]
fn each_miner_of_a_ckpool_passthrough_has_its_own_extranonce_and_jobs() {
    let of = |client: u8, mut message: Value| {
        message["client_id"] = client.into();
        message
    };
    let (mut openings, mut jobs, mut submits, mut headers) = (vec![], vec![], vec![], vec![]);
    // Branches of different lengths, which are hashed together.
    for (client, levels) in [(1, 5), (2, 0), (3, 2), (4, 3), (5, 3)] {
        let (first, job) = (format!("{client:08x}"), job("1", 1, &hex::encode([client]), levels));
        let work = mine(&job, &format!("{first}0000000000000001"), VERSION);
        openings.extend(opening(&first).into_iter().map(|message| of(client, message)));
        submits.push(of(client, work.submit(&job, "0000000000000001")));
        jobs.push(of(client, job));
        headers.push(Ok(work.header.to_vec()));
    }
    submits.extend([of(1, json!({ "method": "mining.term", "params": [] })), submits[0].clone()]);
    headers.push(Err(LineError::NoExtranonce));
    assert_eq!(shares(&lines(&[openings, jobs].concat()), &lines(&submits)), headers);
}

#[test]
fn a_hash_of_difficulty_one_is_taken_whatever_the_target_that_was_seen() {
    let genesis = bitcoin::constants::genesis_block(bitcoin::Network::Bitcoin);
    let coinbase = bitcoin::consensus::encode::serialize_hex(&genesis.txdata[0]);
    let job = json!([
        "1",
        "00".repeat(32),
        coinbase[..90],
        coinbase[114..],
        [],
        "00000001",
        "1d00ffff",
        "495fab29"
    ]);
    let from_pool = lines(&[
        json!({ "id": 1, "result": [[], coinbase[90..98], 8] }),
        notice("set_difficulty", json!([1e9])),
        notice("notify", job),
    ]);
    let submit = |nonce| notice("submit", json!(["w", "1", coinbase[98..114], "495fab29", nonce]));
    assert_eq!(
        shares(&from_pool, &lines(&[submit("7c2bac1d"), submit("7c2bac1e")])),
        [Ok(bitcoin::consensus::serialize(&genesis.header)), Err(LineError::AboveTarget)]
    );
}

#[test]
fn a_restored_connection_goes_on_from_its_next_whole_job() {
    let (mut before, mut batch) = (Conversation::default(), Batch::default());
    before.read(Side::Pool, &lines(&opening("aabbccdd")), (), &mut batch);
    let mut after = Conversation::restore(before.save());
    let job = job("1", 1, "", 1);
    let work = mine(&job, "aabbccdd0000000000000001", VERSION);
    let submit = line(&work.submit(&job, "0000000000000001"));
    for (side, message) in [(Side::Pool, &line(&job)), (Side::Miner, &submit)] {
        // The first gap ends within a line, and the second between two.
        after.skip_gap(side);
        after.read(side, &[&message[30..], &message[..30]].concat(), (), &mut batch);
        assert_eq!(after.buffered(), 30);
        after.skip_gap(side);
        after.read(side, message, (), &mut batch);
    }
    assert_eq!(drain(&mut batch), [Ok(work.header.to_vec())]);
}
