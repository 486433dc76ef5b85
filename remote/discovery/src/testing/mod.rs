//! Discovery's fuzzing harnesses. They are no part of the API.

pub mod fuzz;
mod fuzz_zoning;
