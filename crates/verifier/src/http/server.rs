//! An HTTP server with limits on connections and on slow clients.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use axum::Router;
use axum::extract::Request;
use axum::http::StatusCode;
use axum::middleware::{self, Next};
use axum::response::Response;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::task::{JoinHandle, JoinSet};

use super::caller::Caller;
use crate::Secret;
use crate::Supervisor;

const MAX_CONNECTIONS: usize = 512;
/// For a request's head, and again for its body and the start of the answer.
const TIMEOUT: Duration = Duration::from_secs(30);

/// Why an HTTP server could not start.
#[derive(Debug, thiserror::Error)]
pub enum BindError {
    /// Other machines could reach private routes.
    #[error(
        "{0} is not a loopback address, so it needs a token: give --token-file, or use 127.0.0.1"
    )]
    NeedsToken(SocketAddr),
    /// The system refused.
    #[error("cannot serve HTTP on {0}: {1}; choose another --http address")]
    Io(SocketAddr, io::Error),
}

/// A running server. It stops, with all its connections, when dropped.
#[derive(Debug)]
pub struct Server {
    address: SocketAddr,
    task: JoinHandle<()>,
    supervisor: Supervisor,
}

impl Server {
    /// Serves `public` to anyone, and `private` to those who show the token.
    ///
    /// Without a token, `private` is for programs on this machine and pages of this origin.
    ///
    /// # Errors
    /// If the address cannot be bound, or has private routes off loopback without a token.
    pub async fn start(
        address: SocketAddr,
        public: Router,
        private: Router,
        token: Option<Secret>,
    ) -> Result<Self, BindError> {
        let mut routes = public;
        if private.has_routes() {
            if token.is_none() && !address.ip().is_loopback() {
                return Err(BindError::NeedsToken(address));
            }
            routes = routes.merge(super::access::guard(private, token));
        }
        let failed = |error| BindError::Io(address, error);
        let listener = TcpListener::bind(address).await.map_err(failed)?;
        let address = listener.local_addr().map_err(failed)?;
        tracing::info!("serving HTTP on http://{address}");
        let serving = serve(listener, routes.layer(middleware::from_fn(in_time)));
        let supervisor = Supervisor::default();
        let task = tokio::spawn(supervisor.clone().task("HTTP server", serving));
        Ok(Self { address, task, supervisor })
    }

    /// Resolves with the cause if it stops accepting connections before it is dropped.
    pub fn ended(&self) -> impl Future<Output = String> + Send + use<> {
        self.supervisor.ended()
    }

    /// Returns where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn in_time(request: Request, next: Next) -> Result<Response, StatusCode> {
    tokio::time::timeout(TIMEOUT, next.run(request)).await.or(Err(StatusCode::REQUEST_TIMEOUT))
}

async fn serve(listener: TcpListener, routes: Router) {
    let mut connections = JoinSet::new();
    loop {
        while connections.try_join_next().is_some() {}
        if connections.len() >= MAX_CONNECTIONS {
            connections.join_next().await;
        }
        let Ok((socket, client)) = listener.accept().await else {
            // Most likely no file descriptor is free.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        _ = socket.set_nodelay(true);
        let Ok(server) = socket.local_addr() else { continue };
        let (routes, caller) =
            (TowerToHyperService::new(routes.clone()), Caller::new(client, server));
        let service = service_fn(move |mut request: Request<Incoming>| {
            request.extensions_mut().insert(caller.clone());
            routes.call(request)
        });
        connections.spawn(
            http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(TIMEOUT)
                .max_buf_size(64 * 1024)
                .serve_connection(TokioIo::new(socket), service),
        );
    }
}
