//! The reports that a node serves.

use std::sync::Arc;

use tokio::sync::Semaphore;

use crate::MessageId;

/// How many reads may run at once, for peers and again for feed readers.
const READERS: u32 = 4;

/// A node's stored reports, which peers sync from as they would from its block files.
///
/// These methods may wait for a disk. They are called on threads that are meant for that.
pub trait Archive: Send + Sync + 'static {
    /// Returns up to `limit` ids stored after position `after`, each with its own position.
    ///
    /// Positions start above 0 and rise in the order of storing.
    fn list(&self, after: u64, limit: usize) -> Vec<(u64, MessageId)>;

    /// Returns the position of the report stored last.
    fn last_position(&self) -> u64;

    /// Returns an encoded report.
    fn get(&self, id: MessageId) -> Option<Vec<u8>>;
}

/// An archive as async code may use it: on blocking threads, a few reads at a time.
#[derive(Clone)]
pub(super) struct SlowArchive {
    archive: Arc<dyn Archive>,
    turns: Arc<Semaphore>,
}

impl SlowArchive {
    pub(super) fn new(archive: Arc<dyn Archive>) -> Self {
        Self { archive, turns: Arc::new(Semaphore::new(READERS as usize)) }
    }

    /// Runs `job` when it is its turn. A panic in it carries on in the caller.
    pub(super) async fn read<T: Send + 'static>(
        self,
        job: impl FnOnce(&dyn Archive) -> T + Send + 'static,
    ) -> T {
        let Self { archive, turns } = self;
        // The thread holds the turn, because it runs on even if the caller gives up.
        let turn = turns.acquire_owned().await;
        let reading = tokio::task::spawn_blocking(move || {
            let result = job(&*archive);
            drop((archive, turn));
            result
        });
        match reading.await.map_err(tokio::task::JoinError::try_into_panic) {
            Ok(result) => result,
            Err(Ok(panic)) => std::panic::resume_unwind(panic),
            // The runtime is shutting down.
            Err(Err(_)) => std::future::pending().await,
        }
    }

    /// Waits until no thread holds the archive for a read.
    pub(super) async fn until_idle(&self) {
        _ = self.turns.acquire_many(READERS).await;
    }
}
