//! `vhost-nvme up`.

use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, ValueEnum};
use vhost_nvme_remote::initiator::TargetUrl;

use super::shape::{Shape, same};
use super::{one_of, say};
use crate::daemon::{Listener, Worker, stop_signals};
use crate::site::Site;

const FIRST_VOLUME: &str = "disk";

#[derive(Clone, Copy, ValueEnum)]
enum Device {
    /// An NVMe PCIe controller, over vfio-user
    Nvme,
}

#[derive(Clone, Copy, ValueEnum)]
enum Transport {
    /// NVMe/TCP
    Tcp,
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
    /// Where the VMM connects [default: DIR/nvme.sock]
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
    /// How the daemon reaches its own targets
    #[arg(long, default_value = "tcp")]
    transport: Transport,
    /// A remote target, as tcp://HOST:PORT/NQN; repeat it for each. Later, give it only if the
    /// target has moved [default: two targets inside DIR]
    #[arg(long = "target", value_name = "URL")]
    targets: Vec<TargetUrl>,
    /// Keep a core busy watching the doorbells, for the lowest latency
    #[arg(long)]
    poll: bool,
    /// Keep the volume in RAM, and lose it on exit
    #[arg(long, conflicts_with = "targets")]
    memory: bool,
}

impl Up {
    pub(super) fn run(self) -> Result<()> {
        let (Device::Nvme, Transport::Tcp) = (self.device, self.transport);
        let mut site = Site::open(&self.dir, self.memory)?;
        let listener = Listener::bind(&self.socket.unwrap_or(self.dir.join("nvme.sock")))?;
        let key_file = self.shape.key_file.as_deref();
        if let Some(volume) = site.volumes()?.first() {
            self.shape.check(volume)?;
            same(volume, "--block-size", self.block_size, volume.geometry.block_size())?;
            site.unlock(key_file, false)?;
            site.find_targets(&self.targets)?;
        } else {
            let plan = self.shape.plan()?;
            site.unlock(key_file, plan.encrypted)?;
            site.choose_targets(&self.targets, self.block_size)?;
            site.create_volume(FIRST_VOLUME, plan)?;
        }
        let (greeting, stop) = (greeting(listener.path())?, stop_signals()?);
        let worker = Worker::new(site, listener, self.poll)?;
        say(&greeting);
        worker.run(&stop)
    }
}

/// The `ready` line, and the flags to paste into each VMM's command.
fn greeting(socket: &str) -> Result<String> {
    let path = serde_json::to_string(socket)?;
    let qemu = format!(r#"{{"driver":"vfio-user-pci","socket":{{"type":"unix","path":{path}}}}}"#);
    let quotes = if socket.contains(',') { "\"" } else { "" };
    let cloud_hypervisor = format!("socket={quotes}{socket}{quotes}");
    let (qemu, cloud_hypervisor) = (shell_word(&qemu), shell_word(&cloud_hypervisor));
    Ok(format!(
        "ready socket={socket}\n\
         \n\
         QEMU 10.1 or later, for a guest with 2G of memory:\n  \
         -m 2G -object memory-backend-memfd,id=ram,size=2G,share=on -machine memory-backend=ram \
         -device {qemu}\n\
         \n\
         cloud-hypervisor:\n  \
         --memory size=2G,shared=on --user-device {cloud_hypervisor}\n"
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
        let text = greeting(socket).unwrap();
        let last_word = |flag| {
            let line = text.lines().find(|line| line.contains(flag)).unwrap();
            let script = format!("printf '%s\\n' {line}");
            let words = Command::new("sh").args(["-c", &script]).output().unwrap().stdout;
            String::from_utf8(words).unwrap().lines().last().unwrap().to_owned()
        };
        let device: serde_json::Value = serde_json::from_str(&last_word(" -device ")).unwrap();
        assert_eq!(device["socket"]["path"], socket);
        assert_eq!(last_word("--user-device"), format!("socket=\"{socket}\""));
    }
}
