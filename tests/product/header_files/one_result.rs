//! One run of headers, in every form, order and encoding, gives one result.

use hashbeat_subscriber::{Blocks, Estimator, Evidence, Method, PoolList, headers};
use hashbeat_verifier::Chain;
use proptest::prelude::*;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use super::exports::{COLUMNS, Mined, bare, containers, mine, rows, run};
use crate::support::seeded;

const LENGTH: u64 = 14;

/// Returns text as some editor or script might leave it.
fn dress(text: &str, rng: &mut StdRng) -> Vec<u8> {
    let title = ["", "My export\n\n", "[2025] blocks\n", "# saved today\n"][rng.random_range(0..4)];
    let text =
        format!("{title}{text}").replace('\n', ["\n", "\r\n", "\n\n"][rng.random_range(0..3)]);
    match rng.random_range(0..4) {
        0 => format!("\u{feff}{text}").into_bytes(),
        1 => format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        _ => text.into_bytes(),
    }
}

fn raw(blocks: &[Mined]) -> Blocks {
    let bytes: Vec<u8> = blocks.iter().flat_map(|block| block.header.as_bytes().to_vec()).collect();
    super::read(&bytes[..]).unwrap()
}

/// Returns an estimate that depends on each block's hash, time and target, and the stale ones.
fn estimate(blocks: &Blocks) -> hashbeat_subscriber::Estimate {
    let evidence = Evidence::new(blocks.clone(), PoolList::default());
    evidence.estimate(LENGTH as usize - 2, &Estimator::new(Method::Work)).unwrap()
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn every_form_of_one_run_gives_one_result(seed: u64, first in prop::sample::select(&[0_u64, 1000]), order in 0..3) {
        let rng = &mut StdRng::seed_from_u64(seed);
        let mut blocks = run(rng, first, LENGTH);
        // One block has a stale sibling, which may be the tip's.
        let rival = blocks[rng.random_range(3..LENGTH as usize)].clone();
        let later = rival.header.time().to_secs() as u32 + 5;
        blocks.push(mine(rng, rival.header.parent(), later, rival.height));
        let expected = raw(&blocks);
        prop_assert_eq!((expected.best().len(), expected.stale_count()), (LENGTH as usize, 1));
        match order {
            0 => {}
            1 => blocks.reverse(),
            _ => {
                blocks.extend_from_within(..4);
                blocks.shuffle(rng);
            }
        }
        let reordered = raw(&blocks);
        prop_assert_eq!(reordered.best(), expected.best());

        let mut forms: Vec<(String, String, bool, bool)> = Vec::new();
        forms.extend(bare(&blocks).into_iter().map(|(name, text, heights)| (name.into(), text, heights, true)));
        for (source, columns) in COLUMNS {
            for without in [&[][..], &["parent"], &["parent", "height"], &["hash"]] {
                // On so easy a target, only a hash can settle a tip's seconds.
                if without == ["hash"] && ["no seconds", "days"].contains(source) {
                    continue;
                }
                let has_parents = columns.contains("header") || !without.contains(&"parent");
                let is_numbered = columns.contains("id=height") && has_parents;
                let has_heights = columns.contains("height") && !without.contains(&"height") && !is_numbered;
                for (container, text) in containers(&rows(&blocks, columns, without)) {
                    forms.push((format!("{source} without {without:?} in {container}"), text, has_heights, has_parents));
                }
            }
        }
        for (name, text, has_heights, has_parents) in forms {
            let loaded = headers::read(&dress(&text, rng)[..], Chain::Bitcoin);
            let loaded = loaded.map_err(|error| TestCaseError::fail(format!("{name}: {error}")))?;
            // The oldest row cannot be checked without its parent's hash.
            let left_out = usize::from(!has_parents && first > 0);
            let height = (has_heights || first == 0).then_some(first + left_out as u64);
            prop_assert_eq!(loaded.blocks.best(), &expected.best()[left_out..], "{}", name);
            prop_assert_eq!((loaded.without_parent, loaded.blocks.height(0)), (left_out, height), "{}", name);
            prop_assert_eq!(loaded.blocks.stale_count(), 1, "{}", name);
            prop_assert_eq!(estimate(&loaded.blocks), estimate(&expected), "{}", name);
        }
    }
}
