//! A TCP path between two nodes on loopback, which can go dead without closing.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use hashbeat_verifier::node::Address;
use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::support::block_on;

/// It also stands for a NAT: the far end sees its address, and not the dialler's.
pub(super) struct Wire {
    pub(super) address: Address,
    /// When each connection came.
    pub(super) dials: Arc<Mutex<Vec<Instant>>>,
    silence: watch::Sender<()>,
    dead: Arc<Mutex<Vec<TcpStream>>>,
    _task: JoinSet<()>,
}

impl Wire {
    pub(super) fn to(node: &Address) -> Self {
        Self::between(Ipv4Addr::LOCALHOST, node)
    }

    pub(super) fn between(source: Ipv4Addr, node: &Address) -> Self {
        let port: u16 = node.to_string().split('/').nth(4).unwrap().parse().unwrap();
        let listener = block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let address = format!("/ip4/127.0.0.1/tcp/{}", listener.local_addr().unwrap().port());
        let mut wire = Self {
            address: address.parse().unwrap(),
            dials: Arc::default(),
            silence: watch::Sender::new(()),
            dead: Arc::default(),
            _task: JoinSet::new(),
        };
        let (dials, silence, dead) = (wire.dials.clone(), wire.silence.clone(), wire.dead.clone());
        let carry = async move {
            let mut connections = JoinSet::new();
            while let Ok((mut near, _)) = listener.accept().await {
                let (mut silenced, dead) = (silence.subscribe(), dead.clone());
                dials.lock().push(Instant::now());
                connections.spawn(async move {
                    let socket = TcpSocket::new_v4().unwrap();
                    socket.bind((source, 0).into()).unwrap();
                    let far_end = SocketAddr::from((Ipv4Addr::LOCALHOST, port));
                    let Ok(mut far) = socket.connect(far_end).await else { return };
                    tokio::select! {
                        biased;
                        _ = silenced.changed() => dead.lock().extend([near, far]),
                        _ = tokio::io::copy_bidirectional(&mut near, &mut far) => {}
                    }
                });
            }
        };
        block_on(async { wire._task.spawn(carry) });
        wire
    }

    /// Stops carrying the open connections, and tells neither end. New ones work.
    pub(super) fn go_dead(&self) {
        self.silence.send_replace(());
    }

    /// Lets both ends learn that the dead connections are gone.
    pub(super) fn close_dead(&self) {
        self.dead.lock().clear();
    }

    pub(super) fn dial_count(&self) -> usize {
        self.dials.lock().len()
    }
}
