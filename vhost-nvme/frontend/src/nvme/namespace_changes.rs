//! Telling the guest that namespaces have been added, removed or resized.

use vhost_nvme_volume::{Nsid, VolumeEngine};

use super::events::Event;
use super::state::Live;

/// Adds these namespaces to the Changed Namespace List, and raises the event if the guest wants it.
pub(super) fn record(live: &mut Live, nsids: impl IntoIterator<Item = Nsid>) {
    for nsid in nsids {
        live.changed_namespaces[nsid.index()] = 1;
    }
    if live.features.namespace_notices() {
        live.events.raise(Event::NAMESPACE_CHANGED);
    }
}

/// The namespaces that have changed since the guest last read the Changed Namespace List.
pub(super) fn list(live: &Live) -> impl Iterator<Item = u32> + use<> {
    let flags = (1..).zip(live.changed_namespaces);
    flags.filter(|&(_, has_changed)| has_changed != 0).map(|(nsid, _)| nsid)
}

/// Remembers which namespaces the guest may now know of, for [`record_missed`].
pub(super) fn remember_inventory(live: &mut Live, engine: &VolumeEngine) {
    live.inventory = inventory(engine);
}

/// Tells the guest if the namespaces changed while there was no worker to say so. Which of them
/// changed is not known, so it lists them all.
pub(super) fn record_missed(live: &mut Live, engine: &VolumeEngine) {
    let present = inventory(engine);
    if live.inventory != 0 && live.inventory != present {
        live.inventory = present;
        record(live, engine.nsids());
    }
}

/// A digest of the active namespaces and their sizes. It is never zero.
fn inventory(engine: &VolumeEngine) -> u64 {
    let mix = |digest: u64, word: u64| {
        (digest ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29)
    };
    let words = engine.nsids().flat_map(|nsid| {
        let volume = engine.volume(nsid);
        [nsid.get().into(), volume.id.as_u64_pair().1, volume.blocks]
    });
    words.fold(0, mix) | 1
}
