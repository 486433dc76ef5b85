//! The management API: JSON over HTTP, on a Unix socket that only the daemon's user can open.
//!
//! `routes` is the one table from which requests are served and the OpenAPI document is made.

mod client;
mod http;
mod metrics;
mod openapi;
mod routes;
mod server;
pub mod types;
mod views;

pub use client::Client;
pub use openapi::document;
pub use server::{Server, serve_metrics};

use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

const SOCKET: &str = "api.sock";

/// A short path to a directory's socket, however long the directory's is. It lasts as the file does.
fn socket_in(dir: &Path) -> std::io::Result<(File, PathBuf)> {
    let dir = File::open(dir)?;
    let path = format!("/proc/self/fd/{}/{SOCKET}", dir.as_raw_fd());
    Ok((dir, path.into()))
}
