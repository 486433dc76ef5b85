//! Describes a guest and turns that into QEMU's command line.

use std::ffi::OsString;
use std::fs::{self, File};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::json;

use crate::installation::{Accelerator, Installation, Qemu};
use crate::{Guest, Outcome};

/// The guest kernel's command line. Jobs see it as `$KERNEL_ARGS`, to give to a boot loader.
const KERNEL_ARGS: &str = "console=ttyS0 loglevel=5 panic=-1 mitigations=off no_timer_check \
                           tsc=reliable cryptomgr.notests rodata=off init_on_alloc=0 audit=0 \
                           lsm=capability sysctl.kernel.modprobe=/sbin/modprobe";

/// A firmware that looks for a boot loader on the guest's disks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Firmware {
    /// The PC BIOS.
    SeaBios,
    /// UEFI.
    Ovmf,
}

/// A script and the machine to run it on: two processors and 1 GiB of shared memory.
#[derive(Clone, Debug)]
#[must_use]
pub struct Job<'lab> {
    lab: &'lab Installation,
    qemu: Qemu,
    files: Vec<(String, Vec<u8>)>,
    env: String,
    qemu_args: Vec<OsString>,
    disks: usize,
    firmware: Option<Firmware>,
    shared_memory: bool,
    reboot: bool,
    nested_kvm: bool,
    timeout: Duration,
}

impl<'lab> Job<'lab> {
    pub(crate) fn new(lab: &'lab Installation, script: &str) -> Self {
        let job = Self {
            lab,
            qemu: Qemu::Current,
            files: Vec::new(),
            env: String::new(),
            qemu_args: Vec::new(),
            disks: 0,
            firmware: None,
            shared_memory: true,
            reboot: false,
            nested_kvm: false,
            timeout: Duration::from_secs(300),
        };
        job.file("job.sh", script)
            .file("run.sh", include_str!("../lab/run.sh"))
            .file("prelude.sh", include_str!("../lab/prelude.sh"))
            .file("common.sh", include_str!("../jobs/common.sh"))
            .env("KERNEL_ARGS", KERNEL_ARGS)
    }

    /// Puts a file in the job's folder.
    pub fn file(mut self, name: &str, contents: impl Into<Vec<u8>>) -> Self {
        self.files.push((name.to_owned(), contents.into()));
        self
    }

    /// Sets one of the job's environment variables.
    pub fn env(mut self, name: &str, value: impl ToString) -> Self {
        self.env += &format!("export {name}='{}'\n", value.to_string().replace('\'', r"'\''"));
        self
    }

    /// Adds to QEMU's command line.
    pub fn qemu_args(mut self, args: impl IntoIterator<Item = impl Into<OsString>>) -> Self {
        self.qemu_args.extend(args.into_iter().map(Into::into));
        self
    }

    /// Attaches the vfio-user device that listens on `socket`. Firmware boots from the first.
    pub fn nvme(mut self, socket: impl AsRef<Path>) -> Self {
        let device = json!({
            "driver": "vfio-user-pci",
            "socket": { "type": "unix", "path": socket.as_ref().to_string_lossy() },
            "id": format!("nvme{}", self.disks),
            "bootindex": self.disks + 1,
        });
        self.disks += 1;
        self.qemu_args(["-device".to_owned(), device.to_string()])
    }

    /// Chooses the QEMU. Call it before adding a disk.
    pub fn qemu(mut self, version: Qemu) -> Self {
        self.qemu = version;
        self
    }

    /// Attaches the vhost-user-blk device that listens on `socket`, as the disk of `common.sh`.
    pub fn blk(mut self, socket: impl AsRef<Path>) -> Self {
        let reconnect = match self.qemu {
            Qemu::Current => "reconnect-ms=200",
            Qemu::Debian12 => "reconnect=1",
        };
        let chardev = format!("socket,id=disk,path={},{reconnect}", escape(socket.as_ref()));
        self.disks += 1;
        let device = &format!("vhost-user-blk-pci,chardev=disk,addr=2,bootindex={}", self.disks);
        self.env("DEVICE", "blk").qemu_args(["-chardev", &chardev, "-device", device])
    }

    /// Runs the job from a copy of its folder, since QEMU does not migrate a guest that has the
    /// folder mounted. The results go to the folder of the QEMU in which the job ends.
    pub fn migratable(self) -> Self {
        self.file("migratable", "")
    }

    /// Runs the job as a unit of systemd, which is then the guest's first process.
    pub fn under_systemd(self) -> Self {
        self.file("under-systemd", "")
    }

    /// Makes the guest a hypervisor, which `source nested.sh` gives a guest of its own under KVM.
    /// It is always emulated, since the emulator offers AMD-V whatever the host has.
    pub fn nested_kvm(mut self) -> Self {
        self.nested_kvm = true;
        let lab = escape(&self.lab.path(""));
        let share = format!("local,id=lab,security_model=none,readonly=on,path={lab}");
        self.file("nested.sh", include_str!("../jobs/nested.sh"))
            .file("nested-init.sh", include_str!("../jobs/nested-init.sh"))
            .qemu_args([
                "-fsdev",
                &share,
                "-device",
                "virtio-9p-pci,fsdev=lab,mount_tag=lab,addr=1c",
            ])
    }

    /// Adds a network in which the host's loopback is 10.0.2.2. The job calls `network_up`.
    pub fn host_network(self) -> Self {
        self.qemu_args([
            "-netdev",
            "user,id=host,ipv6=off",
            "-device",
            "virtio-net-pci,netdev=host,romfile=",
        ])
    }

    /// Boots from a disk, which the job `install-boot-loaders` has prepared.
    pub fn firmware(mut self, firmware: Firmware) -> Self {
        self.firmware = Some(firmware);
        self
    }

    /// Keeps the guest's memory private to QEMU, as it is by default outside this lab.
    pub fn unshared_memory(mut self) -> Self {
        self.shared_memory = false;
        self
    }

    /// Lets the guest restart, which runs the job again in the same folder.
    pub fn allow_reboot(mut self) -> Self {
        self.reboot = true;
        self
    }

    /// Limits the guest's whole life. The default is five minutes.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Runs the job to its end. Anything but status 0 is an error that quotes the guest's output.
    pub fn run(self) -> Result<Outcome> {
        self.start()?.finish()?.success()
    }

    /// Starts the guest.
    pub fn start(self) -> Result<Guest> {
        let dir = tempfile::Builder::new().prefix("guest-").tempdir()?;
        for (name, contents) in &self.files {
            fs::write(dir.path().join(name), contents)?;
        }
        fs::write(dir.path().join("env.sh"), &self.env)?;
        let console = File::create(dir.path().join("console"))?;
        let mut qemu = self.command(dir.path());
        qemu.stdin(Stdio::null()).stdout(console.try_clone()?).stderr(console);
        Ok(Guest::new(qemu.spawn().context("cannot start QEMU")?, dir, self.timeout))
    }

    fn command(&self, dir: &Path) -> Command {
        let mut qemu = self.lab.qemu(self.qemu);
        qemu.args(["-nodefaults", "-display", "none", "-serial", "stdio"]);
        // KVM's exits are very slow while two emulated processors take turns.
        qemu.args(["-smp", if self.nested_kvm { "1" } else { "2" }]);
        qemu.args(["-machine", "q35,memory-backend=memory,sata=off,smbus=off,i8042=off"]);
        let accelerator = if self.nested_kvm { Accelerator::Tcg } else { self.lab.accelerator };
        qemu.arg("-accel").arg(match accelerator {
            Accelerator::Kvm => "kvm",
            // With a thread for each processor, QEMU now and then keeps translated code that the
            // other is patching, and Linux dies on a breakpoint that is no longer there.
            Accelerator::Tcg => "tcg,thread=single",
        });
        qemu.arg("-cpu").arg(match accelerator {
            Accelerator::Kvm => "host",
            Accelerator::Tcg if self.nested_kvm => "max",
            // The oldest level that current software assumes; wider vectors only emulate slower.
            Accelerator::Tcg => "Nehalem",
        });
        qemu.args(["-m", "1G", "-object"]).arg(if self.shared_memory {
            "memory-backend-memfd,id=memory,size=1G,share=on"
        } else {
            "memory-backend-ram,id=memory,size=1G"
        });
        if !self.reboot {
            qemu.arg("-no-reboot");
        }

        // The lab's devices take the last slots, so that a job's own disk is the guest's first.
        let root = escape(&self.lab.path("root.erofs"));
        qemu.arg("-drive").arg(format!("if=none,id=root,format=raw,readonly=on,file={root}"));
        qemu.args(["-device", "virtio-blk-pci,drive=root,serial=lab-root,addr=1e"]);
        qemu.arg("-fsdev").arg(format!("local,id=job,security_model=none,path={}", escape(dir)));
        qemu.args(["-device", "virtio-9p-pci,fsdev=job,mount_tag=job,addr=1d"]);

        let monitor = escape(&dir.join("monitor"));
        qemu.arg("-qmp").arg(format!("unix:{monitor},server=on,wait=off"));

        match self.firmware {
            None => {
                qemu.arg("-kernel").arg(self.lab.path("vmlinux"));
                qemu.arg("-initrd").arg(self.lab.path("initrd")).args(["-append", KERNEL_ARGS])
            }
            Some(Firmware::SeaBios) => qemu.args(["-boot", "reboot-timeout=0"]),
            Some(Firmware::Ovmf) => {
                qemu.arg("-bios").arg(self.lab.path("vmm/usr/share/ovmf/OVMF.fd"))
            }
        };
        qemu.args(&self.qemu_args);
        qemu
    }
}

/// A comma ends one of QEMU's options unless it is doubled.
fn escape(path: &Path) -> String {
    path.to_string_lossy().replace(',', ",,")
}
