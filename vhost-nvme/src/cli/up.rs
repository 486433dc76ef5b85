//! `vhost-nvme up`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use clap::Args;
use vhost_nvme_catalog::{CatalogState, DeviceKind};
use vhost_nvme_frontend::crew::Workers;
use vhost_nvme_remote::discovery::Rendezvous;
use vhost_nvme_remote::initiator::TargetUrl;

use super::parse::one_of;
use super::serve::{Greeting, run_daemon, timeout};
use super::shape::{Shape, check_flag};
use super::vmm::vmm_flags;
use super::{device_kind, jobs};
use crate::api::Client;
use crate::image::Image;
use crate::node::{CatalogLocation, ConnectOptions, HostFlags, Node, PspMode, Transport};
use crate::runtime::Options;
use crate::service::{RunMode, Service, UP, spec_for_image};
use crate::size::Size;
use crate::supervisor::{Listener, SupervisorLink, supervise};

const FIRST_VOLUME: &str = "disk";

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
    /// Fill the first volume from this raw image. Its size and block size become the defaults
    #[arg(long, value_name = "FILE")]
    image: Option<PathBuf>,
    /// What the guest sees
    #[arg(long, value_name = "KIND", default_value = "nvme", value_parser = device_kind::parser())]
    device: DeviceKind,
    /// Where the VMM connects [default: DIR/nvme.sock, or DIR/blk.sock]
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
    /// How the daemon reaches its own targets
    #[arg(long, default_value = "falcon")]
    transport: Transport,
    /// How PSP seals Falcon's packets with AES
    #[arg(long, value_name = "MODE", default_value = "gcm")]
    psp: PspMode,
    /// Where host.pem is, for remote Falcon targets [default: where it last was]
    #[arg(long, value_name = "DIR", overrides_with = "certificates")]
    certificates: Option<PathBuf>,
    /// A remote target, as falcon://HOST:PORT or tcp://HOST:PORT[/NQN]; repeat it for each. Commas
    /// part one target's addresses. Later, give it only for a new address or transport [default: two targets inside DIR]
    #[arg(long = "target", value_name = "URL")]
    targets: Vec<TargetUrl>,
    /// Find targets, and follow them when they move, through the discovery controller at HOST:PORT
    /// or those that `mdns` finds; repeat it for each [default: those of the last run]
    #[arg(long, value_name = "ADDR", conflicts_with = "memory")]
    discovery: Vec<Rendezvous>,
    /// Forget the discovery controllers, and the addresses that they gave
    #[arg(long, conflicts_with = "discovery")]
    no_discovery: bool,
    /// Use new targets even if they hold data, and destroy it
    #[arg(long, requires = "targets")]
    overwrite: bool,
    /// How long I/O waits for a target that is out of reach before it fails; 0 is for ever
    #[arg(long, value_name = "SECONDS", default_value = "600")]
    io_timeout: u32,
    /// Keep a core for each worker busy watching the queues, for the lowest latency
    #[arg(long)]
    poll: bool,
    /// Spread the guest's queues over up to this many threads
    #[arg(long, value_name = "COUNT", default_value = "1")]
    workers: Workers,
    /// Keep the volume in RAM, and lose it on exit
    #[arg(long, conflicts_with = "targets")]
    memory: bool,
    /// Memory for each of the directory's own targets to keep its map in [default: 256M]
    #[arg(long, value_name = "SIZE")]
    target_cache: Option<Size>,
    /// Refuse the guest's writes
    #[arg(long)]
    read_only: bool,
    /// Which volume a blk device serves [default: disk]
    #[arg(long, value_name = "NAME")]
    volume: Option<String>,
    /// How much an NVMe guest may take for namespaces of its own [default: what it last was, or 0]
    #[arg(long, value_name = "SIZE")]
    quota: Option<Size>,
    /// Serve Prometheus's metrics at this address, such as 127.0.0.1:9420
    #[arg(long, value_name = "ADDR")]
    metrics: Option<SocketAddr>,
    /// Run beside the directory's blk daemon, for the VMM that its guest migrates to
    #[arg(long, requires = "socket", conflicts_with = "memory")]
    incoming: bool,
    #[command(flatten)]
    tcp: HostFlags,
}

fn check_block_size(state: &CatalogState, wanted: Option<u32>) -> Result<()> {
    let Some((stored, _)) = state.block_format() else { return Ok(()) };
    ensure!(
        wanted.is_none_or(|wanted| wanted == stored),
        "the directory's targets have blocks of {stored} bytes; choose another directory"
    );
    Ok(())
}

impl Up {
    pub(super) fn run(self) -> Result<()> {
        let is_blk = self.device == DeviceKind::Blk;
        ensure!(is_blk || !self.incoming, "only a blk device migrates; add --device blk");
        ensure!(is_blk || self.volume.is_none(), "NVMe serves every volume; drop --volume");
        ensure!(!is_blk || self.quota.is_none(), "only NVMe has namespaces; drop --quota");
        let Some(parent) = SupervisorLink::find()? else { return supervise(&self.dir, None) };
        let fleet = self.certificates.clone();
        let tcp = self.tcp.clone();
        let discovery =
            Some(self.discovery.clone()).filter(|it| self.no_discovery || !it.is_empty());
        let connect_options =
            ConnectOptions { transport: self.transport, psp: self.psp, fleet, tcp, discovery };
        let node = if self.incoming {
            Node::open_incoming(&self.dir, connect_options)?
        } else {
            let location =
                if self.memory { CatalogLocation::Memory } else { CatalogLocation::Sqlite };
            Node::open(&self.dir, location, connect_options)?
        };
        node.own_targets.set_cache(self.target_cache);
        let socket = self.dir.join(if is_blk { "blk.sock" } else { "nvme.sock" });
        let socket = self.socket.as_ref().unwrap_or(&socket);
        let name = self.volume.as_deref().unwrap_or(FIRST_VOLUME);
        let options = Options {
            poll: self.poll,
            workers: self.workers,
            io_timeout: timeout(self.io_timeout),
            read_only: self.read_only,
            volume: is_blk.then(|| name.to_owned()),
        };
        let service = Service::new(node, RunMode::Up, options);
        let prepare = || {
            Listener::bind(socket)?;
            service.node.connector.check_tcp_flags(&self.targets)?;
            self.prepare(&service, name)?;
            service.node.connector.remember_options()?;
            service.up_device.prepare(
                self.device,
                self.quota.map(|quota| quota.0),
                is_blk.then_some(name),
            )
        };
        run_daemon(parent, &service, self.metrics, prepare, || {
            let socket = service.devices.start(UP, socket)?;
            if is_blk {
                service.node.dir.share()?;
            }
            Ok(Greeting {
                summary: format!("socket={socket}"),
                details: vmm_flags(self.device, &socket)?,
            })
        })
    }

    /// Finds the key and the targets, and checks the flags against the volume that they describe.
    /// The first volume is made if there is none.
    fn prepare(&self, service: &Arc<Service>, name: &str) -> Result<()> {
        let node = &service.node;
        let key_file = self.shape.key_file.as_deref();
        node.register_host(None)?;
        if let Err(error) = service.tasks.end_stale() {
            tracing::warn!("cannot clear up after an earlier process: {error:#}");
        }
        let state = node.catalog.cached();
        if state.volumes.is_empty() && name == FIRST_VOLUME {
            return self.make_first_volume(service);
        }
        if self.device == DeviceKind::Blk || state.volumes.contains_key(name) {
            let volume = state.volume(name)?;
            self.shape.check(volume, state.keys.wrapped.contains_key(&volume.id))?;
            check_flag(volume, "--block-size", self.block_size, volume.geometry.block_size())?;
        }
        check_block_size(&state, self.block_size)?;
        if self.image.is_some() {
            tracing::warn!("the directory has its first volume already, so --image is not used");
        }
        let is_encrypted = !state.keys.wrapped.is_empty();
        ensure!(is_encrypted || key_file.is_none(), "no volume here is encrypted; drop --key-file");
        match key_file {
            Some(path) => node.keys.unlock_with(path)?,
            None => node.keys.unlock()?,
        }
        node.own_targets.start()?;
        if let Some(url) = node.targets.update_addresses(&self.targets)?.first() {
            bail!(
                "target {url} is not one of those that {:?} has; drop that --target, or run \
                 `vhost-nvme target add`",
                self.dir
            );
        }
        Ok(())
    }

    fn make_first_volume(&self, service: &Arc<Service>) -> Result<()> {
        let node = &service.node;
        let mut spec = self.shape.spec();
        let image = self.image.as_deref().map(Image::open).transpose()?;
        let block_size = self.block_size.or(image.as_ref().and_then(|image| image.block_size));
        if let Some(image) = &image {
            spec = spec_for_image(image, spec, block_size.unwrap_or(4096))?;
        }
        spec.geometry(block_size.unwrap_or(4096), 1)?;
        if let Some(path) = &self.shape.key_file {
            node.keys.unlock_with(path)?;
        }
        node.own_targets.start()?;
        node.allocator.free_leftovers()?;
        let state = node.catalog.cached();
        let targets = node.discovery.named_or_discovered(&self.targets)?;
        if !targets.is_empty() {
            // The targets that an earlier attempt added hold no volume, so they can be forgotten.
            node.catalog.change(|it| {
                for &old in state.targets.keys() {
                    it.remove_target(old);
                }
                Ok(())
            })?;
            node.targets.add(&targets, block_size, self.overwrite, Some(spec))?;
        } else if !state.targets.is_empty() {
            check_block_size(&state, block_size)?;
        } else {
            node.own_targets.create(block_size)?;
        }
        let Some(image) = &self.image else { return service.volumes.create(FIRST_VOLUME, spec) };
        let job = service.importer.start(FIRST_VOLUME, image, spec, self.block_size.is_some())?;
        jobs::follow(&Client::InProcess(service.clone()), job).map(drop)
    }
}
