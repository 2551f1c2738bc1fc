//! A node's memory under a flood. The node has a process of its own, apart from the flooder's.

use std::io::{BufRead, BufReader, Write};
use std::ops::Range;
use std::process::{Command, Stdio};

use hashbeat_verifier::UnixTime;
use hashbeat_verifier::node::Address;

use crate::gossip::{SHARES, node};
use crate::support::chain::{Pool, Sender, abuse, address_of, blocks, network, totals};
use crate::support::process::resident;
use crate::support::wait;
use crate::target;

/// The argument that makes this program the flooded node.
pub(crate) const NODE: &str = "flooded-node";

/// Prints its chain's time and its address, and then its totals for each line of input.
pub(crate) fn serve() {
    let now = UnixTime::now();
    let (node, _folder) = node(&blocks(12, now), &[]);
    println!("{}\n{}", now.to_millis(), address_of(&node));
    for _ in std::io::stdin().lines() {
        println!("{:?}", totals(&node));
    }
}

/// The flooder takes a new identity every 5,000 messages, so that its ban does not end the test.
pub(crate) fn memory() -> Vec<bool> {
    let mut command = Command::new(std::env::current_exe().unwrap());
    let mut node = command.arg(NODE).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let mut questions = node.stdin.take().unwrap();
    let mut answers = BufReader::new(node.stdout.take().unwrap()).lines().map(Result::unwrap);
    let chain = blocks(12, UnixTime::from_millis(answers.next().unwrap().parse().unwrap()));
    let address: Address = answers.next().unwrap().parse().unwrap();

    let mut pool = Pool::new(1);
    let honest = Sender::to(network(), address.clone());
    let mut used_after = |rounds: Range<u32>| {
        for first in rounds.step_by(50) {
            let flooder = Sender::to(network(), address.clone());
            for round in first..first + 50 {
                let real = pool.report(&chain[10], SHARES);
                honest.send(&real);
                let expected = format!("{:?}", (round + 1, (round + 1) * SHARES as u32));
                wait("the honest reports, and no others, are counted", || {
                    writeln!(questions).unwrap();
                    answers.next().unwrap() == expected
                });
                for index in 100 * round..100 * round + 100 {
                    flooder.send(&abuse(index, &real, &chain[0]));
                }
            }
        }
        resident(node.id()) / 1e6
    };
    let early = used_after(0..200);
    let late = used_after(200..1000);
    drop(questions);
    assert!(node.wait().unwrap().success());
    vec![target(
        "memory after 100,000 hostile messages over that after 20,000",
        late / early,
        ..=1.2,
        format!("{late:.1} MB against {early:.1}"),
    )]
}
