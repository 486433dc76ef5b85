//! The target's store as an operator meets it: on unusual machines, under `target check`, and in an
//! upgrade.

mod check;
mod fallbacks;
mod handover;
