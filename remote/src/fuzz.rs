//! This crate's fuzzing harnesses.

use vhost_nvme_fuzz_kit::Harness;

use crate::{discovery, falcon, target, tcp};

/// Each harness, with the target that it belongs to.
pub const HARNESSES: &[(&str, Harness)] = &[
    ("tcp", target::fuzz::CONNECTIONS),
    ("tcp", tcp::host::fuzz::QUEUE),
    ("tcp", tcp::host::fuzz::IDENTIFY),
    ("tcp", tcp::fuzz::CHAP),
    ("tcp", tcp::fuzz::KICKSTART),
    ("tcp", discovery::fuzz::LOG),
    ("tcp", discovery::fuzz::GROUPS),
    ("falcon", target::fuzz::ENGINES),
    ("falcon", target::fuzz::MANAGER),
    ("falcon", falcon::fuzz::HEADERS),
    ("files", vhost_nvme_store::testing::fuzz::FILES),
    ("files", discovery::fuzz::STATE),
    ("files", discovery::fuzz::MEMBERS),
    ("files", tcp::fuzz::KEYS),
];

#[test]
fn every_harness_takes_its_seeds_and_survives_their_mutations() {
    vhost_nvme_fuzz_kit::rehearse(HARNESSES);
}
