//! Drives a target over real sockets, with a host that can also misbehave.

mod associations;
mod commands;
mod epochs;
mod host;
mod pdus;
mod queue_grants;
mod storage;
