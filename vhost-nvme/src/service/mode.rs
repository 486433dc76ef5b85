//! The ways in which a process can use a directory.

/// The device of `vhost-nvme up`. While a catalog has it, every new volume is attached to it.
pub const UP: &str = "up";

/// Which devices a process runs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum RunMode {
    /// All that the catalog gives this host.
    Serve,
    /// Only [`UP`].
    Up,
    /// None: it is a command that has a stopped daemon's directory.
    Offline,
}
