//! Builds the API's answers from the catalog's records and this host's metrics.

use anyhow::Result;
use vhost_nvme_catalog::{CatalogState, ChunkState, DeviceKind, DeviceRecord, VolumeRecord};
use vhost_nvme_remote::initiator;
use vhost_nvme_volume::metrics::{Condition, Traffic};

use super::types::{
    Availability, Chunks, Device, Host, Io, Status, Target, Totals, Volume, VolumeAttachment,
};
use crate::service::{RunMode, Service};
use crate::supervisor::parent;

fn io(traffic: &Traffic) -> Io {
    let [read, write, flush, discard] = traffic.flows.each_ref().map(|flow| Totals {
        commands: flow.count(),
        bytes: flow.bytes.get(),
        errors: flow.errors.get(),
        seconds: flow.nanoseconds.get() as f64 / 1e9,
    });
    Io { read, write, flush, discard, pi_errors: traffic.pi_errors.get() }
}

fn availability(service: &Service, state: &CatalogState, volume: &VolumeRecord) -> Availability {
    let targets = || state.targets.iter().filter(|(index, _)| volume.uses(**index)).map(|it| it.1);
    let stamps = service.node.stamps.of_volume(volume);
    let has_chunks = |wanted| stamps.iter().any(|stamp| stamp.state == wanted);
    if targets().any(|target| target.lost) || has_chunks(ChunkState::Missing) {
        Availability::Incomplete
    } else if has_chunks(ChunkState::RolledBack)
        || targets().any(|it| service.reachability.is_away(it))
    {
        Availability::Unavailable
    } else {
        Availability::Available
    }
}

pub(super) fn volume(service: &Service, state: &CatalogState, volume: &VolumeRecord) -> Volume {
    let geometry = volume.geometry;
    Volume {
        name: volume.name.clone(),
        id: volume.id,
        state: volume.state,
        availability: availability(service, state, volume),
        size: volume.size(),
        block_size: geometry.block_size(),
        chunk_size: geometry.chunk_size(),
        stripe_size: geometry.stripe_size(),
        stripe_group: geometry.group(),
        encrypted: state.keys.wrapped.contains_key(&volume.id),
        protected: volume.protected,
        limits: volume.limits,
        attached: state.attachment(&volume.name).map(|(device, nsid)| VolumeAttachment {
            device: device.name.clone(),
            host: state.host_name(device.host),
            nsid,
            read_only: device.namespaces[&nsid].read_only,
            guest_created: device.namespaces[&nsid].guest_created,
        }),
        chunks: volume
            .runs
            .iter()
            .map(|it| Chunks { target: it.target, first: it.first, count: it.count })
            .collect(),
        io: io(&service.node.metrics.volume(volume.id).traffic),
    }
}

pub(super) fn volumes(service: &Service, state: &CatalogState) -> Vec<Volume> {
    state.volumes.values().map(|record| volume(service, state, record)).collect()
}

pub(super) fn device(service: &Service, state: &CatalogState, device: &DeviceRecord) -> Device {
    let handle = service.devices.handle(&device.name);
    Device {
        name: device.name.clone(),
        kind: device.kind,
        host: state.host_name(device.host),
        socket: service.devices.socket_of(device),
        running: handle.is_some(),
        workers: handle.as_ref().map_or(0, |handle| handle.workers().max(1)),
        has_vmm: handle.is_some_and(|handle| handle.has_vmm()),
        quota: device.quota,
        quota_used: state.quota_used(device),
        volumes: device.namespaces.values().map(|it| it.volume.clone()).collect(),
    }
}

pub(super) fn devices(service: &Service, state: &CatalogState) -> Vec<Device> {
    let for_guests = state.devices.values().filter(|device| device.kind != DeviceKind::Task);
    for_guests.map(|record| device(service, state, record)).collect()
}

pub(super) fn targets(service: &Service, state: &CatalogState) -> Vec<Target> {
    let targets = state.listed_targets().map(|(number, target)| {
        let metrics = service.node.metrics.target(target.namespace);
        let rolled_back =
            !service.rollbacks.volumes_with(state, number, ChunkState::RolledBack).is_empty();
        let condition = match service.reachability.condition(target) {
            Condition::Healthy if rolled_back => Condition::Unhealthy,
            condition => condition,
        };
        Target {
            number,
            url: target.url.to_string(),
            id: target.namespace,
            native: target.native,
            draining: target.draining,
            rolled_back,
            condition,
            full: metrics.is_full(),
            capacity: target.capacity(),
            allocated: state.allocated_on(number),
            retransmissions: metrics.retransmissions.get(),
            reconnections: metrics.reconnections.get(),
            io: io(&metrics.traffic),
        }
    });
    targets.collect()
}

pub(super) fn hosts(service: &Service, state: &CatalogState) -> Result<Vec<Host>> {
    let catalog = &service.node.catalog;
    let hosts = state.hosts.iter().map(|(&id, host)| {
        let alive = match id == catalog.me.host {
            true => service.mode != RunMode::Offline,
            false => catalog.is_alive(state.last_on(id))?,
        };
        Ok(Host { name: host.name.clone(), nqn: initiator::Host { name: id, id }.nqn(), alive })
    });
    hosts.collect()
}

pub(super) fn status(service: &Service) -> Status {
    service.reachability.probe_targets();
    let state = service.node.catalog.cached();
    Status {
        version: env!("CARGO_PKG_VERSION").into(),
        host: state.host_name(service.node.catalog.me.host),
        catalog: if service.node.is_shared { "etcd" } else { "sqlite" }.into(),
        pid: parent().map(|_| std::os::unix::process::parent_id()),
        worker_pid: parent().map(|_| std::process::id()),
        worker_restarts: parent().map_or(0, |parent| parent.restarts),
        uptime_seconds: service.started.elapsed().as_secs_f64(),
        problems: service
            .problems
            .all()
            .into_iter()
            .chain(service.rollbacks.problems(&state))
            .collect(),
        volumes: volumes(service, &state),
        devices: devices(service, &state),
        targets: targets(service, &state),
        jobs: service.jobs.list().into_iter().filter(|job| !job.ended).collect(),
    }
}
