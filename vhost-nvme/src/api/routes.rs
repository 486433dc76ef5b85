//! What each request does.

use std::path::Path;
use std::sync::{Arc, LazyLock};

use anyhow::{Context, Result, ensure};
use percent_encoding::percent_decode_str;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::Serialize;
use serde::de::DeserializeOwned;
use vhost_nvme_catalog::{Missing, State};

use super::http::{JSON, Message};
use super::types::{
    Attach, Bytes, Detach, Device, Done, Drain, Export, Failure, FileName, Import, LimitChanges,
    Loss, NewDevice, NewTargets, NewVolume, Volume,
};
use super::{metrics, openapi, views};
use crate::service::Service;

/// A request that cannot be understood.
#[derive(Debug, thiserror::Error)]
#[error("the request's body is wrong: {0}; GET /v1/openapi.json describes it")]
struct Malformed(serde_json::Error);

type Handler = Box<dyn Fn(&Arc<Service>, &str, &[u8]) -> Result<Vec<u8>> + Send + Sync>;

pub(crate) struct Route {
    pub(crate) method: &'static str,
    /// With `{name}` for at most one of its parts.
    pub(crate) path: &'static str,
    pub(crate) id: &'static str,
    pub(crate) summary: &'static str,
    pub(crate) request: Option<fn(&mut SchemaGenerator) -> Schema>,
    pub(crate) answer: fn(&mut SchemaGenerator) -> Schema,
    handler: Handler,
}

fn route<I: DeserializeOwned + JsonSchema + 'static, O: Serialize + JsonSchema + 'static>(
    line: &'static str,
    (id, summary): (&'static str, &'static str),
    run: fn(&Arc<Service>, &str, I) -> Result<O>,
) -> Route {
    let ((method, path), has_body) = (line.split_once(' ').unwrap_or_default(), size_of::<I>() > 0);
    let handler = move |service: &Arc<Service>, name: &str, body: &[u8]| {
        let body = if !has_body {
            b"null"
        } else if body.is_empty() {
            &b"{}"[..]
        } else {
            body
        };
        let answer = run(service, name, serde_json::from_slice(body).map_err(Malformed)?)?;
        Ok(serde_json::to_vec(&answer)?)
    };
    Route {
        method,
        path,
        id,
        summary,
        request: has_body.then_some(SchemaGenerator::subschema_for::<I>),
        answer: SchemaGenerator::subschema_for::<O>,
        handler: Box::new(handler),
    }
}

/// The newest state, once it is known which of its targets answer.
fn survey(service: &Service) -> Result<Arc<State>> {
    let state = service.node.catalog.refresh()?;
    service.reachability.probe_targets();
    Ok(state)
}

fn volume(service: &Service, name: &str) -> Result<Volume> {
    let state = service.node.catalog.cached();
    Ok(views::volume(service, &state, state.volume(name)?))
}

fn device(service: &Service, name: &str) -> Result<Device> {
    let state = service.node.catalog.cached();
    Ok(views::device(service, &state, state.device(name)?))
}

/// The daemon's working directory is no concern of a client's.
fn absolute(path: &Path) -> Result<&Path> {
    ensure!(path.is_absolute(), "{path:?} is relative; give the path in full");
    Ok(path)
}

fn unlock(service: &Service, new: &NewVolume) -> Result<()> {
    new.key_file.as_deref().map_or(Ok(()), |path| service.node.keys.unlock_with(absolute(path)?))
}

fn volume_routes() -> Vec<Route> {
    vec![
        route("GET /v1/volumes", ("listVolumes", "List the volumes"), |it, _, ()| {
            Ok(views::volumes(it, &*survey(it)?))
        }),
        route("POST /v1/volumes", ("createVolume", "Make a volume"), |it, _, new: NewVolume| {
            unlock(it, &new)?;
            it.volumes.create(&new.name, new.shape).and_then(|()| volume(it, &new.name))
        }),
        route(
            "POST /v1/imports",
            ("importVolume", "Start to make a volume from a raw image"),
            |it, _, new: Import| {
                unlock(it, &new.volume)?;
                it.importer.start(
                    &new.volume.name,
                    absolute(&new.file)?,
                    new.volume.shape,
                    new.force,
                )
            },
        ),
        route("GET /v1/volumes/{name}", ("showVolume", "Show a volume"), |it, name, ()| {
            survey(it).and_then(|_| volume(it, name))
        }),
        route(
            "DELETE /v1/volumes/{name}",
            ("deleteVolume", "Delete a volume that is not attached"),
            |it, name, ()| it.volumes.delete(name).map(|()| Done {}),
        ),
        route(
            "PUT /v1/volumes/{name}/size",
            ("resizeVolume", "Make a volume larger"),
            |it, name, size: Bytes| {
                it.volumes.resize(name, size.bytes).and_then(|()| volume(it, name))
            },
        ),
        route(
            "PATCH /v1/volumes/{name}/limits",
            ("limitVolume", "Change a volume's limits and faults"),
            |it, name, new: LimitChanges| {
                it.volumes
                    .set_limits(name, |limits| new.apply(limits))
                    .and_then(|()| volume(it, name))
            },
        ),
        route(
            "POST /v1/volumes/{name}/attach",
            ("attachVolume", "Attach a volume to a device"),
            |it, name, to: Attach| {
                to.socket.as_deref().map(absolute).transpose()?;
                device(it, &it.attacher.attach(name, &to)?)
            },
        ),
        route(
            "POST /v1/volumes/{name}/detach",
            ("detachVolume", "Flush a volume, and take it from its device"),
            |it, name, how: Option<Detach>| it.detacher.detach(name, &how.unwrap_or_default()),
        ),
        route(
            "POST /v1/volumes/{name}/export",
            ("exportVolume", "Start to write a volume to a new, sparse file"),
            |it, name, to: Export| it.exporter.start(name, absolute(&to.file)?, to.skip_damaged),
        ),
        route(
            "POST /v1/volumes/{name}/scrub",
            ("scrubVolume", "Start to check every written block"),
            |it, name, ()| it.scrubber.start(name),
        ),
    ]
}

fn device_routes() -> Vec<Route> {
    vec![
        route("GET /v1/devices", ("listDevices", "List the devices"), |it, _, ()| {
            Ok(views::devices(it, &*it.node.catalog.refresh()?))
        }),
        route(
            "POST /v1/devices",
            ("createDevice", "Make an NVMe controller with no volume"),
            |it, _, new: NewDevice| {
                new.socket.as_deref().map(absolute).transpose()?;
                it.device_admin.create(&new).and_then(|()| device(it, &new.name))
            },
        ),
        route(
            "PUT /v1/devices/{name}/quota",
            ("setQuota", "Say how much the guest may take for its own namespaces"),
            |it, name, quota: Bytes| {
                it.device_admin.set_quota(name, quota.bytes).and_then(|()| device(it, name))
            },
        ),
        route(
            "DELETE /v1/devices/{name}",
            ("deleteDevice", "Delete a device that has no volume and no VMM"),
            |it, name, ()| it.device_admin.delete(name).map(|()| Done {}),
        ),
    ]
}

fn target_routes() -> Vec<Route> {
    vec![
        route("GET /v1/targets", ("listTargets", "List the targets"), |it, _, ()| {
            Ok(views::targets(it, &*survey(it)?))
        }),
        route(
            "POST /v1/targets",
            ("addTargets", "Add targets, or note their new addresses"),
            |it, _, new: NewTargets| {
                let urls =
                    new.urls.iter().map(|url| url.parse().with_context(|| format!("{url:?}")));
                let named = urls.collect::<Result<Vec<_>>>()?;
                ensure!(
                    !named.is_empty() || !new.overwrite,
                    "name each target that is to be overwritten"
                );
                let urls = it.node.discovery.named_or_discovered(&named)?;
                ensure!(
                    !urls.is_empty(),
                    "name a target's URL, since this directory uses no discovery"
                );
                it.node.targets.add(&urls, None, new.overwrite, None)?;
                it.devices.reconcile();
                Ok(views::targets(it, &it.node.catalog.cached()))
            },
        ),
        route(
            "POST /v1/targets/{name}/drain",
            ("drainTarget", "Start to move a target's chunks away, and then forget it"),
            |it, name, how: Drain| it.drainer.start(name, how.lose_damaged),
        ),
        route(
            "POST /v1/targets/{name}/accept-rollback",
            ("acceptRollback", "Go on with a target that was restored from an older copy"),
            |it, name, ()| it.rollbacks.accept(name),
        ),
        route(
            "DELETE /v1/targets/{name}/drain",
            ("cancelDrain", "Stop draining a target"),
            |it, name, ()| it.drainer.cancel(name).map(|()| Done {}),
        ),
        route(
            "DELETE /v1/targets/{name}",
            ("removeTarget", "Forget a target that holds no volume"),
            |it, name, ()| it.target_remover.remove(name).map(|()| Done {}),
        ),
        route(
            "POST /v1/targets/{name}/lost",
            ("removeLostTarget", "Give up a target that is gone for good, with its blocks"),
            |it, name, ()| it.target_remover.remove_lost(name).map(|volumes| Loss { volumes }),
        ),
    ]
}

fn other_routes() -> Vec<Route> {
    vec![
        route("GET /v1/status", ("status", "Show all that this host knows"), |it, _, ()| {
            Ok(views::status(it))
        }),
        route("GET /v1/hosts", ("listHosts", "List the hosts"), |it, _, ()| {
            views::hosts(it, &*it.node.catalog.refresh()?)
        }),
        route(
            "DELETE /v1/hosts/{name}",
            ("forgetHost", "Detach a stopped host's volumes, and forget it"),
            |it, name, ()| it.host_remover.forget(name).map(|()| Done {}),
        ),
        route(
            "PUT /v1/key",
            ("rekey", "Wrap every volume's key with the one in a file"),
            |it, _, key: FileName| it.node.keys.rekey(absolute(&key.file)?).map(|()| Done {}),
        ),
        route("GET /v1/jobs/{name}", ("showJob", "Show how a job is doing"), |it, name, ()| {
            it.jobs.get(name)
        }),
        route("DELETE /v1/jobs/{name}", ("cancelJob", "Ask a job to end"), |it, name, ()| {
            it.jobs.cancel(name)
        }),
    ]
}

pub(crate) static ROUTES: LazyLock<Vec<Route>> = LazyLock::new(|| {
    [volume_routes(), device_routes(), target_routes(), other_routes()]
        .into_iter()
        .flatten()
        .collect()
});

/// What stands in `path` for the pattern's name, if it fits.
pub(crate) fn name_in<'a>(pattern: &str, path: &'a str) -> Option<&'a str> {
    let Some((before, after)) = pattern.split_once("{name}") else {
        return (pattern == path).then_some("");
    };
    path.strip_prefix(before)?.strip_suffix(after).filter(|name| !name.contains('/'))
}

pub(crate) fn failure(status: u16, error: String) -> Message {
    Message { status, kind: JSON, body: serde_json::to_vec(&Failure { error }).unwrap_or_default() }
}

pub(crate) fn respond(service: &Arc<Service>, method: &str, path: &str, body: &[u8]) -> Message {
    match (method, path) {
        ("GET", "/metrics") => return metrics::page(service),
        ("GET", "/v1/openapi.json") => {
            return Message { status: 200, kind: JSON, body: openapi::document().into_bytes() };
        }
        _ => {}
    }
    let mut fitting = ROUTES.iter().filter_map(|it| Some((it, name_in(it.path, path)?))).peekable();
    let status = if fitting.peek().is_some() { 405 } else { 404 };
    let Some((route, name)) = fitting.find(|(route, _)| route.method == method) else {
        return failure(
            status,
            format!("there is no {method} {path}; GET /v1/openapi.json lists what there is"),
        );
    };
    match (route.handler)(service, &percent_decode_str(name).decode_utf8_lossy(), body) {
        Ok(body) => Message { status: 200, kind: JSON, body },
        Err(error) if error.is::<Malformed>() => failure(400, error.to_string()),
        Err(error) if error.is::<Missing>() => failure(404, error.to_string()),
        Err(error) => failure(409, format!("{error:#}")),
    }
}
