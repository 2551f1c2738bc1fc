//! Which user of this machine is at the other end of a connection.

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};

/// The two ends of an accepted connection. The server puts it in each request.
#[derive(Debug, Clone)]
pub(super) struct Caller {
    client: SocketAddr,
    server: SocketAddr,
    is_own_user: Arc<OnceLock<bool>>,
}

impl Caller {
    pub(super) fn new(client: SocketAddr, server: SocketAddr) -> Self {
        Self { client, server, is_own_user: Arc::default() }
    }

    /// Tells whether the client is root, or the user that the server runs as.
    pub(super) fn is_own_user(&self) -> bool {
        *self.is_own_user.get_or_init(|| {
            // Only Linux tells who owns a TCP socket.
            !cfg!(target_os = "linux")
                || owner(self.client, self.server)
                    .is_some_and(|user| user == 0 || Some(user) == owner(self.server, self.client))
        })
    }
}

/// Asks Linux for the user who has the socket at `near` open, as `sock_diag(7)` describes. It is
/// one look-up, whereas `/proc/net/tcp` lists each of a pool's miners.
fn owner(near: SocketAddr, far: SocketAddr) -> Option<u32> {
    use std::io::Read;

    const AF_NETLINK: i32 = 16;
    const NETLINK_SOCK_DIAG: i32 = 4;
    const SOCK_DIAG_BY_FAMILY: [u8; 2] = 20_u16.to_ne_bytes();
    const TCP: u8 = 6;
    const LISTENING: u8 = 10;

    let octets = |end: SocketAddr| match end {
        SocketAddr::V4(end) => [&end.ip().octets()[..], &[0; 12]].concat(),
        SocketAddr::V6(end) => end.ip().octets().to_vec(),
    };
    let request = [
        // `nlmsghdr`: the length, the type, NLM_F_REQUEST, and no sequence number or port.
        &72_u32.to_ne_bytes()[..],
        &SOCK_DIAG_BY_FAMILY,
        &1_u16.to_ne_bytes(),
        &[0; 8],
        // `inet_diag_req_v2`: the family, any state, the two ends, any interface and no cookie.
        &[if near.is_ipv4() { 2 } else { 10 }, TCP, 0, 0, 0xff, 0xff, 0xff, 0xff],
        &near.port().to_be_bytes(),
        &far.port().to_be_bytes(),
        &octets(near),
        &octets(far),
        &[0, 0, 0, 0, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff],
    ]
    .concat();
    let (kind, protocol) = (socket2::Type::DGRAM, Some(NETLINK_SOCK_DIAG.into()));
    let mut socket = socket2::Socket::new(AF_NETLINK.into(), kind, protocol).ok()?;
    // The kernel has answered by the time that `send` returns.
    socket.set_nonblocking(true).ok()?;
    socket.send(&request).ok()?;
    let mut answer = [0; 1024];
    let length = socket.read(&mut answer).ok()?;
    let word = |at: usize| Some(u32::from_ne_bytes(*answer[..length].get(at..)?.first_chunk()?));
    let (user, inode) = (word(80)?, word(84)?);
    // A socket that its process has closed has no inode, and may be shown as root's.
    (answer[4..6] == SOCK_DIAG_BY_FAMILY && answer[17] != LISTENING && inode != 0).then_some(user)
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::net::{TcpListener, TcpStream};
    use std::os::unix::fs::MetadataExt;

    use super::*;

    #[test]
    fn an_open_socket_is_its_users_and_a_closed_one_is_nobodys() {
        let user = tempfile::tempfile().unwrap().metadata().unwrap().uid();
        // Not every machine has IPv6.
        let listeners =
            [Some(TcpListener::bind("127.0.0.1:0").unwrap()), TcpListener::bind("[::1]:0").ok()];
        for listener in listeners.into_iter().flatten() {
            let server = listener.local_addr().unwrap();
            let socket = TcpStream::connect(server).unwrap();
            let (_accepted, client) = listener.accept().unwrap();
            assert_eq!([owner(client, server), owner(server, client)], [Some(user); 2]);
            assert!(Caller::new(client, server).is_own_user());
            drop(socket);
            assert!(!Caller::new(client, server).is_own_user());
        }
    }
}
