//! Reading a live node's pool lists again when their files change.

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use hashbeat_subscriber::PoolList;
use hashbeat_subscriber::live::Subscriber;
use hashbeat_verifier::Network;

use super::daemon;
use crate::options;

const POLL: Duration = Duration::from_secs(1);

pub(super) struct PoolLists {
    paths: Vec<PathBuf>,
    network: Network,
    /// Each file's time and length when they were last read.
    versions: Vec<Option<(SystemTime, u64)>>,
}

impl PoolLists {
    pub(super) fn new(paths: Vec<PathBuf>, network: Network) -> Self {
        Self { paths, network, versions: Vec::new() }
    }

    pub(super) fn read(&mut self) -> Result<PoolList> {
        self.versions = self.versions_now();
        options::read_pool_lists(&self.paths, self.network)
    }

    /// Gives `subscriber` each change. A list that cannot be used leaves the last good one in force.
    pub(super) async fn follow(mut self, subscriber: &Subscriber) -> std::convert::Infallible {
        loop {
            tokio::time::sleep(POLL).await;
            if self.versions_now() != self.versions {
                let pools = self.read();
                match pools.and_then(|pools| subscriber.set_pools(pools).map_err(daemon::flatten)) {
                    Ok(()) => tracing::info!("read the pool lists again"),
                    Err(error) => tracing::warn!("{error:#}; the earlier lists stay in force"),
                }
            }
        }
    }

    fn versions_now(&self) -> Vec<Option<(SystemTime, u64)>> {
        let version = |path: &PathBuf| {
            let file = path.metadata().ok()?;
            Some((file.modified().ok()?, file.len()))
        };
        self.paths.iter().map(version).collect()
    }
}
