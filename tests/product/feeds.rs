//! Following a feed whose pages are not as they should be.

use std::collections::HashMap;
use std::time::Duration;

use axum::extract::Query;
use axum::{Json, Router};
use hashbeat_verifier::http::{Endpoint, Server};
use hashbeat_verifier::node::feed::Feed;
use serde_json::{Value, json};

use crate::links::keeper::{Keeper, good};
use crate::support::block_on;
use crate::support::chain::network;

/// Serves a feed whose `page` after each cursor is the next cursor and the entries.
fn follow(page: fn(u64) -> (u64, Vec<Value>)) -> (Feed, Server) {
    let answer = async move |Query(query): Query<HashMap<String, u64>>| {
        let (cursor, reports) = page(query["after"]);
        Json(json!({ "network": network(), "epoch": 1, "cursor": cursor, "reports": reports }))
    };
    let routes = Router::new().fallback(answer);
    let server = Server::start("127.0.0.1:0".parse().unwrap(), routes, Router::new(), None);
    let server = block_on(server).unwrap();
    let url = format!("http://{}/v1/reports", server.address());
    (Feed::new(Endpoint::new(&url, Duration::from_secs(60)).unwrap(), network()), server)
}

fn entry(number: u64) -> Value {
    hex::encode(good(number as usize)).into()
}

#[test]
fn a_bad_entry_is_counted_and_the_rest_of_the_feed_is_read() {
    let (mut feed, _server) = follow(|after| match after {
        0 => (2, vec![json!("00ff"), entry(0)]),
        2 => (5, vec![json!("not hex"), json!(""), entry(1)]),
        5 => (9, vec![json!(7), Value::Null, json!({ "a": [] }), entry(2)]),
        end => (end, Vec::new()),
    });
    let kept = Keeper::default();
    for _ in 0..2 {
        feed.poll(&kept).unwrap();
        assert_eq!((kept.count(), *kept.refused.lock()), (3, 6));
    }
}

#[test]
fn a_poll_that_stops_before_the_end_says_so_and_the_next_goes_on() {
    let (mut feed, _server) =
        follow(
            |after| if after < 1100 { (after + 1, vec![entry(after)]) } else { (after, vec![]) },
        );
    let kept = Keeper::default();
    assert!(feed.poll(&kept).is_err());
    feed.poll(&kept).unwrap();
    assert_eq!(kept.count(), 1100);
}

#[test]
fn a_cursor_that_goes_back_or_stands_still_is_not_the_end() {
    let goes_back = |after| if after == 0 { (5, vec![entry(0)]) } else { (3, vec![]) };
    let stands_still = |after| (after, vec![entry(0)]);
    for page in [goes_back, stands_still] {
        let (mut feed, _server) = follow(page);
        let kept = Keeper::default();
        assert!(feed.poll(&kept).is_err() && feed.poll(&kept).is_err());
        assert_eq!(kept.count(), 1);
    }
}
