//! The fuzzing harnesses and the simulation of this crate. None of it is in the released binary.

pub mod fuzz;
mod fuzz_http;
mod fuzz_vmm;
#[cfg(test)]
mod golden_messages;
#[cfg(test)]
mod simulation;
