//! Noticing that a thread or task has ended early, and why.

use std::any::Any;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};

use futures::FutureExt;
use tokio::sync::{oneshot, watch};

use super::text::printable;

/// Keeps the cause of the first early end among the jobs that it runs. Clones share it.
#[derive(Debug, Clone, Default)]
pub struct Supervisor(watch::Sender<Option<String>>);

impl Supervisor {
    /// Wraps `job` for spawning, so that a panic in it is noted under `name`.
    pub async fn task(self, name: &'static str, job: impl Future<Output = ()>) {
        if let Err(panic) = AssertUnwindSafe(job).catch_unwind().await {
            self.note_panic(name, &*panic);
        }
    }

    /// Runs `job` on a thread called `name`, and notes a panic in it. The result resolves
    /// when the thread has ended, and may be dropped.
    ///
    /// # Errors
    /// If the system gives no thread.
    pub fn thread(
        &self,
        name: &'static str,
        job: impl FnOnce() + Send + 'static,
    ) -> io::Result<oneshot::Receiver<()>> {
        let supervisor = self.clone();
        let (has_ended, ended) = oneshot::channel();
        let watched = move || {
            if let Err(panic) = catch_unwind(AssertUnwindSafe(job)) {
                supervisor.note_panic(name, &*panic);
            }
            _ = has_ended.send(());
        };
        std::thread::Builder::new().name(name.into()).spawn(watched).map(|_| ended)
    }

    /// Waits for another part's `ended`, and notes its cause here.
    pub async fn follow(self, ended: impl Future<Output = String>) {
        self.fail(ended.await);
    }

    /// Notes an early end. Only the first is kept, since later ones usually follow from it.
    pub fn fail(&self, cause: String) {
        self.0.send_if_modified(|first| {
            let is_first = first.is_none();
            first.get_or_insert(cause);
            is_first
        });
    }

    /// Returns the cause, if a job has ended early.
    pub fn cause(&self) -> Option<String> {
        self.0.borrow().clone()
    }

    /// Resolves with the cause once a job has ended early, and never otherwise.
    pub fn ended(&self) -> impl Future<Output = String> + Send + use<> {
        let mut first = self.0.subscribe();
        async move {
            let cause = first.wait_for(Option::is_some).await.ok().and_then(|cause| cause.clone());
            match cause {
                Some(cause) => cause,
                None => std::future::pending().await,
            }
        }
    }

    fn note_panic(&self, name: &str, panic: &(dyn Any + Send)) {
        let formatted = panic.downcast_ref::<String>().map(String::as_str);
        let message = formatted.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message");
        self.fail(format!("the {name} panicked: {}", printable(message, 300)));
    }
}
