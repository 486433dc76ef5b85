//! The fuzzing harnesses of the five crates.

use vhost_nvme_discovery::testing::fuzz as discovery;
use vhost_nvme_fuzz_kit::Harness;
use vhost_nvme_target::testing::fuzz as target;
use vhost_nvme_transport::testing::fuzz::{falcon, tcp, tcp_host};

/// Each harness, with the target that it belongs to.
pub const HARNESSES: &[(&str, Harness)] = &[
    ("tcp", target::CONNECTIONS),
    ("tcp", tcp_host::QUEUE),
    ("tcp", tcp_host::IDENTIFY),
    ("tcp", tcp::CHAP),
    ("tcp", tcp::KICKSTART),
    ("tcp", discovery::LOG),
    ("tcp", discovery::GROUPS),
    ("falcon", target::ENGINES),
    ("falcon", target::MANAGER),
    ("falcon", falcon::HEADERS),
    ("files", vhost_nvme_store::testing::fuzz::FILES),
    ("files", discovery::STATE),
    ("files", discovery::MEMBERS),
    ("files", tcp::KEYS),
];

#[test]
fn every_harness_takes_its_seeds_and_survives_their_mutations() {
    vhost_nvme_fuzz_kit::rehearse(HARNESSES);
}
