//! The management API: JSON over HTTP, on a Unix socket that only the daemon's user can open.
//!
//! A request passes from [`server`] through [`dispatch`] to one of the [`routes`], which calls the
//! service and answers with one of the [`views`]. The OpenAPI document is made from the same table
//! of routes. The command line uses a [`Client`], which runs the routes in its own process when
//! there is no daemon.

mod client;
pub(crate) mod dispatch;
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

/// The name of the API's socket in the state directory.
const SOCKET: &str = "api.sock";
