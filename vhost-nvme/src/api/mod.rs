//! The management API: JSON over HTTP, on a Unix socket that only the daemon's user can open.
//!
//! `routes` is the one table from which requests are served and the OpenAPI document is made.

mod client;
pub(crate) mod http;
mod metrics;
mod openapi;
pub(crate) mod routes;
mod server;
pub mod types;
mod views;

pub use client::{Client, Purpose};
pub use openapi::document;
pub use server::{Server, serve_metrics};

const SOCKET: &str = "api.sock";
