//! Parsers for the values of flags that several commands have.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use vhost_nvme_remote::address::resolve;

/// Makes a path absolute, since the daemon has a different working directory.
pub(super) fn absolute(path: &Path) -> Result<PathBuf> {
    std::path::absolute(path).context("a path is empty")
}

/// A parser for a flag that is one of a few numbers.
pub(super) fn one_of<const N: usize>(
    numbers: [&'static str; N],
) -> impl TypedValueParser<Value = u32> {
    PossibleValuesParser::new(numbers).try_map(|number| number.parse())
}

/// Parses an address to listen at.
pub(super) fn address(text: &str) -> Result<SocketAddr, String> {
    match resolve(text.trim()) {
        Ok(addresses) => Ok(addresses[0]),
        Err(error) => Err(format!(
            "{error}; write an address of this machine and a port, such as 127.0.0.1:4420 or \
             [::1]:4420"
        )),
    }
}
