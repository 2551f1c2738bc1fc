//! Header files in every form, whole and damaged.

mod ethereum;
mod exports;
mod one_result;
mod results;
mod rows;

use std::io::{self, Read};

use hashbeat_subscriber::{Blocks, headers};
use hashbeat_verifier::{Chain, Header, UnixTime};
use proptest::prelude::*;
use serde_json::json;

use crate::support::chain::{BITS, blocks, hashes};
use crate::support::seeded;

const END: UnixTime = UnixTime::from_secs(1_700_000_000);

fn read(input: impl Read) -> Result<Blocks, String> {
    headers::read(input, Chain::Bitcoin)
        .map(|loaded| loaded.blocks)
        .map_err(|error| error.to_string())
}

fn raw(chain: &[Header]) -> Vec<u8> {
    chain.iter().flat_map(|header| header.as_bytes().to_vec()).collect()
}

fn rows(chain: &[Header], row: impl Fn(&Header, &bitcoin::block::Header) -> String) -> String {
    chain
        .iter()
        .map(|header| {
            row(header, &bitcoin::consensus::deserialize(header.as_bytes()).unwrap()) + "\n"
        })
        .collect()
}

fn forms(chain: &[Header]) -> Vec<(&'static str, String)> {
    let core = |header: &Header, fields: &bitcoin::block::Header| {
        json!({
            "hash": header.id(), "version": 0x2000_0000, "versionHex": "20000000", "merkleroot": fields.merkle_root,
            "time": fields.time, "nonce": fields.nonce, "bits": format!("{BITS:08x}"), "previousblockhash": header.parent(),
        })
    };
    let esplora = rows(chain, |header, fields| {
        let block = json!({
            "id": header.id(), "version": 0x2000_0000, "timestamp": fields.time, "merkle_root": fields.merkle_root,
            "previousblockhash": header.parent(), "nonce": fields.nonce, "bits": BITS,
        });
        block.to_string()
    });
    let six_fields = rows(chain, |header, f| {
        format!(
            "536870912;0x{};{};{};0x{BITS:x};{}",
            header.parent(),
            f.merkle_root,
            f.time,
            f.nonce
        )
    });
    let blockchair = rows(chain, |header, f| {
        let time = jiff::Timestamp::from_second(f.time.into()).unwrap().strftime("%F %T");
        format!("{}\t{time}\t536870912\t{}\t{}\t{BITS}", header.id(), f.merkle_root, f.nonce)
    });
    vec![
        ("hex", rows(chain, |header, _| hex::encode(header.as_bytes()))),
        (
            "upper-case hex",
            rows(chain, |header, _| format!("0x{}", hex::encode_upper(header.as_bytes()))),
        ),
        (
            "a header column",
            format!(
                "My export, 2026\n\nHash,Header\n{}",
                rows(chain, |h, _| format!("{},\"{}\"\n,", h.id(), hex::encode(h.as_bytes())))
            ),
        ),
        (
            "six fields",
            format!("version;prev_block;merkle_root;timestamp;bits;nonce\n{six_fields}"),
        ),
        ("Blockchair", format!("hash\ttime\tversion\tmerkle_root\tnonce\tbits\n{blockchair}")),
        (
            "an error cell and milliseconds",
            format!(
                "height,version,parent,merkle_root,time,bits,nonce\n{}",
                rows(chain, |h, f| format!(
                    "#N/A,536870912,{},{},{}000,{BITS},{}",
                    h.parent(),
                    f.merkle_root,
                    f.time,
                    f.nonce
                ))
            ),
        ),
        ("bitcoin-cli", rows(chain, |header, fields| format!("{:#}", core(header, fields)))),
        (
            "RPC answers",
            rows(chain, |header, fields| {
                json!({ "result": core(header, fields), "error": null }).to_string()
            }),
        ),
        ("an Esplora page", format!("[{}]", esplora.trim().replace('\n', ","))),
        ("Esplora lines", esplora),
    ]
}

#[test]
fn every_form_order_and_encoding_gives_the_same_blocks() {
    let chain = blocks(20, END);
    let expected = read(&raw(&chain)[..]).unwrap();
    let newest_first: Vec<Header> = chain.iter().rev().cloned().collect();
    let repeated: Vec<Header> =
        chain.iter().flat_map(|header| [header.clone(), header.clone()]).collect();
    for order in [&chain, &newest_first, &repeated] {
        assert_eq!(read(&raw(order)[..]).unwrap().best(), expected.best());
        for (name, text) in forms(order) {
            let utf16 = |bytes: fn(u16) -> [u8; 2]| {
                format!("\u{feff}{text}").encode_utf16().flat_map(bytes).collect::<Vec<u8>>()
            };
            let windows = format!("\u{feff}{}", text.replace('\n', "\r\n")).into_bytes();
            for bytes in [
                text.clone().into_bytes(),
                windows,
                utf16(u16::to_le_bytes),
                utf16(u16::to_be_bytes),
            ] {
                assert_eq!(
                    read(&bytes[..]).unwrap_or_else(|error| panic!("{name}: {error}")).best(),
                    expected.best(),
                    "{name}"
                );
            }
        }
    }
}

#[test]
fn electrums_gaps_are_passed_over_and_give_the_heights() {
    let chain = blocks(20, END);
    let loaded = headers::read(
        &[raw(&chain[..3]), vec![0; 7 * 80], raw(&chain[10..])].concat()[..],
        Chain::Bitcoin,
    )
    .unwrap();
    assert_eq!(
        (loaded.blocks.best().len(), loaded.blocks.height(0), loaded.before_gap),
        (10, Some(10), 3)
    );
}

#[test]
fn each_fault_is_named_with_its_place() {
    let chain = blocks(10, END);
    let with_gap = [&chain[..4], &chain[5..]].concat();
    let mut unworked = chain.clone();
    unworked[6] =
        hashes(chain[5].id(), [0; 32], END, BITS).find(|header| !header.is_block()).unwrap();
    let text = |chain: &[Header], form: usize| forms(chain).remove(form).1.into_bytes();
    let numbered = |heights: [u32; 3]| {
        let row = |(height, header): (&u32, &Header)| {
            format!("{height},{}\n", hex::encode(header.as_bytes()))
        };
        format!("height,header\n{}", heights.iter().zip(&chain).map(row).collect::<String>())
            .into_bytes()
    };
    for (bytes, message) in [
        (raw(&with_gap), "header 5 (byte 320): gap or broken link"),
        (text(&with_gap, 0), "line 5: gap or broken link"),
        (text(&with_gap, 4), "line 6: gap or broken link"),
        (text(&unworked, 3), "line 8: bad proof of work"),
        (raw(&chain)[..790].to_vec(), "header 10 (byte 720): the input is cut off"),
        (text(&chain, 0)[..400].to_vec(), "line 3: a header is 80 bytes, not 39"),
        (text(&chain, 8)[..700].to_vec(), "line 1: the input is cut off"),
        (b"time,nonce,merkleroot\n1,2,3\n".to_vec(), "line 2: `version` is missing"),
        (b"height,header\n1,\n".to_vec(), "line 2: `header` is missing"),
        (
            numbered([9, 1, 2]),
            "line 2: the height is 9, but the links and the other heights make it 0",
        ),
        (format!("height,script\n1,{}\n", "ab".repeat(49)).into_bytes(), "no headers found"),
        (
            text(&chain, 0).into_iter().flat_map(|byte| [byte, 0]).collect(),
            "header 1 (byte 0): this is UTF-16 with no byte-order mark",
        ),
        (Vec::new(), "no headers found"),
    ] {
        let error = read(&bytes[..]).unwrap_err();
        assert!(error.starts_with(message), "{error}");
    }
}

#[test]
fn endless_input_is_refused_at_a_limit() {
    for byte in [0, b'a', b'\n', b' '] {
        assert!(read(io::repeat(byte)).unwrap_err().contains("which is the limit"), "{byte}");
    }
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn no_damage_panics_the_reader_or_gets_a_foreign_block_in(form in 0..10_usize, place: prop::sample::Index, junk in prop::collection::vec(any::<u8>(), 0..4)) {
        static CHAIN: std::sync::LazyLock<Vec<Header>> = std::sync::LazyLock::new(|| blocks(4, END));
        let mut bytes = forms(&CHAIN).remove(form).1.into_bytes();
        let at = place.index(bytes.len());
        bytes.splice(at..=at, junk);
        if let Ok(blocks) = read(&bytes[..]) {
            // A damaged last header can meet this easy target by chance.
            prop_assert!(blocks.best().iter().rev().skip(1).all(|block| CHAIN.iter().any(|header| header.id() == block.id())));
        }
    }
}
