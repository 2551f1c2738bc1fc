use std::future::pending;

use hashbeat_verifier::SecretKey;
use hashbeat_verifier::http::Endpoint;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::*;

/// A log that panics in the thread that tells it of the first report, which is the publisher.
struct FaultyLog;

impl io::Write for FaultyLog {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        assert!(!String::from_utf8_lossy(line).contains("signed the first report"), "no ink");
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_thread_that_panics_fails_health_but_ends_no_relay_and_costs_no_share() {
    tracing_subscriber::fmt().with_writer(|| FaultyLog).init();
    let folder = tempfile::tempdir().unwrap();
    let pool = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let any_port = "127.0.0.1:0".parse().unwrap();
    let mut config = Config::new(Network::REGTEST, SecretKey::from_seed([1; 32]), folder.path());
    config.interval = Duration::from_millis(100);
    config.http = Some(any_port);
    config.stratum = Some(StratumConfig::new([(any_port, pool.local_addr().unwrap().to_string())]));
    let agent = Agent::start(config).await.unwrap();
    let timeout = Duration::from_secs(90);
    let http = Endpoint::from_address(&agent.http_address().unwrap().to_string(), timeout).unwrap();
    let health = || {
        let mut response = http.get("health").call().unwrap();
        (response.status().as_u16(), response.body_mut().read_to_string().unwrap())
    };
    let mut miner = TcpStream::connect(agent.stratum_addresses()[0]).await.unwrap();
    let (mut at_pool, _) = pool.accept().await.unwrap();
    assert_eq!(health().0, 200);

    agent.submit(&Share::new(Chain::Bitcoin.read(&[0x20; 80]).unwrap()));
    let cause = "the publisher panicked: no ink";
    assert_eq!(tokio::time::timeout(timeout, agent.ended()).await.unwrap(), cause);
    // Only the signal, which is looked at last, ends the command.
    until_the_end(&agent, pending(), async {}).await.unwrap();
    let (status, body) = health();
    assert!(status == 503 && body.contains(cause), "{status} {body}");

    miner.write_all(b"a share\n").await.unwrap();
    let mut share = [0; 8];
    at_pool.read_exact(&mut share).await.unwrap();
    let answering = async {
        // The pool answers only once the agent has begun to stop.
        assert_eq!(at_pool.read(&mut [0]).await.unwrap(), 0);
        at_pool.write_all(b"accepted\n").await.unwrap();
        drop(at_pool);
    };
    tokio::join!(agent.stop(), answering);
    let mut answer = String::new();
    miner.read_to_string(&mut answer).await.unwrap();
    assert_eq!((&share, answer.as_str()), (b"a share\n", "accepted\n"));

    // With no miners to keep, the command ends, so that it is restarted.
    let folder = tempfile::tempdir().unwrap();
    let mut config = Config::new(Network::REGTEST, SecretKey::from_seed([1; 32]), folder.path());
    config.interval = Duration::from_millis(100);
    let agent = Agent::start(config).await.unwrap();
    agent.submit(&Share::new(Chain::Bitcoin.read(&[0x20; 80]).unwrap()));
    let end = tokio::time::timeout(timeout, until_the_end(&agent, pending(), pending())).await;
    assert!(end.unwrap().unwrap_err().to_string().starts_with(cause));
}
