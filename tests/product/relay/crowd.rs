//! More miners and bytes at once than a relay thread serves in one round.

use std::io::{Read, Write};
use std::net::Shutdown;

use serde_json::json;

use super::{EASY, Rig, assert_passes, line, notice, notify, submit};
use crate::support::wait;

#[test]
fn every_byte_passes_and_every_share_is_rebuilt_although_all_hang_up_at_once() {
    const MINERS: u32 = 150;
    const SHARES: u32 = 90;
    let rig = Rig::new(|_, stratum| stratum.threads = 1.try_into().unwrap());
    let ends: Vec<_> = (0..MINERS).map(|_| rig.connect(b"")).collect();
    for (index, (miner, pool)) in ends.iter().enumerate() {
        let opening = [
            json!({ "id": 1, "result": [[], format!("{index:02x}"), 4] }),
            notice("set_difficulty", json!([EASY])),
            notify("j", "bb"),
        ];
        assert_passes(pool, miner, &opening.iter().flat_map(line).collect::<Vec<u8>>());
    }
    // Each miner sends more than one read takes.
    let shares: Vec<Vec<u8>> = (0..MINERS)
        .map(|miner| (0..SHARES).flat_map(|n| line(&submit("j", miner * SHARES + n))).collect())
        .collect();
    for ((miner, pool), sent) in ends.iter().zip(&shares) {
        (&*miner).write_all(sent).unwrap();
        miner.shutdown(Shutdown::Write).unwrap();
        pool.shutdown(Shutdown::Write).unwrap();
    }
    for ((_, pool), sent) in ends.iter().zip(&shares) {
        let mut received = Vec::new();
        (&*pool).read_to_end(&mut received).unwrap();
        assert!(received == *sent);
    }
    wait("all have gone", || rig.metric("connections") == 0);
    assert_eq!(rig.metric("shares_total"), u64::from(MINERS * SHARES));
    assert_eq!(rig.metric("lines_unparsed_total"), 0);
}
