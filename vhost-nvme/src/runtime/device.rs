//! Starting and stopping a device's two threads.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{Builder, JoinHandle};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use uuid::Uuid;
use vhost_nvme_catalog::{CatalogState, DeviceKind, DeviceRecord, VolumeState};
use vhost_nvme_frontend::FrontEnd;
use vhost_nvme_frontend::blk::{Blk, Disk};
use vhost_nvme_frontend::nvme::{Controller, Nvme};
use vhost_nvme_volume::Nsid;

use super::agent::{DeviceAgent, Manager};
use super::commands::{ReactorEvent, ReactorHandle};
use super::handle::Handle;
use super::jobs::{AgentHandle, Job};
use super::options::Options;
use super::reactor::{Reactor, ReactorSetup};
use super::reconciler::{NewChunks, Reconciler};
use super::records::health_from;
use super::vmm_slot::VmmSlot;
use crate::cancel::{self, Cancellation};
use crate::node::Node;
use crate::supervisor::VmmListener;

/// A running device. Dropping it flushes and stops it.
pub struct Device {
    /// Its UUID in the catalog.
    pub id: Uuid,
    /// The way to ask things of it.
    pub handle: Handle,
    /// The path to which the VMM connects. A device that only runs tasks has none.
    pub socket: Option<String>,
    reactor_thread: Option<JoinHandle<()>>,
    agent_thread: Option<JoinHandle<()>>,
    /// Cancels the agent's waits for targets.
    stopping: Cancellation,
}

/// Makes the front end that the guest sees. For virtio-blk, it also puts the name of the one volume
/// that is served in `options`.
fn make_front_end(
    node: &Node,
    state: &CatalogState,
    device: &DeviceRecord,
    options: &mut Options,
) -> Result<Box<dyn FrontEnd>> {
    if device.kind == DeviceKind::Nvme {
        let controller = Controller::new(device.id, health_from(device.health));
        return Ok(Box::new(Nvme::new(controller, node.guest_views.of_device(device))));
    }
    let is_chosen = |name: &String| options.volume.as_ref().is_none_or(|chosen| chosen == name);
    let attachment = device.namespaces.values().find(|attachment| is_chosen(&attachment.volume));
    let attachment = attachment.context("its volume is attached to another device; detach it")?;
    let volume = &state.volumes[&attachment.volume];
    ensure!(
        volume.state != VolumeState::Erasing,
        "an NVMe format was interrupted; serve the volume as NVMe once to finish it"
    );
    options.volume = Some(volume.name.clone());
    let disk = Disk {
        id: volume.id,
        blocks: volume.blocks,
        geometry: volume.geometry,
        read_only: options.read_only || attachment.read_only,
        write_cache: volume.write_cache,
    };
    Ok(Box::new(Blk::new(disk, Nsid::FIRST)))
}

impl Device {
    /// Starts the catalog's device `name`, for the VMMs that come to `vmm_listener`. Without a
    /// listener it has no guest, and only runs tasks.
    pub fn start(
        node: &Arc<Node>,
        name: &str,
        vmm_listener: Option<VmmListener>,
        mut options: Options,
        manager: Manager,
    ) -> Result<Self> {
        let state = node.catalog.cached();
        let record = state.device(name)?;
        let id = record.id;
        let socket = vmm_listener.as_ref().map(|listener| listener.path.clone());
        let vmm_slot = match vmm_listener {
            Some(listener) => {
                Some(VmmSlot::new(make_front_end(node, &state, record, &mut options)?, listener))
            }
            None => None,
        };

        let (reactor, reactor_inbox) = ReactorHandle::new()?;
        let (agent, agent_inbox) = AgentHandle::new();
        let reconciler =
            Reconciler::new(node.clone(), reactor.clone(), agent.clone(), id, &options);
        let mut device_agent =
            DeviceAgent::new(node.clone(), id, agent_inbox, reactor.clone(), reconciler, manager);
        // The reactor finds its volumes and targets in its inbox when it starts.
        device_agent.reconcile(NewChunks::LeaveToDialers)?;
        let inline_targets =
            if vmm_slot.is_some() { node.own_targets.take_in_memory()? } else { Vec::new() };
        let setup = ReactorSetup {
            device: id,
            options,
            inbox: reactor_inbox,
            agent: agent.clone(),
            host_lease: node.host_lease.clone(),
            vmm_slot,
            inline_targets,
        };

        // The device exists before its threads, so that it stops the first if the second fails to
        // start.
        let stopping = Cancellation::default();
        let mut device = Self {
            id,
            handle: Handle::new(reactor, agent),
            socket,
            reactor_thread: None,
            agent_thread: None,
            stopping: stopping.clone(),
        };
        let span = tracing::error_span!("device", name);
        let agent_span = span.clone();
        device.agent_thread = Some(Builder::new().name("keeper".into()).spawn(move || {
            let _entered = agent_span.enter();
            stopping.scope(|| device_agent.run());
        })?);
        device.reactor_thread = Some(Builder::new().name("worker".into()).spawn(move || {
            let _entered = span.enter();
            if let Err(error) = Reactor::new(setup).and_then(Reactor::run) {
                tracing::error!("the worker has stopped: {error:#}");
            }
        })?);
        Ok(device)
    }

    /// Whether one of its threads has ended without being asked to.
    pub fn has_failed(&self) -> bool {
        [&self.reactor_thread, &self.agent_thread]
            .into_iter()
            .flatten()
            .any(JoinHandle::is_finished)
    }

    /// Starts to stop it without waiting, so that several devices can stop at the same time.
    pub fn begin_to_stop(&self) {
        self.handle.reactor().send(ReactorEvent::Stop);
        self.stopping.cancel();
    }

    /// Waits for the reactor's last flush, but cuts it short if the caller's work is cancelled.
    fn join_reactor(&mut self) {
        let Some(thread) = self.reactor_thread.take() else { return };
        while !thread.is_finished() {
            if cancel::sleep(Duration::from_millis(1)).is_err() {
                self.handle.reactor().send(ReactorEvent::StopNow);
                break;
            }
        }
        // A panic has been reported already.
        let _ = thread.join();
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        self.begin_to_stop();
        self.join_reactor();
        self.handle.reactor().status().has_stopped.store(true, Relaxed);
        // The agent stops last, since it must store the release of the lease.
        self.handle.agent().send(Job::Stop);
        if let Some(thread) = self.agent_thread.take() {
            let _ = thread.join();
        }
    }
}
