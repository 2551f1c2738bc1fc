//! Sits in front of a pool, and counts what the pool itself makes of each share.

use std::collections::{HashMap, HashSet};
use std::io::{BufRead, BufReader, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::Value;

#[derive(Debug, Default, Clone)]
pub(crate) struct Counts {
    pub(crate) submitted: u64,
    pub(crate) accepted: u64,
    /// Refused because a new block had replaced a job that the pool really gave out.
    pub(crate) stale: u64,
    pub(crate) refused: Vec<String>,
}

#[derive(Default)]
struct Conversation {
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
                            count(
                                &serde_json::from_str(&line).unwrap_or_default(),
                                &mut conversation.lock(),
                                &mut counts.lock(),
                            );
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

fn count(message: &Value, conversation: &mut Conversation, counts: &mut Counts) {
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
