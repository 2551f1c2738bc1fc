//! Drives the agent's parsers with arbitrary bytes, for `cargo fuzz` and the property tests.

use hashbeat_verifier::{BlockId, Chain, merkle_root};

use crate::Share;
pub use crate::ingest::capture::fuzzing::capture;
use crate::ingest::proxy::extranonce::ExtranonceRewriter;
use crate::ingest::proxy::proxy_header;
use crate::ingest::share_file::read_shares;
use crate::ingest::stratum::lines::{Lines, MAX_MINER_LINE, Piece};
use crate::ingest::stratum::message::Message;
use crate::ingest::stratum::{Batch, Conversation, Event, Side};

/// Plays `bytes` as both sides of a Stratum connection, in chunks of a size that they choose.
pub fn stratum(bytes: &[u8]) {
    let (mut conversation, mut batch) = (Conversation::default(), Batch::default());
    let mut rewriter = ExtranonceRewriter::new(Default::default(), [127, 0, 0, 1].into());
    let mut lines = Lines::new(MAX_MINER_LINE);
    let mut joined = Vec::<u8>::new();
    for chunk in bytes.chunks(1 + bytes.len() % 97) {
        conversation.read(Side::Pool, chunk, (), &mut batch);
        conversation.read(Side::Miner, chunk, (), &mut batch);
        lines.feed(chunk, |piece| {
            joined.extend(piece.bytes());
            let Piece::Line(line) = piece else { return };
            let Some(message) = Message::parse(line) else { return };
            for changed in [
                rewriter.for_miner(line, &message, |_| [1; 4]),
                rewriter.renew(BlockId::from_bytes([0; 32]), [2; 4]),
                rewriter.for_pool(line, &message, |line| conversation.is_good_share(line)),
            ] {
                let is_message =
                    |line: Vec<u8>| line.ends_with(b"\n") && Message::parse(&line).is_some();
                assert!(changed.is_none_or(is_message), "a message stays a message");
            }
        });
    }
    joined.extend(lines.rest());
    assert_eq!(joined, bytes, "cutting into lines loses nothing");
    batch.drain(|(), event| {
        let Event::Share(share) = event else { return };
        let proof = share.proof();
        assert_eq!(share.header.as_bytes()[36..68], merkle_root(&proof.coinbase, &proof.branch));
    });
}

/// Reads `bytes` as a PROXY header.
pub fn proxy_header(bytes: &[u8]) {
    if let proxy_header::Parsed::Header(len, _) = proxy_header::parse(bytes) {
        assert!(len <= bytes.len());
    }
}

/// Reads `bytes` as one share, and as a file of them.
pub fn share_line(bytes: &[u8]) {
    let check = |_, share: Result<Share, _>| {
        let Ok(share) = share else { return };
        assert!(share.proof.is_none_or(|proof| proof.proves(&share.header)));
    };
    check(0, Share::parse(&String::from_utf8_lossy(bytes), Chain::Bitcoin));
    _ = read_shares(bytes, Chain::Bitcoin, check);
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
        r#"{"id":4,"method":"mining.get_transactions(b0000000)","params":["b0000000"],"client_id":1}"#,
        "\n\x7f\x12\x13\0\0\0\0abcdefghijkl",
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
