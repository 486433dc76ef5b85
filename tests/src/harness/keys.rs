//! Key files for NVMe/TCP.

use std::process::Command;

use tempfile::TempDir;

use super::{Process, binary};

/// A directory of keys that `vhost-nvme key` makes when they are first named. A name that starts
/// with `tls` is a TLS key's, and one that ends with `384` has that many bits.
#[derive(Debug)]
pub struct Keys(TempDir);

impl Default for Keys {
    fn default() -> Self {
        Self(tempfile::tempdir().unwrap())
    }
}

impl Keys {
    /// A key's file.
    #[must_use]
    pub fn path(&self, name: &str) -> String {
        let path = self.0.path().join(name);
        if !path.exists() {
            let kind = if name.starts_with("tls") { "tls" } else { "chap" };
            let bits = if name.ends_with("384") { "384" } else { "256" };
            let mut make = Command::new(binary());
            Process::spawn(make.args(["key", kind, "--bits", bits]).arg(&path)).success();
        }
        path.display().to_string()
    }

    /// The key itself.
    #[must_use]
    pub fn text(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap().trim().to_owned()
    }

    /// Replaces each `@NAME` in `flags` with that key's file.
    #[must_use]
    pub fn fill(&self, flags: &str) -> String {
        let word = |word: &str| word.strip_prefix('@').map_or(word.into(), |name| self.path(name));
        flags.split_whitespace().map(word).collect::<Vec<_>>().join(" ")
    }
}
