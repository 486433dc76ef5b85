//! Test code: a simulated disk, which other crates' tests use too, the fuzz harness, and this
//! crate's own tests.

#[cfg(test)]
mod concurrency;
#[cfg(test)]
mod damage;
mod disk;
#[cfg(any(test, feature = "fuzzing"))]
mod driver;
#[cfg(test)]
mod fallbacks;
#[cfg(test)]
mod fixture;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzz;
#[cfg(test)]
mod migration;
#[cfg(test)]
mod ownership;
#[cfg(test)]
mod repair;
#[cfg(test)]
mod sample;
#[cfg(test)]
mod sectors;
#[cfg(test)]
mod simulation;
mod spoiler;
mod storage;

pub use self::disk::{Machine, SimulatedDisk};
pub use self::spoiler::{Damage, Reseal, Spoiler};
pub use self::storage::Storage;
