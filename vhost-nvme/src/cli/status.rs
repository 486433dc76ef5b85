//! Formats the API's answers as tables and sentences.

use vhost_nvme_catalog::Limits;
use vhost_nvme_sys::text::printable;

use super::table::{table, word, yes};
use crate::api::types::{Availability, Device, Status, Target, Volume};
use crate::size::{Size, rounded};

fn limits(limits: &Limits) -> String {
    let percent = |share: f64| (share * 1e8).round() / 1e6;
    let parts = [
        (limits.iops > 0, format!("{} IOPS", limits.iops)),
        (limits.bandwidth > 0, format!("{}/s", Size(limits.bandwidth))),
        (limits.burst_seconds > 0, format!("{} s burst", limits.burst_seconds)),
        (
            limits.latency_microseconds > 0,
            format!("+{} ms", f64::from(limits.latency_microseconds) / 1e3),
        ),
        (limits.read_errors > 0.0, format!("{}% read errors", percent(limits.read_errors))),
        (limits.write_errors > 0.0, format!("{}% write errors", percent(limits.write_errors))),
    ];
    let parts: Vec<_> = parts.into_iter().filter(|part| part.0).map(|part| part.1).collect();
    if parts.is_empty() { "-".into() } else { parts.join(", ") }
}

pub(super) fn volumes(volumes: &[Volume]) -> String {
    let rows = volumes.iter().map(|volume| {
        let attachment = volume.attached.as_ref();
        [
            volume.name.clone(),
            Size(volume.size).to_string(),
            match volume.availability {
                Availability::Available => word(volume.state),
                other => word(other),
            },
            yes(volume.encrypted),
            yes(volume.protected),
            attachment.map_or("-".into(), |attachment| attachment.device.clone()),
            attachment.map_or("-".into(), |attachment| attachment.nsid.to_string()),
            limits(&volume.limits),
        ]
    });
    table("VOLUME SIZE STATE ENCRYPTED PROTECTED DEVICE NSID LIMITS", rows)
}

pub(super) fn volume(volume: Volume) -> String {
    let Volume { id, block_size, chunk_size, stripe_size, stripe_group, .. } = volume;
    let chunks = volume
        .chunks
        .iter()
        .map(|it| [it.target as u32, it.first, it.count].map(|it| it.to_string()));
    format!(
        "{}\nIts UUID is {id}. It has blocks of {block_size} bytes, in stripes of {} over \
         {stripe_group} chunks of {}.\n\n{}",
        volumes(std::slice::from_ref(&volume)),
        Size(stripe_size),
        Size(chunk_size),
        table("TARGET FIRST CHUNKS", chunks)
    )
}

pub(super) fn devices(devices: &[Device]) -> String {
    let rows = devices.iter().map(|device| {
        [
            device.name.clone(),
            word(device.kind),
            device.host.clone(),
            if device.running { yes(device.has_vmm) } else { "-".into() },
            device.volumes.len().to_string(),
            format!("{}/{}", Size(device.quota_used), Size(device.quota)),
            device.socket.clone().unwrap_or("-".into()),
        ]
    });
    table("DEVICE KIND HOST VMM VOLUMES QUOTA SOCKET", rows)
}

pub(super) fn targets(targets: &[Target]) -> String {
    let rows = targets.iter().map(|target| {
        [
            target.number.to_string(),
            word(target.condition)
                + if target.full { " (full)" } else { "" }
                + if target.draining { ", draining" } else { "" }
                + if target.rolled_back { ", rolled back" } else { "" },
            rounded(target.allocated as f64),
            rounded(target.capacity as f64),
            target.url.clone(),
        ]
    });
    table("TARGET CONDITION ALLOCATED CAPACITY URL", rows)
}

pub(super) fn describe(status: Status) -> String {
    let Status { version, catalog, uptime_seconds, .. } = &status;
    let daemon = match (status.pid, status.worker_pid) {
        (Some(pid), Some(worker)) => format!(
            "the daemon is process {pid}, and its worker {worker} has run {version} for \
             {uptime_seconds:.0} s"
        ),
        _ => "no daemon is running".into(),
    };
    let mut text =
        format!("Host {}: {daemon}. The catalog is in {catalog}.\n", printable(&status.host));
    for (what, why) in &status.problems {
        text += &format!("Failing: {}\n", printable(&format!("{what}: {why}")));
    }
    for job in &status.jobs {
        let percent = 100.0 * job.done as f64 / job.total.max(1) as f64;
        text += &format!("Job {}: {}, {percent:.0}%\n", job.id, printable(&job.activity));
    }
    [text, volumes(&status.volumes), devices(&status.devices), targets(&status.targets)].join("\n")
}
