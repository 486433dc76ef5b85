//! The value of `--device`.

use clap::builder::{EnumValueParser, TypedValueParser};
use vhost_nvme_catalog::DeviceKind;

/// The kinds of device that a user can ask for.
#[derive(Clone, Copy, clap::ValueEnum)]
enum Choice {
    /// An NVMe PCIe controller, over vfio-user
    Nvme,
    /// A virtio-blk disk, over vhost-user. It survives a restart of the daemon
    Blk,
}

/// Parses the flag into the catalog's own type.
pub(super) fn parser() -> impl TypedValueParser<Value = DeviceKind> {
    EnumValueParser::new().map(|choice| match choice {
        Choice::Nvme => DeviceKind::Nvme,
        Choice::Blk => DeviceKind::Blk,
    })
}
