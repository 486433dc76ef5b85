//! What the tests, the demo and the benchmark share: a [`harness`] that runs the real binary, and
//! a user-space NVMe [`driver`] that plays both the VMM and the guest. [`discovery`] is
//! a host for discovery controllers, and [`load`] checks the data of a disk.
//!
//! None uses any of the product's crates, so a wrong constant there cannot agree with itself
//! here. All panic on anything unexpected, as a test does.

pub mod blk;
pub mod discovery;
pub mod driver;
pub mod harness;
pub mod load;
mod wait;

/// Bytes that look random and depend only on `seed`.
#[must_use]
pub fn pattern(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Asserts that two buffers are equal, naming the first difference instead of printing them.
#[track_caller]
pub fn assert_same(actual: &[u8], expected: &[u8]) {
    assert_eq!(actual.len(), expected.len(), "the lengths differ");
    if let Some(at) = actual.iter().zip(expected).position(|(a, b)| a != b) {
        let window = at..actual.len().min(at + 16);
        panic!("byte {at}: {:02x?}, not {:02x?}", &actual[window.clone()], &expected[window]);
    }
}
