//! The names and identifiers by which other hosts and guests know this directory.

use std::path::Path;

use anyhow::{Result, ensure};
use uuid::Uuid;
use vhost_nvme_catalog::Catalog;

/// Changes every identifier that a guest sees: each volume's and each device's. This is for a
/// directory that is a copy, so that one guest can have both it and its original.
pub(super) fn renew_identifiers(catalog: &Catalog, dir: &Path, is_shared: bool) -> Result<()> {
    catalog.change(|state| {
        ensure!(
            !is_shared && state.targets.values().all(|target| target.own),
            "{:?} keeps its blocks on other targets, so a copy of it is the same disk and not a \
             new one; use `vhost-nvme volume export` and `import` instead",
            dir
        );
        for volume in state.volumes.values_mut() {
            let old = std::mem::replace(&mut volume.id, Uuid::new_v4());
            if let Some(key) = state.keys.wrapped.remove(&old) {
                state.keys.wrapped.insert(volume.id, key);
            }
        }
        for device in state.devices.values_mut() {
            device.id = Uuid::new_v4();
        }
        Ok(())
    })
}

/// Records this process in the catalog. The host gets `name` if that is given, or else keeps the
/// name that it has, or else takes the machine's.
pub(super) fn register_host(catalog: &Catalog, name: Option<&str>) -> Result<()> {
    let me = catalog.me;
    let machine = rustix::system::uname();
    let machine = machine.nodename().to_string_lossy();
    catalog.change(|state| {
        let known = state.hosts.get(&me.host).map(|host| host.name.clone());
        let name = name.or(known.as_deref()).unwrap_or(&machine);
        ensure!(
            state.host_named(name).ok().is_none_or(|host| host == me.host),
            "another directory is known as host {name:?}; set another `name` in the config, or \
             run `vhost-nvme host forget` if that one is gone for good"
        );
        state.register_host(me, name);
        Ok(())
    })
}
