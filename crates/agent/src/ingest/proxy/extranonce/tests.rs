use serde_json::{Value, json};

use super::*;

const PARENT: BlockId = BlockId::from_bytes([0x11; 32]);

fn notify(id: &str, end: &str, clean: bool) -> Value {
    let params =
        json!([id, "11".repeat(32), "aa", end, [], "20000000", "1d00ffff", "00000000", clean]);
    json!({ "method": "mining.notify", "params": params })
}

fn pass(rewriter: &mut ExtranonceRewriter, message: &Value) -> Option<Value> {
    let line = to_line(message);
    let line = rewriter.for_miner(&line, &Message::parse(&line).unwrap(), |_| [1, 2, 3, 4])?;
    Some(serde_json::from_slice(&line).unwrap())
}

fn restore(rewriter: &mut ExtranonceRewriter, line: &[u8]) -> Option<Vec<u8>> {
    rewriter.for_pool(line, &Message::parse(line).unwrap(), |_| true)
}

fn to_line(message: &Value) -> Vec<u8> {
    format!("{message}\n").into_bytes()
}

fn fresh() -> ExtranonceRewriter {
    ExtranonceRewriter::new(Arc::default(), [127, 0, 0, 1].into())
}

fn mining() -> ExtranonceRewriter {
    let mut rewriter = fresh();
    let subscribed = pass(&mut rewriter, &json!({ "id": 1, "result": [[], "ab", 8] }));
    assert_eq!(subscribed.unwrap()["result"][2], 4);
    assert_eq!(
        pass(&mut rewriter, &notify("j", "bb", true)),
        Some(notify("b0000000", "01020304bb", true))
    );
    rewriter
}

#[test]
fn a_share_reaches_the_pool_with_its_job_id_and_whole_extranonce() {
    let line = b"{\"params\": [\"w\xff\", \"b0000000\", \"cafebabe\", \"0\", \"0\"], \"id\": 9, \"method\": \"mining.submit\"}\r\n";
    let expected = b"{\"params\": [\"w\xff\", \"j\", \"cafebabe01020304\", \"0\", \"0\"], \"id\": 9, \"method\": \"mining.submit\"}\r\n";
    assert_eq!(restore(&mut mining(), line).unwrap(), expected);
}

#[test]
fn a_new_link_sends_the_job_again_once_without_cleaning() {
    let mut rewriter = mining();
    assert_eq!(rewriter.renew(PARENT, [1, 2, 3, 4]), None);
    assert_eq!(rewriter.renew(BlockId::from_bytes([0; 32]), [5; 4]), None);
    assert_eq!(
        rewriter.renew(PARENT, [5; 4]),
        Some(to_line(&notify("b0000001", "05050505bb", false)))
    );
    pass(&mut rewriter, &json!({ "id": 9, "result": true }));
    assert_eq!(rewriter.renew(PARENT, [5; 4]), None);
}

#[test]
fn no_job_is_sent_again_while_a_new_difficulty_or_extranonce_waits() {
    for (method, params) in
        [("mining.set_difficulty", json!([2])), ("mining.set_extranonce", json!(["cd", 8]))]
    {
        let mut rewriter = mining();
        pass(&mut rewriter, &json!({ "method": method, "params": params }));
        assert_eq!(rewriter.renew(PARENT, [5; 4]), None);
    }
}

#[test]
fn an_extranonce_of_the_wrong_length_is_mended_before_the_tag() {
    let submit = |id: &str, second: &str| {
        to_line(&json!({ "method": "mining.submit", "params": ["w", id, second, "0", "0"] }))
    };
    for (sent, restored) in [("cafe", "cafe000001020304"), ("cafebabe00", "cafebabe01020304")] {
        assert_eq!(restore(&mut mining(), &submit("b0000000", sent)), Some(submit("j", restored)));
    }
}

#[test]
fn an_answer_that_echoes_a_miners_id_is_no_job() {
    assert_eq!(pass(&mut mining(), &json!({ "id": "mining.notify", "result": true })), None);
}

#[test]
fn too_little_room_passes_through() {
    let mut rewriter = fresh();
    assert_eq!(pass(&mut rewriter, &json!({ "id": 1, "result": [[], "ab", 7] })), None);
    assert_eq!(pass(&mut rewriter, &notify("j", "bb", true)), None);
    assert!(rewriter.is_passing());
}

#[test]
fn when_the_room_shrinks_old_jobs_are_still_restored_and_new_ones_left_alone() {
    let mut rewriter = mining();
    assert_eq!(
        pass(&mut rewriter, &json!({ "method": "mining.set_extranonce", "params": ["cd", 4] })),
        None
    );
    assert_eq!(pass(&mut rewriter, &notify("deadbeef", "bb", false)), None);
    let submit =
        |id| to_line(&json!({ "method": "mining.submit", "params": ["w", id, "00", "0", "0"] }));
    assert!(restore(&mut rewriter, &submit("b0000000")).is_some());
    assert_eq!(restore(&mut rewriter, &submit("deadbeef")), None);
}

#[test]
fn a_job_that_no_miner_could_work_on_is_passed_on() {
    assert_eq!(pass(&mut mining(), &json!({ "method": "mining.notify", "params": [1] })), None);
}

#[test]
fn a_job_sent_again_is_clean_for_neither_cgminer_nor_esp_miner() {
    let mut rewriter = mining();
    let mut job = notify("k", "cc", true);
    job["params"].as_array_mut().unwrap().extend([json!("spare"), json!(true)]);
    pass(&mut rewriter, &job);
    let again: Value = serde_json::from_slice(&rewriter.renew(PARENT, [5; 4]).unwrap()).unwrap();
    assert_eq!(
        again["params"].as_array().unwrap()[8..],
        [json!(false), json!("spare"), json!(false)]
    );
}

#[test]
fn a_request_for_a_jobs_transactions_names_the_pools_job() {
    let request = |method: &str, id: &str| to_line(&json!({ "method": method, "params": [id] }));
    for (sent, restored) in [
        ("mining.get_transactions", "mining.get_transactions"),
        ("mining.get_txnhashes(b0000000)", "mining.get_txnhashes(j)"),
    ] {
        assert_eq!(
            restore(&mut mining(), &request(sent, "b0000000")),
            Some(request(restored, "j"))
        );
    }
}

#[test]
fn an_answer_that_only_looks_like_a_subscription_is_left_alone() {
    assert_eq!(pass(&mut mining(), &json!({ "id": 5, "result": ["aa", "bb", 12] })), None);
}

#[test]
fn a_pool_that_has_fallen_silent_is_not_spoken_for() {
    let mut rewriter = mining();
    assert!(rewriter.renew(PARENT, [5; 4]).is_some());
    assert_eq!(rewriter.renew(PARENT, [6; 4]), None);
    pass(&mut rewriter, &json!({ "id": 9, "result": true }));
    assert!(rewriter.renew(PARENT, [7; 4]).is_some());
}

#[test]
fn a_repeated_job_keeps_its_id_and_a_changed_one_does_not() {
    let mut rewriter = mining();
    pass(&mut rewriter, &json!({ "method": "mining.set_difficulty", "params": [2] }));
    for (end, id) in [("bb", "b0000000"), ("cc", "b0000001"), ("bb", "b0000000")] {
        let given = pass(&mut rewriter, &notify("j", end, false));
        assert_eq!(given, Some(notify(id, &format!("01020304{end}"), false)));
    }
}
