//! The tests, the simulation and the fuzzing harness of this crate.

#[cfg(test)]
mod backends;
pub mod fuzz;
#[cfg(test)]
mod golden;
#[cfg(test)]
mod simulation;
