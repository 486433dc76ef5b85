//! `vhost-nvme target`.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use clap::Args;
use vhost_nvme_remote::initiator::TargetUrl;
use vhost_nvme_remote::target::{Config, Storage, Target, Tuning};
use vhost_nvme_remote::tcp::TlsMode;
use vhost_nvme_sys::signals::stop_signals;

use super::discovery::AnnounceFlags;
use super::parse::{address, one_of};
use super::terminal::say;
use crate::node::{IdlePolicy, SecurityFlags, certificates, serve_target};
use crate::size::Size;

#[derive(Args)]
pub(super) struct Serve {
    /// Where the blocks are kept
    #[arg(long, required = true)]
    dir: Option<PathBuf>,
    /// How much it offers. Only written blocks take space. Later, give it only to grow
    #[arg(long, value_name = "SIZE")]
    capacity: Option<Size>,
    /// Keep the blocks on this blank block device instead
    #[arg(long, value_name = "PATH")]
    block_device: Option<PathBuf>,
    /// Memory for the map of blocks. Each MiB spares 96 MiB of data a second read [default: 256M]
    #[arg(long, value_name = "SIZE")]
    cache: Option<Size>,
    /// Have threads do the disk's I/O, as they do where io_uring is forbidden
    #[arg(long)]
    no_io_uring: bool,
    /// Go through the page cache, as on a file system that has no direct I/O
    #[arg(long)]
    no_direct_io: bool,
    /// Where to listen for Falcon, on both UDP and TCP; port 0 picks a free one
    #[arg(long, value_name = "ADDR", value_parser = address)]
    falcon: Option<SocketAddr>,
    /// Where target.pem is, which --falcon needs
    #[arg(long, value_name = "DIR", requires = "falcon")]
    certificates: Option<PathBuf>,
    /// Where to listen for NVMe/TCP; repeat it for each path [default: 127.0.0.1:4420, unless there
    /// is --falcon]
    #[arg(long, value_name = "ADDR", value_parser = address)]
    tcp: Vec<SocketAddr>,
    /// The subsystem's name [default: one made from the store's UUID]
    #[arg(long)]
    nqn: Option<String>,
    /// Bytes in a block [default: 4096]
    #[arg(long, value_name = "BYTES", value_parser = one_of(["4096", "512"]))]
    block_size: Option<u32>,
    /// Bytes of metadata for each block; protected volumes need 16 [default: 16]
    #[arg(long, value_name = "BYTES", value_parser = one_of(["16", "0"]))]
    metadata: Option<u32>,
    /// Admit only this host; repeat it for each [default: the fleet's hosts, and NVMe/TCP's on
    /// loopback]
    #[arg(long, value_name = "NQN")]
    allow_host: Vec<String>,
    /// Admit every NVMe/TCP host, at any address, that has what keys are required
    #[arg(long, conflicts_with = "allow_host")]
    open: bool,
    #[command(flatten)]
    announce: AnnounceFlags,
    #[command(flatten)]
    security: SecurityFlags,
}

impl Serve {
    pub(super) fn run(self) -> Result<()> {
        let dir = self.dir.unwrap_or_default();
        let falcon = match (self.falcon, &self.certificates) {
            (None, _) => None,
            (Some(address), Some(dir)) => Some((address, certificates::target(dir)?)),
            (Some(_), None) => bail!(
                "--falcon admits only hosts of its fleet; run `vhost-nvme certificates DIR` once \
                 for the fleet, and give --certificates DIR here and to `up`"
            ),
        };
        let mut tcp = self.tcp;
        if tcp.is_empty() && falcon.is_none() {
            tcp.push((Ipv4Addr::LOCALHOST, 4420).into());
        }
        ensure!(
            tcp.len() <= TargetUrl::MAX_PATHS,
            "a target has at most 8 paths; give fewer --tcp"
        );
        let stays_registered = self.announce.stay_registered;
        let announcement = self.announce.into_announcement();
        let discovers = announcement.listen.is_some() || !announcement.register.is_empty();
        ensure!(
            !tcp.is_empty() || discovers || !self.security.protect(),
            "TLS and DH-HMAC-CHAP are for NVMe/TCP; add --tcp, or drop those flags"
        );
        let security = self.security.load()?;
        let exposed = tcp.iter().find(|address| !address.ip().is_loopback());
        match exposed {
            _ if !self.allow_host.is_empty() => {}
            Some(address) if !self.open => tracing::warn!(
                "no host is admitted at {address}; give --allow-host for each, or --open"
            ),
            Some(address) if security.tls != TlsMode::Required && security.host_keys.is_empty() => {
                tracing::warn!("any host that reaches {address} can overwrite the blocks");
            }
            _ => {}
        }
        let mut tuning = Tuning::default();
        tuning.cache = self.cache.map_or(tuning.cache, |size| size.0);
        tuning.io_uring = !self.no_io_uring;
        tuning.direct = !self.no_direct_io;
        let config = Config {
            storage: match self.block_device {
                Some(device) => Storage::Device { dir, device },
                None => Storage::Files(dir),
            },
            capacity: self.capacity.map(|size| size.0),
            block_size: self.block_size,
            metadata: self.metadata,
            nqn: self.nqn,
            allowed_hosts: self.allow_host,
            tcp,
            open: self.open,
            security,
            falcon,
        };
        let mut target = Target::open_tuned(config, tuning)?;
        let stop = stop_signals()?;
        let discovery = target.announce(&announcement)?.map(|it| target.reachable_tcp_address(it));
        let mut urls: Vec<_> = target.reachable_urls().iter().map(ToString::to_string).collect();
        urls.extend(discovery.map(|address| format!("discovery={address}")));
        say(&format!("ready {}\n", urls.join(" ")));
        vhost_nvme_sys::systemd::notify_ready();
        serve_target(&mut target, stop, IdlePolicy::Poll)?;
        let deregistered = if stays_registered { Ok(()) } else { target.deregister() };
        target.close()?;
        Ok(deregistered?)
    }
}
