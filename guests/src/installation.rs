//! The files of a built lab, and how to start the QEMUs among them.

use std::fmt;
use std::path::PathBuf;
use std::process::Command;

/// How a guest's processors run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Accelerator {
    /// On the host's processors.
    Kvm,
    /// In QEMU's emulator, which then limits any speed that the guest measures.
    Tcg,
}

impl fmt::Display for Accelerator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Kvm => "kvm",
            Self::Tcg => "tcg",
        })
    }
}

/// Which of the lab's QEMUs runs a guest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Qemu {
    /// The newest that Debian has, with vfio-user.
    Current,
    /// Debian 12's own, 7.2.
    Debian12,
}

/// What a job needs of a lab: the folder with its QEMUs and guest images, and the accelerator.
#[derive(Debug)]
pub(crate) struct Installation {
    pub dir: PathBuf,
    pub accelerator: Accelerator,
}

impl Installation {
    pub fn path(&self, file: &str) -> PathBuf {
        self.dir.join(file)
    }

    /// QEMU does not match the host's libraries, so it starts through the loader of its own tree.
    pub fn qemu(&self, version: Qemu) -> Command {
        let (tree, loader) = match version {
            Qemu::Current => (self.path("vmm"), "usr/lib/x86_64-linux-gnu"),
            Qemu::Debian12 => (self.path("old-vmm"), "lib/x86_64-linux-gnu"),
        };
        let (loader, libraries) = (tree.join(loader), tree.join("usr/lib/x86_64-linux-gnu"));
        let mut command = Command::new(loader.join("ld-linux-x86-64.so.2"));
        command.env("QEMU_MODULE_DIR", libraries.join("qemu"));
        command.arg("--library-path").arg(format!("{}:{}", libraries.display(), loader.display()));
        command.arg(tree.join("usr/bin/qemu-system-x86_64"));
        for firmware in ["usr/share/qemu", "usr/share/seabios"] {
            command.arg("-L").arg(tree.join(firmware));
        }
        command
    }
}
