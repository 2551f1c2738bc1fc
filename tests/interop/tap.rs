//! Sits in front of a pool, and counts what the pool itself makes of each share.

use std::collections::{HashMap, HashSet};
use std::io::{BufRead, BufReader, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;

use hashbeat_agent::internal::Session;
use hashbeat_verifier::Network;
use parking_lot::Mutex;
use serde_json::Value;

#[derive(Debug, Default, Clone)]
pub(crate) struct Counts {
    pub(crate) submitted: u64,
    pub(crate) accepted: u64,
    /// Refused because a new block had replaced a job that the pool really gave out.
    pub(crate) stale: u64,
    pub(crate) refused: Vec<String>,
    /// The submitted shares that are weak shares of `signet/64`, whatever the pool made of them.
    pub(crate) weak: u64,
}

#[derive(Default)]
struct Conversation {
    session: Session,
    jobs: HashSet<String>,
    /// Each open submit's job, by request id.
    open: HashMap<String, String>,
}

pub(crate) struct Tap {
    pub(crate) port: u16,
    counts: Arc<Mutex<Counts>>,
}

impl Tap {
    pub(crate) fn before(pool: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let tap = Self { port: listener.local_addr().unwrap().port(), counts: Arc::default() };
        let counts = Arc::clone(&tap.counts);
        std::thread::spawn(move || {
            for miner in listener.incoming().flatten() {
                let pool = TcpStream::connect(("127.0.0.1", pool)).unwrap();
                let conversation = Arc::<Mutex<Conversation>>::default();
                for (from, to) in [(&miner, &pool), (&pool, &miner)] {
                    let from = from.try_clone().unwrap();
                    let mut to = to.try_clone().unwrap();
                    let counts = Arc::clone(&counts);
                    let conversation = Arc::clone(&conversation);
                    to.set_nodelay(true).unwrap();
                    std::thread::spawn(move || {
                        for line in BufReader::new(from).lines().map_while(Result::ok) {
                            count(&line, &mut conversation.lock(), &mut counts.lock());
                            _ = to.write_all(format!("{line}\n").as_bytes());
                        }
                        _ = to.shutdown(Shutdown::Write);
                    });
                }
            }
        });
        tap
    }

    pub(crate) fn counts(&self) -> Counts {
        self.counts.lock().clone()
    }
}

fn count(line: &str, conversation: &mut Conversation, counts: &mut Counts) {
    let message: Value = serde_json::from_str(line).unwrap_or_default();
    if ["mining.submit", "mining.configure"].iter().any(|name| message["method"] == *name) {
        let network: Network = "signet/64".parse().unwrap();
        if let Ok(Some(share)) = conversation.session.miner_line(line.as_bytes()) {
            counts.weak += u64::from(network.is_weak(share.header()));
        }
    } else {
        _ = conversation.session.pool_line(line.as_bytes());
    }
    let id = message["id"].to_string();
    match message["method"].as_str() {
        Some("mining.notify") => _ = conversation.jobs.insert(message["params"][0].to_string()),
        Some("mining.submit") => {
            counts.submitted += 1;
            conversation.open.insert(id, message["params"][1].to_string());
        }
        Some(_) => {}
        None => match conversation.open.remove(&id) {
            None => {}
            Some(_) if message["result"] == true => counts.accepted += 1,
            Some(job)
                if conversation.jobs.contains(&job)
                    && ["Stale", "job not found"]
                        .iter()
                        .any(|cause| message["error"][1] == *cause) =>
            {
                counts.stale += 1
            }
            Some(_) => counts.refused.push(message.to_string()),
        },
    }
}
