//! The API's routes, and what each does.
//!
//! To add a route, put its body's types in [`super::types`], add a [`route`] to one of the lists
//! here, and have the golden tests rewrite docs/openapi.json, as docs/testing.md says.

use std::path::Path;
use std::sync::{Arc, LazyLock};

use anyhow::{Context, Result, ensure};
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::Serialize;
use serde::de::DeserializeOwned;
use vhost_nvme_catalog::CatalogState;

use super::types::{
    Attach, Bytes, Detach, Device, Done, Drain, Export, FileName, Import, LimitChanges, Loss,
    NewDevice, NewTargets, NewVolume, Volume,
};
use super::views;
use crate::service::Service;

/// A request that cannot be understood.
#[derive(Debug, thiserror::Error)]
#[error("the request's body is wrong: {0}; GET /v1/openapi.json describes it")]
pub(super) struct Malformed(serde_json::Error);

/// Takes the name in a request's path and its JSON body, and returns the JSON of the answer.
type Handler = Box<dyn Fn(&Arc<Service>, &str, &[u8]) -> Result<Vec<u8>> + Send + Sync>;

/// One operation of the API.
pub(crate) struct Route {
    pub(crate) method: &'static str,
    /// The path's pattern, in which at most one segment is `{name}`.
    pub(crate) path: &'static str,
    /// Its `operationId` in the OpenAPI document.
    pub(crate) id: &'static str,
    pub(crate) summary: &'static str,
    /// Makes the schema of the request's body, if it has one.
    pub(crate) request: Option<fn(&mut SchemaGenerator) -> Schema>,
    /// Makes the schema of the answer.
    pub(crate) answer: fn(&mut SchemaGenerator) -> Schema,
    handler: Handler,
}

impl Route {
    /// Carries out a request, and returns the JSON of the answer.
    pub(super) fn handle(
        &self,
        service: &Arc<Service>,
        name: &str,
        body: &[u8],
    ) -> Result<Vec<u8>> {
        (self.handler)(service, name, body)
    }
}

/// Makes a route from `line`, which is a method and a path. `run` gets the name in the path and the
/// parsed body. A route that has no body takes `()`.
fn route<I: DeserializeOwned + JsonSchema + 'static, O: Serialize + JsonSchema + 'static>(
    line: &'static str,
    id: &'static str,
    summary: &'static str,
    run: fn(&Arc<Service>, &str, I) -> Result<O>,
) -> Route {
    let (method, path) = line.split_once(' ').unwrap_or_default();
    let has_body = size_of::<I>() > 0;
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

/// Reads the newest state, and finds out which of its targets answer.
fn probed_state(service: &Service) -> Result<Arc<CatalogState>> {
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

/// Refuses a relative path, since the daemon's working directory is not the client's.
fn absolute(path: &Path) -> Result<&Path> {
    ensure!(path.is_absolute(), "{path:?} is relative; give the path in full");
    Ok(path)
}

fn unlock(service: &Service, new: &NewVolume) -> Result<()> {
    new.key_file.as_deref().map_or(Ok(()), |path| service.node.keys.unlock_with(absolute(path)?))
}

fn volume_routes() -> Vec<Route> {
    vec![
        route("GET /v1/volumes", "listVolumes", "List the volumes", |service, _, ()| {
            Ok(views::volumes(service, &*probed_state(service)?))
        }),
        route("POST /v1/volumes", "createVolume", "Make a volume", |service, _, new: NewVolume| {
            unlock(service, &new)?;
            service.volumes.create(&new.name, new.shape).and_then(|()| volume(service, &new.name))
        }),
        route(
            "POST /v1/imports",
            "importVolume",
            "Start to make a volume from a raw image",
            |service, _, new: Import| {
                unlock(service, &new.volume)?;
                service.importer.start(
                    &new.volume.name,
                    absolute(&new.file)?,
                    new.volume.shape,
                    new.force,
                )
            },
        ),
        route("GET /v1/volumes/{name}", "showVolume", "Show a volume", |service, name, ()| {
            probed_state(service).and_then(|_| volume(service, name))
        }),
        route(
            "DELETE /v1/volumes/{name}",
            "deleteVolume",
            "Delete a volume that is not attached",
            |service, name, ()| service.volumes.delete(name).map(|()| Done {}),
        ),
        route(
            "PUT /v1/volumes/{name}/size",
            "resizeVolume",
            "Make a volume larger",
            |service, name, size: Bytes| {
                service.volumes.resize(name, size.bytes).and_then(|()| volume(service, name))
            },
        ),
        route(
            "PATCH /v1/volumes/{name}/limits",
            "limitVolume",
            "Change a volume's limits and faults",
            |service, name, new: LimitChanges| {
                service
                    .volumes
                    .set_limits(name, |limits| new.apply(limits))
                    .and_then(|()| volume(service, name))
            },
        ),
        route(
            "POST /v1/volumes/{name}/attach",
            "attachVolume",
            "Attach a volume to a device",
            |service, name, to: Attach| {
                to.socket.as_deref().map(absolute).transpose()?;
                device(service, &service.attacher.attach(name, &to)?)
            },
        ),
        route(
            "POST /v1/volumes/{name}/detach",
            "detachVolume",
            "Flush a volume, and take it from its device",
            |service, name, how: Option<Detach>| {
                service.detacher.detach(name, &how.unwrap_or_default())
            },
        ),
        route(
            "POST /v1/volumes/{name}/export",
            "exportVolume",
            "Start to write a volume to a new, sparse file",
            |service, name, to: Export| {
                service.exporter.start(name, absolute(&to.file)?, to.skip_damaged)
            },
        ),
        route(
            "POST /v1/volumes/{name}/scrub",
            "scrubVolume",
            "Start to check every written block",
            |service, name, ()| service.scrubber.start(name),
        ),
    ]
}

fn device_routes() -> Vec<Route> {
    vec![
        route("GET /v1/devices", "listDevices", "List the devices", |service, _, ()| {
            Ok(views::devices(service, &*service.node.catalog.refresh()?))
        }),
        route(
            "POST /v1/devices",
            "createDevice",
            "Make an NVMe controller with no volume",
            |service, _, new: NewDevice| {
                new.socket.as_deref().map(absolute).transpose()?;
                service.device_admin.create(&new).and_then(|()| device(service, &new.name))
            },
        ),
        route(
            "PUT /v1/devices/{name}/quota",
            "setQuota",
            "Say how much the guest may take for its own namespaces",
            |service, name, quota: Bytes| {
                service
                    .device_admin
                    .set_quota(name, quota.bytes)
                    .and_then(|()| device(service, name))
            },
        ),
        route(
            "DELETE /v1/devices/{name}",
            "deleteDevice",
            "Delete a device that has no volume and no VMM",
            |service, name, ()| service.device_admin.delete(name).map(|()| Done {}),
        ),
    ]
}

fn target_routes() -> Vec<Route> {
    vec![
        route("GET /v1/targets", "listTargets", "List the targets", |service, _, ()| {
            Ok(views::targets(service, &*probed_state(service)?))
        }),
        route(
            "POST /v1/targets",
            "addTargets",
            "Add targets, or note their new addresses",
            |service, _, new: NewTargets| {
                let urls =
                    new.urls.iter().map(|url| url.parse().with_context(|| format!("{url:?}")));
                let named = urls.collect::<Result<Vec<_>>>()?;
                ensure!(
                    !named.is_empty() || !new.overwrite,
                    "name each target that is to be overwritten"
                );
                let urls = service.node.discovery.named_or_discovered(&named)?;
                ensure!(
                    !urls.is_empty(),
                    "name a target's URL, since this directory uses no discovery"
                );
                service.node.targets.add(&urls, None, new.overwrite, None)?;
                service.devices.reconcile();
                Ok(views::targets(service, &service.node.catalog.cached()))
            },
        ),
        route(
            "POST /v1/targets/{name}/drain",
            "drainTarget",
            "Start to move a target's chunks away, and then forget it",
            |service, name, how: Drain| service.drainer.start(name, how.lose_damaged),
        ),
        route(
            "POST /v1/targets/{name}/accept-rollback",
            "acceptRollback",
            "Go on with a target that was restored from an older copy",
            |service, name, ()| service.rollbacks.accept(name),
        ),
        route(
            "DELETE /v1/targets/{name}/drain",
            "cancelDrain",
            "Stop draining a target",
            |service, name, ()| service.drainer.cancel(name).map(|()| Done {}),
        ),
        route(
            "DELETE /v1/targets/{name}",
            "removeTarget",
            "Forget a target that holds no volume",
            |service, name, ()| service.target_remover.remove(name).map(|()| Done {}),
        ),
        route(
            "POST /v1/targets/{name}/lost",
            "removeLostTarget",
            "Give up a target that is gone for good, with its blocks",
            |service, name, ()| {
                service.target_remover.remove_lost(name).map(|volumes| Loss { volumes })
            },
        ),
    ]
}

fn other_routes() -> Vec<Route> {
    vec![
        route("GET /v1/status", "status", "Show all that this host knows", |service, _, ()| {
            Ok(views::status(service))
        }),
        route("GET /v1/hosts", "listHosts", "List the hosts", |service, _, ()| {
            views::hosts(service, &*service.node.catalog.refresh()?)
        }),
        route(
            "DELETE /v1/hosts/{name}",
            "forgetHost",
            "Detach a stopped host's volumes, and forget it",
            |service, name, ()| service.host_remover.forget(name).map(|()| Done {}),
        ),
        route(
            "PUT /v1/key",
            "rekey",
            "Wrap every volume's key with the one in a file",
            |service, _, key: FileName| {
                service.node.keys.rekey(absolute(&key.file)?).map(|()| Done {})
            },
        ),
        route("GET /v1/jobs/{name}", "showJob", "Show how a job is doing", |service, name, ()| {
            service.jobs.get(name)
        }),
        route("DELETE /v1/jobs/{name}", "cancelJob", "Ask a job to end", |service, name, ()| {
            service.jobs.cancel(name)
        }),
    ]
}

/// Every route under `/v1`, but for the OpenAPI document's own.
pub(crate) static ROUTES: LazyLock<Vec<Route>> = LazyLock::new(|| {
    [volume_routes(), device_routes(), target_routes(), other_routes()]
        .into_iter()
        .flatten()
        .collect()
});
