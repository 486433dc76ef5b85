//! New identifiers for a directory that is a copy, so that one guest can have it and its original.

use anyhow::{Result, ensure};
use uuid::Uuid;

use super::Node;

impl Node {
    /// Changes every identifier that a guest sees: each volume's and each device's.
    pub fn renew_identifiers(&self) -> Result<()> {
        self.catalog.change(|state| {
            ensure!(
                !self.is_shared && state.targets.values().all(|target| target.own),
                "{:?} keeps its blocks on other targets, so a copy of it is the same disk and not a \
                 new one; use `vhost-nvme volume export` and `import` instead",
                self.dir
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
}
