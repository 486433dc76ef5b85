//! The ways in which a process can use a directory.

/// The name of the device of `vhost-nvme up`. While a catalog has it, every new volume is attached
/// to it.
pub const UP: &str = "up";

/// What a process does with its directory, which decides the devices that it runs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum RunMode {
    /// `vhost-nvme serve`, which runs all the devices that the catalog gives this host.
    Serve,
    /// `vhost-nvme up`, which runs only the device [`UP`].
    Up,
    /// A command that has opened the directory because no daemon runs. It runs no guest's device.
    Offline,
}
