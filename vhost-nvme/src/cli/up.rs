//! `vhost-nvme up`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};
use vhost_nvme_remote::falcon::Psp;
use vhost_nvme_remote::initiator::TargetUrl;

use super::shape::{Shape, same};
use super::{one_of, say};
use crate::blk::Blk;
use crate::catalog::VolumeRecord;
use crate::controller::Controller;
use crate::daemon::{FrontEnd, Listener, Nvme, Worker, stop_signals};
use crate::site::{HostFlags, Reach, Site, Transport};

const FIRST_VOLUME: &str = "disk";

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Device {
    /// An NVMe PCIe controller, over vfio-user
    Nvme,
    /// A virtio-blk disk, over vhost-user. It survives a restart of the daemon, and migrates
    Blk,
}

/// PSP's versions, in the order of their codes.
#[derive(Clone, Copy, ValueEnum)]
enum Seal {
    /// Encrypt and authenticate
    Gcm,
    /// The same, with a 256-bit key
    Gcm256,
    /// Only authenticate. An encrypted volume's data stays secret, but not its addresses
    Gmac,
    /// The same, with a 256-bit key
    Gmac256,
}

#[derive(Args)]
pub(super) struct Up {
    /// Where the catalog, the key and the daemon's own targets are kept
    #[arg(long)]
    dir: PathBuf,
    #[command(flatten)]
    shape: Shape,
    /// Bytes in a block; SeaBIOS reads only 512 [default: 4096, or what the targets have]
    #[arg(long, value_name = "BYTES", value_parser = one_of(["4096", "512"]))]
    block_size: Option<u32>,
    /// What the guest sees
    #[arg(long, default_value = "nvme")]
    device: Device,
    /// Where the VMM connects [default: DIR/nvme.sock, or DIR/blk.sock]
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
    /// How the daemon reaches its own targets
    #[arg(long, default_value = "falcon")]
    transport: Transport,
    /// How PSP seals Falcon's packets with AES
    #[arg(long, value_name = "MODE", default_value = "gcm")]
    psp: Seal,
    /// Where host.pem is, for remote Falcon targets [default: where it last was]
    #[arg(long, value_name = "DIR", overrides_with = "certificates")]
    certificates: Option<PathBuf>,
    /// A remote target, as falcon://HOST:PORT or tcp://HOST:PORT/NQN; repeat it for each. Commas
    /// part one target's addresses. Later, give it only for a new address or transport [default: two targets inside DIR]
    #[arg(long = "target", value_name = "URL")]
    targets: Vec<TargetUrl>,
    /// Use new targets even if they hold data, and destroy it
    #[arg(long, requires = "targets")]
    overwrite: bool,
    /// How long I/O waits for a target that is out of reach before it fails; 0 is for ever
    #[arg(long, value_name = "SECONDS", default_value = "600")]
    io_timeout: u32,
    /// Keep a core busy watching the queues, for the lowest latency
    #[arg(long)]
    poll: bool,
    /// Keep the volume in RAM, and lose it on exit
    #[arg(long, conflicts_with = "targets")]
    memory: bool,
    /// Refuse the guest's writes
    #[arg(long)]
    read_only: bool,
    /// Which volume a blk device serves [default: disk]
    #[arg(long, value_name = "NAME")]
    volume: Option<String>,
    /// Run beside the directory's blk daemon, for the VMM that its guest migrates to
    #[arg(long, requires = "socket", conflicts_with = "memory")]
    incoming: bool,
    #[command(flatten)]
    tcp: HostFlags,
}

impl Up {
    pub(super) fn run(self) -> Result<()> {
        let (socket, is_blk) = match self.device {
            Device::Nvme => ("nvme.sock", false),
            Device::Blk => ("blk.sock", true),
        };
        ensure!(is_blk || !self.incoming, "only a blk device migrates; add --device blk");
        ensure!(is_blk || self.volume.is_none(), "NVMe serves every volume; drop --volume");
        let mut site = if self.incoming {
            Site::open_incoming(&self.dir)
        } else {
            Site::open(&self.dir, self.memory)
        }?;
        let (psp, fleet) = (Psp::ALL[self.psp as usize], self.certificates.clone());
        let (tcp, overwrite) = (self.tcp.clone(), self.overwrite);
        site.reach = Reach { transport: self.transport, psp, fleet, tcp, overwrite };
        let listener = Listener::bind(self.socket.as_ref().unwrap_or(&self.dir.join(socket)))?;
        let volume = self.prepare(&mut site)?;
        let initiator = site.open_volumes(self.read_only)?;
        let front_end: Box<dyn FrontEnd> = if is_blk {
            ensure!(
                !initiator.is_formatting(),
                "an NVMe format was interrupted; run `up --device nvme` once to finish it"
            );
            site.share()?;
            Box::new(Blk::new(&volume, &initiator)?)
        } else {
            let controller =
                Controller::new(site.record.controller, site.catalog.health()?, self.poll);
            Box::new(Nvme::new(controller?))
        };
        let (greeting, stop) = (greeting(self.device, listener.path())?, stop_signals()?);
        let timeout = (self.io_timeout > 0).then(|| Duration::from_secs(self.io_timeout.into()));
        let worker = Worker::new(site, initiator, front_end, listener, self.poll, timeout)?;
        say(&greeting);
        worker.run(&stop)
    }

    /// Finds the key and the targets, and returns the volume that the flags describe. The first
    /// volume is made if there is none.
    fn prepare(&self, site: &mut Site) -> Result<VolumeRecord> {
        let key_file = self.shape.key_file.as_deref();
        let name = self.volume.as_deref().unwrap_or(FIRST_VOLUME);
        if site.volumes()?.is_empty() && name == FIRST_VOLUME {
            let plan = self.shape.plan()?;
            site.unlock(key_file, plan.encrypted)?;
            site.choose_targets(&self.targets, self.block_size)?;
            site.create_volume(name, plan)?;
            return site.volume(name);
        }
        let volume = site.volume(name)?;
        self.shape.check(&volume)?;
        same(&volume, "--block-size", self.block_size, volume.geometry.block_size())?;
        site.unlock(key_file, false)?;
        site.find_targets(&self.targets)?;
        Ok(volume)
    }
}

/// The `ready` line, and the flags to paste into each VMM's command.
fn greeting(device: Device, socket: &str) -> Result<String> {
    let quoted = if socket.contains(',') { format!("\"{socket}\"") } else { socket.to_owned() };
    let (versions, qemu, cloud_hypervisor) = match device {
        Device::Nvme => {
            let path = serde_json::to_string(socket)?;
            let json =
                format!(r#"{{"driver":"vfio-user-pci","socket":{{"type":"unix","path":{path}}}}}"#);
            (
                "10.1 or later",
                format!("-device {}", shell_word(&json)),
                format!("--user-device {}", shell_word(&format!("socket={quoted}"))),
            )
        }
        Device::Blk => {
            let chardev =
                format!("socket,id=disk,path={},reconnect-ms=200", socket.replace(',', ",,"));
            (
                "9.2 or later (before that, write reconnect=1)",
                format!(
                    "-device vhost-user-blk-pci,chardev=disk -chardev {}",
                    shell_word(&chardev)
                ),
                format!("--disk {}", shell_word(&format!("vhost_user=on,socket={quoted}"))),
            )
        }
    };
    Ok(format!(
        "ready socket={socket}\n\
         \n\
         QEMU {versions}, for a guest with 2G of memory:\n  \
         -m 2G -object memory-backend-memfd,id=ram,size=2G,share=on -machine memory-backend=ram \
         {qemu}\n\
         \n\
         cloud-hypervisor:\n  \
         --memory size=2G,shared=on {cloud_hypervisor}\n"
    ))
}

/// Quotes `text` for a POSIX shell, in the single quotes that keep JSON readable.
fn shell_word(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    #[test]
    fn an_awkward_path_survives_the_shell_and_json() {
        let socket = r#"/run/it's $(a) "b"\c,d/nvme.sock"#;
        let text =
            [Device::Nvme, Device::Blk].map(|device| greeting(device, socket).unwrap()).concat();
        let last_word = |flag| {
            let line = text.lines().find(|line| line.contains(flag)).unwrap();
            let script = format!("printf '%s\\n' {line}");
            let words = Command::new("sh").args(["-c", &script]).output().unwrap().stdout;
            String::from_utf8(words).unwrap().lines().last().unwrap().to_owned()
        };
        let device: serde_json::Value = serde_json::from_str(&last_word(" -device ")).unwrap();
        assert_eq!(device["socket"]["path"], socket);
        assert_eq!(last_word("--user-device"), format!("socket=\"{socket}\""));
        assert!(last_word("-chardev").contains(r#"path=/run/it's $(a) "b"\c,,d/nvme.sock,"#));
    }
}
