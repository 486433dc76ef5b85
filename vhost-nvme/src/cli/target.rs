//! `vhost-nvme target`.

use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::path::PathBuf;

use anyhow::{Result, bail};
use clap::Args;
use vhost_nvme_remote::target::{Config, Storage, Target};

use super::{one_of, say};
use crate::daemon::{serve_target, stop_signals};
use crate::site::certificates;
use crate::size::Size;

#[derive(Args)]
pub(super) struct Serve {
    /// Where the blocks are kept
    #[arg(long)]
    dir: PathBuf,
    /// How much it offers. Only written blocks take space. Later, give it only to grow
    #[arg(long, value_name = "SIZE")]
    capacity: Option<Size>,
    /// Keep the blocks on this blank block device instead
    #[arg(long, value_name = "PATH")]
    block_device: Option<PathBuf>,
    /// Where to listen for Falcon, on both UDP and TCP; port 0 picks a free one
    #[arg(long, value_name = "ADDR", value_parser = address)]
    falcon: Option<SocketAddr>,
    /// Where target.pem is, which --falcon needs
    #[arg(long, value_name = "DIR", requires = "falcon")]
    certificates: Option<PathBuf>,
    /// Where to listen for NVMe/TCP [default: 127.0.0.1:4420, unless there is --falcon]
    #[arg(long, value_name = "ADDR", value_parser = address)]
    tcp: Option<SocketAddr>,
    /// The subsystem's name [default: one made from the store's UUID]
    #[arg(long)]
    nqn: Option<String>,
    /// Bytes in a block [default: 4096]
    #[arg(long, value_name = "BYTES", value_parser = one_of(["4096", "512"]))]
    block_size: Option<u32>,
    /// Bytes of metadata for each block; protected volumes need 16 [default: 16]
    #[arg(long, value_name = "BYTES", value_parser = one_of(["16", "0"]))]
    metadata: Option<u32>,
    /// Admit only this host; repeat it for each [default: every host]
    #[arg(long, value_name = "NQN")]
    allow_host: Vec<String>,
}

fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let found = text.trim().to_socket_addrs().ok().and_then(|mut addresses| addresses.next());
    found.ok_or("write an address of this machine and a port, such as 127.0.0.1:4420 or [::1]:4420")
}

impl Serve {
    pub(super) fn run(self) -> Result<()> {
        let falcon = match (self.falcon, &self.certificates) {
            (None, _) => None,
            (Some(address), Some(dir)) => Some((address, certificates::target(dir)?)),
            (Some(_), None) => bail!(
                "--falcon admits only hosts of its fleet; run `vhost-nvme certificates DIR` once \
                 for the fleet, and give --certificates DIR here and to `up`"
            ),
        };
        let tcp = self.tcp.or(falcon.is_none().then_some((Ipv4Addr::LOCALHOST, 4420).into()));
        if let Some(tcp) = tcp.filter(|tcp| self.allow_host.is_empty() && !tcp.ip().is_loopback()) {
            tracing::warn!(
                "any host that reaches {tcp} can overwrite the blocks; see --allow-host"
            );
        }
        let mut target = Target::open(Config {
            storage: match self.block_device {
                Some(device) => Storage::Device { dir: self.dir, device },
                None => Storage::Files(self.dir),
            },
            capacity: self.capacity.map(|size| size.0),
            block_size: self.block_size,
            metadata: self.metadata,
            nqn: self.nqn,
            allowed_hosts: self.allow_host,
            tcp,
            falcon,
        })?;
        let stop = stop_signals()?;
        let urls: Vec<_> = target.urls().iter().map(ToString::to_string).collect();
        say(&format!("ready {}\n", urls.join(" ")));
        serve_target(&mut target, stop)?;
        Ok(target.close()?)
    }
}
