//! Drives the agent's parsers with arbitrary bytes, for `cargo fuzz` and the property tests.

use hashbeat_verifier::{BlockId, Chain};

use crate::Share;
use crate::ingest::proxy::extranonce::ExtranonceRewriter;
use crate::ingest::proxy::proxy_header;
use crate::ingest::stratum::Session;
use crate::ingest::stratum::lines::{Lines, Piece};

/// Plays `bytes` as both sides of a Stratum connection, in chunks of a size that they choose.
pub fn stratum(bytes: &[u8]) {
    let mut session = Session::default();
    let mut rewriter = ExtranonceRewriter::default();
    let mut lines = Lines::default();
    let mut joined = Vec::<u8>::new();
    for chunk in bytes.chunks(1 + bytes.len() % 97) {
        lines.feed(chunk, |piece| match piece {
            Piece::Line(line) => {
                joined.extend(line);
                _ = session.pool_line(line);
                _ = session.miner_line(line);
                _ = rewriter.for_miner(line, |_| [1; 4]);
                rewriter.renew(BlockId::from_bytes([0; 32]), [2; 4]);
                if let Some(restored) = rewriter.for_pool(line) {
                    assert_eq!(restored.last(), line.last(), "a line stays a line");
                }
            }
            Piece::JunkStart(junk) | Piece::Junk(junk) => joined.extend(junk),
        });
    }
    joined.extend(lines.rest());
    assert_eq!(joined, bytes, "cutting into lines loses nothing");
}

/// Reads `bytes` as a PROXY header.
pub fn proxy_header(bytes: &[u8]) {
    if let proxy_header::Parsed::Header(len, _) = proxy_header::parse(bytes) {
        assert!(len <= bytes.len());
    }
}

/// Reads `bytes` as a line of the share feed.
pub fn share_line(bytes: &[u8]) {
    if let Ok(share) = Share::parse(&String::from_utf8_lossy(bytes), Chain::Bitcoin) {
        assert!(share.proof.is_none_or(|proof| proof.proves(&share.header)));
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::Index;

    const CONVERSATION: &str = concat!(
        r#"{"id":1,"result":{"version-rolling.mask":"1fffe000"}}"#,
        "\n",
        r#"{"id":2,"result":[[],"abcd",8],"error":null}"#,
        "\n",
        r#"{"method":"mining.set_difficulty","params":[1e-12]}"#,
        "\n",
        r#"{"method":"mining.notify","params":["j","0000000000000000000000000000000000000000000000000000000000000000","aa","bb",[],"20000000","1d00ffff","00000000",true]}"#,
        "\n",
        r#"{"id":3,"method":"mining.submit","params":["w","j","0011223344556677","00000001","00000002","00002000"]}"#,
        "\n",
        r#"{"id":3,"method":"mining.submit","params":["w","b0000000","00112233","00000001","00000002"]}"#,
        "\n",
        r#"{"method":"mining.set_extranonce","params":["ef",4]}"#,
        "\n",
    );

    /// Damages a good input in a few places, which reaches deeper than random bytes do.
    fn damaged(good: &[u8]) -> impl Strategy<Value = Vec<u8>> + use<> {
        let good = good.to_vec();
        prop::collection::vec((any::<Index>(), any::<u8>(), 0..3), 0..5).prop_map(move |edits| {
            let mut bytes = good.clone();
            for (place, byte, kind) in edits {
                let at = place.index(bytes.len());
                match kind {
                    0 => bytes[at] = byte,
                    1 => bytes.insert(at, byte),
                    _ => _ = bytes.remove(at),
                }
            }
            bytes
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 3000,
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            ..Default::default()
        })]

        #[test]
        fn no_conversation_panics_or_loses_bytes(bytes in damaged(CONVERSATION.as_bytes())) {
            super::stratum(&bytes);
        }

        #[test]
        fn no_proxy_header_panics(bytes in prop_oneof![
            damaged(b"PROXY TCP6 ::1 ::2 5 3333\r\n{}"),
            damaged(b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c\xc0\0\x02\x01\xc0\0\x02\x02\0\x05\x0d\x05"),
        ]) {
            super::proxy_header(&bytes);
        }

        #[test]
        fn no_share_line_panics(
            bytes in damaged(format!(r#"{{"header":"{}","coinbase":"00","share_difficulty":1e-12}}"#, "1d".repeat(80)).as_bytes()),
        ) {
            super::share_line(&bytes);
        }
    }
}
