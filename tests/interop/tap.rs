//! Sits in front of a pool, and counts what the pool itself makes of each share.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;

use hashbeat_agent::stratum::Side;
use hashbeat_verifier::{BlockId, Network};
use parking_lot::Mutex;
use serde_json::Value;

use crate::support::stratum::Session;

#[derive(Debug, Default, Clone)]
pub(crate) struct Counts {
    pub(crate) submitted: u64,
    pub(crate) accepted: u64,
    /// Refused because a new block had replaced a job that the pool really gave out.
    pub(crate) stale: u64,
    pub(crate) refused: Vec<String>,
    /// The submitted shares that are weak shares of `signet/64`, whatever the pool made of them.
    pub(crate) weak: u64,
    pub(crate) connections: u64,
    pub(crate) jobs: u64,
}

/// A share that was submitted.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Submitted {
    /// How many jobs had been given before its own.
    pub(crate) job: u64,
    /// Its id, if it is a weak share.
    pub(crate) weak: Option<BlockId>,
}

#[derive(Default)]
struct Record {
    counts: Counts,
    shares: Vec<Submitted>,
}

#[derive(Default)]
struct Conversation {
    session: Session,
    /// How many jobs had been given before each.
    jobs: HashMap<String, u64>,
    /// Each open submit's job, by request id.
    open: HashMap<String, String>,
}

pub(crate) struct Tap {
    pub(crate) port: u16,
    record: Arc<Mutex<Record>>,
}

impl Tap {
    pub(crate) fn before(pool: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let tap = Self { port: listener.local_addr().unwrap().port(), record: Arc::default() };
        let record = Arc::clone(&tap.record);
        std::thread::spawn(move || {
            for miner in listener.incoming().flatten() {
                let pool = TcpStream::connect(("127.0.0.1", pool)).unwrap();
                record.lock().counts.connections += 1;
                let conversation = Arc::<Mutex<Conversation>>::default();
                for (from, to) in [(&miner, &pool), (&pool, &miner)] {
                    let from = from.try_clone().unwrap();
                    let mut to = to.try_clone().unwrap();
                    let record = Arc::clone(&record);
                    let conversation = Arc::clone(&conversation);
                    to.set_nodelay(true).unwrap();
                    std::thread::spawn(move || {
                        for line in BufReader::new(from).lines().map_while(Result::ok) {
                            count(&line, &mut conversation.lock(), &mut record.lock());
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
        self.record.lock().counts.clone()
    }

    pub(crate) fn shares(&self) -> Vec<Submitted> {
        self.record.lock().shares.clone()
    }
}

fn count(line: &str, conversation: &mut Conversation, Record { counts, shares }: &mut Record) {
    let mut weak = None;
    let message: Value = serde_json::from_str(line).unwrap_or_default();
    if ["mining.submit", "mining.configure"].iter().any(|name| message["method"] == *name) {
        let network: Network = "signet/64".parse().unwrap();
        if let Some(share) = conversation.session.share(line.as_bytes()) {
            weak = network.is_weak(share.header()).then(|| share.header().id());
            counts.weak += u64::from(weak.is_some());
        }
    } else {
        conversation.session.read(Side::Pool, line.as_bytes());
    }
    let id = message["id"].to_string();
    match message["method"].as_str() {
        Some("mining.notify") => {
            conversation.jobs.insert(message["params"][0].to_string(), counts.jobs);
            counts.jobs += 1;
        }
        Some("mining.submit") => {
            counts.submitted += 1;
            let job = message["params"][1].to_string();
            shares.push(Submitted { job: conversation.jobs.get(&job).copied().unwrap_or(0), weak });
            conversation.open.insert(id, job);
        }
        Some(_) => {}
        None => match conversation.open.remove(&id) {
            None => {}
            Some(_) if message["result"] == true => counts.accepted += 1,
            Some(job)
                if conversation.jobs.contains_key(&job)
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
