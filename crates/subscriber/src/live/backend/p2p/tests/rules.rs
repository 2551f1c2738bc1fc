//! Headers that are mined anew, so that only the rule under test can refuse them.

use bitcoin::block::Header;
use bitcoin::hashes::Hash;
use bitcoin::params::Params;
use bitcoin::{BlockHash, CompactTarget, Network, Target};
use hashbeat_verifier::UnixTime;

use super::mock::{after, grind, raw};
use crate::live::backend::p2p::fault::HeaderFault;
use crate::live::backend::p2p::header_rules::Checked;

/// One hash in 2,048 meets it.
const EASIEST: u32 = 0x1f20_0000;
const TWICE_AS_HARD: u32 = 0x1f10_0000;
const NOW: u32 = 1_800_000_000;

/// A network's rules with an easy limit, and periods of 16 blocks of 10 s.
struct Miner {
    params: Params,
    last: Header,
    checked: Checked,
}

impl Miner {
    fn new(network: Network) -> Self {
        let mut params = Params::new(network);
        params.max_attainable_target = Target::from_compact(CompactTarget::from_consensus(EASIEST));
        (params.pow_target_spacing, params.pow_target_timespan) = (10, 160);
        let genesis = bitcoin::constants::genesis_block(network).header;
        let bits = CompactTarget::from_consensus(EASIEST);
        let last = Header { bits, time: NOW - 100_000, ..genesis };
        Self { params, last, checked: Checked::trusted(raw(&last), 0) }
    }

    /// Returns one at the end of its first period, which took half the time that it should.
    fn before_retarget(network: Network) -> Self {
        let mut miner = Self::new(network);
        (0..14).for_each(|_| miner.add(5, EASIEST));
        miner.add(10, EASIEST);
        miner
    }

    fn next(&self, seconds: i32, bits: u32) -> Header {
        let time = self.last.time.strict_add_signed(seconds);
        Header { time, bits: CompactTarget::from_consensus(bits), ..after(&self.last, 0) }
    }

    fn check(&self, header: &Header) -> Result<Checked, HeaderFault> {
        self.checked.child(&raw(header), &self.params, UnixTime::from_secs(NOW.into()))
    }

    fn fault(&self, header: Header) -> Option<HeaderFault> {
        let mined = grind(header, true);
        assert!(mined.validate_pow(mined.target()).is_ok());
        self.check(&mined).err()
    }

    #[track_caller]
    fn add(&mut self, seconds: i32, bits: u32) {
        self.last = grind(self.next(seconds, bits), true);
        self.checked = self.check(&self.last).unwrap();
    }

    #[track_caller]
    fn assert_requires(&self, seconds: i32, required: u32) {
        for found in [EASIEST, TWICE_AS_HARD, required - 1, required + 1, required] {
            let expected = (found != required).then_some(HeaderFault::Target { found, required });
            assert_eq!(self.fault(self.next(seconds, found)), expected);
        }
    }
}

#[test]
fn only_the_exact_target_passes_at_and_between_retargets() {
    let mut miner = Miner::before_retarget(Network::Bitcoin);
    miner.assert_requires(10, TWICE_AS_HARD);
    miner.add(10, TWICE_AS_HARD);
    miner.assert_requires(10, TWICE_AS_HARD);
    miner.assert_requires(1000, TWICE_AS_HARD);
    assert_eq!(miner.checked.own_work, miner.last.work());

    // However fast a period is, the target falls to a quarter at most.
    (0..15).for_each(|_| miner.add(1, TWICE_AS_HARD));
    miner.assert_requires(10, TWICE_AS_HARD - 0x0c_0000);
}

#[test]
fn a_test_network_requires_the_easiest_target_after_a_gap_and_only_then() {
    for (network, after_period) in [(Network::Testnet, EASIEST), (Network::Testnet4, TWICE_AS_HARD)]
    {
        let mut miner = Miner::before_retarget(network);
        miner.assert_requires(21, TWICE_AS_HARD);
        miner.add(10, TWICE_AS_HARD);
        miner.assert_requires(20, TWICE_AS_HARD);
        miner.assert_requires(21, EASIEST);
        miner.add(21, EASIEST);
        miner.assert_requires(9, TWICE_AS_HARD);

        // The period takes just its time, and ends on an easy block. Only testnet3 goes by that.
        (0..13).for_each(|_| miner.add(9, TWICE_AS_HARD));
        miner.add(22, EASIEST);
        miner.assert_requires(10, after_period);
    }
}

#[test]
fn a_time_must_be_after_the_median_and_within_two_hours_of_now() {
    let mut miner = Miner::new(Network::Bitcoin);
    assert_eq!(miner.fault(miner.next(0, EASIEST)), Some(HeaderFault::TooEarly));
    (0..12).for_each(|_| miner.add(10, EASIEST));
    assert_eq!(miner.fault(miner.next(-50, EASIEST)), Some(HeaderFault::TooEarly));
    assert_eq!(miner.fault(miner.next(-49, EASIEST)), None);
    let at = |time| miner.fault(Header { time, ..miner.next(0, EASIEST) });
    assert_eq!((at(NOW + 7200), at(NOW + 7201)), (None, Some(HeaderFault::TooLate)));
}

#[test]
fn only_testnet4_refuses_a_time_warp() {
    for (network, fault) in
        [(Network::Testnet4, Some(HeaderFault::TimeWarp)), (Network::Testnet, None)]
    {
        let mut miner = Miner::new(network);
        (0..15).for_each(|_| miner.add(1000, EASIEST));
        assert_eq!(miner.fault(miner.next(-600, EASIEST)), None);
        assert_eq!(miner.fault(miner.next(-601, EASIEST)), fault);
    }
}

#[test]
fn a_wrong_link_and_missing_work_each_have_their_own_cause() {
    let miner = Miner::new(Network::Bitcoin);
    let next = miner.next(10, EASIEST);
    let stray = Header { prev_blockhash: BlockHash::all_zeros(), ..next };
    assert_eq!(miner.fault(stray), Some(HeaderFault::Link));
    assert_eq!(miner.check(&grind(next, false)).err(), Some(HeaderFault::ProofOfWork));
}
