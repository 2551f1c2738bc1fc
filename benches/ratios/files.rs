//! Loading header files, and `history` on them.

use std::hint::black_box;

use hashbeat_subscriber::headers;
use hashbeat_verifier::{Chain, Header, UnixTime};

use crate::support::chain::{ORIGIN, hashes};
use crate::support::process::{hashbeat, json_of, resident};
use crate::support::shared;
use crate::{sha256d, shortest, target};

fn load(bytes: &[u8]) -> hashbeat_subscriber::Blocks {
    headers::read(bytes, Chain::Bitcoin).unwrap().blocks
}

pub(crate) fn load_and_history() -> Vec<bool> {
    let mut results = generated();
    if std::env::var_os("HASHBEAT_SHARED").is_some() {
        results.extend(real());
    } else {
        println!("skipped real headers: HASHBEAT_SHARED is not set");
    }
    results
}

fn generated() -> Vec<bool> {
    let mut file = Vec::with_capacity(80_000_000);
    let mut parent = ORIGIN;
    for height in 1..=1_000_000 {
        let header = hashes(parent, [0; 32], UnixTime::from_secs(600 * height), 0x207f_ffff)
            .find(Header::is_block)
            .unwrap();
        file.extend(header.as_bytes());
        parent = header.id();
    }
    let sizes = [&file[..8_000_000], &file[..]];
    let [few, many] = sizes.map(|bytes| {
        let before = resident(std::process::id());
        let blocks = load(bytes);
        (resident(std::process::id()) - before) / blocks.best().len() as f64
    });
    let [short, long] = shortest(5, [&mut || drop(load(sizes[0])), &mut || drop(load(sizes[1]))]);
    vec![
        target(
            "time a header at a million over that at 100,000",
            long / short / 10.0,
            ..=1.5,
            format!("{long:.2} s for a million"),
        ),
        target(
            "memory a header at a million over that at 100,000",
            many / few,
            ..=1.5,
            format!("{many:.0} bytes against {few:.0}"),
        ),
    ]
}

fn real() -> Vec<bool> {
    let file = std::fs::read(shared("data/bitcoin/mainnet-241920-340000.bin")).unwrap();
    // Like the bare hashing, loading gets one core.
    let one_core = rayon::ThreadPoolBuilder::new().num_threads(1).build().unwrap();
    let mut hash_alone = || file.chunks(80).for_each(|header| _ = black_box(sha256d(header)));
    let [ours, bare] =
        shortest(30, [&mut || drop(one_core.install(|| load(&file))), &mut hash_alone]);

    let folder = tempfile::tempdir().unwrap();
    for (name, count) in [("short", 10_000), ("long", 98_000)].iter() {
        std::fs::write(folder.path().join(name), &file[..80 * count]).unwrap();
    }
    let history = |name: &str| {
        drop(json_of(hashbeat(&format!("history --headers {name}")).current_dir(&folder)))
    };
    let [short, long] = shortest(2, [&mut || history("short"), &mut || history("long")]);
    vec![
        target(
            "loading 98,081 headers over hashing them",
            ours / bare,
            ..=2.0,
            format!("{:.1} ms against {:.1}", 1e3 * ours, 1e3 * bare),
        ),
        target(
            "history's time a header at 98,000 over that at 10,000",
            long / short / 9.8,
            ..=1.5,
            format!("{long:.1} s against {short:.2}"),
        ),
    ]
}
