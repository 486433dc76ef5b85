//! The simulated parts that stand in for sockets, clocks, threads and disks, and the fuzzing
//! harnesses. None of it is part of the API.
//!
//! Falcon's simulation is made of these parts, and so is the daemon's, which has a [`Remote`] for
//! each target. Nothing in them reads a clock or an unseeded number that could change a run.

mod dialer;
mod falcon_connection;
#[cfg(test)]
mod falcon_simulation;
#[cfg(feature = "fuzzing")]
pub mod fuzz;
mod network;
mod remote;
mod target;
mod tcp_stream;

pub use remote::{MICROSECOND, Mishap, Plan, Remote, Ticks, instant};
