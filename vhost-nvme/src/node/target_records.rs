//! Looking targets up in the catalog, and recording them there.

use anyhow::{Context, Result, bail};
use vhost_nvme_catalog::{CatalogState, TargetRecord};
use vhost_nvme_remote::initiator;
use vhost_nvme_remote::initiator::TargetUrl;
use vhost_nvme_volume::MAX_TARGETS;

/// The number under which the catalog has `target`, which is known by its namespace.
pub(super) fn index_of(state: &CatalogState, target: &TargetRecord) -> Option<usize> {
    state.targets.iter().find(|(_, known)| known.namespace == target.namespace).map(|it| *it.0)
}

/// Takes back a target that was removed as lost, and has turned up again. That is safe because
/// every write to it has failed meanwhile.
pub(super) fn restore_if_lost(state: &mut CatalogState, target: &TargetRecord) {
    let known = state.targets.values_mut().find(|it| it.namespace == target.namespace);
    if let Some(known) = known.filter(|known| known.lost) {
        known.lost = false;
        known.draining = false;
    }
}

/// Whether the catalog has a target at `url`.
pub fn is_known(state: &CatalogState, url: &TargetUrl) -> bool {
    state.targets.values().flat_map(url_of).any(|known| url.stands_for(&known))
}

/// Where the catalog says that a target is.
pub(super) fn url_of(target: &TargetRecord) -> Result<TargetUrl> {
    target.url.parse().context(vhost_nvme_catalog::DAMAGED)
}

/// Checks every target's URL. The catalog keeps them as text, and cannot do that itself.
pub(super) fn check_urls(state: &CatalogState) -> Result<()> {
    state.targets.values().try_for_each(|target| url_of(target).map(drop))
}

/// Adds a target to the catalog or, if it is there already, updates its address and size.
pub(super) fn record(state: &mut CatalogState, target: &TargetRecord) -> Result<()> {
    if let Some(known) = state.targets.values_mut().find(|it| it.namespace == target.namespace) {
        let expected = known.format();
        let found = target.format();
        if found != expected {
            let error = initiator::Error::Reformatted { expected, found };
            return Err(error).context(format!("target {}", target.url));
        }
        known.url = target.url.clone();
        known.own = target.own;
        known.blocks = target.blocks;
        return Ok(());
    }
    check_same_format(target, state.targets.values(), None)?;
    // A number is reused as late as possible, since a VMM may still hold a record about the target
    // that last had it.
    let next = state.targets.keys().next_back().map_or(0, |last| last + 1);
    let free = (next..MAX_TARGETS).chain(0..next).filter(|it| !state.targets.contains_key(it));
    // A volume that was drained from that target has such a record too (`moved_from`), which must
    // not be taken to be about the new one.
    let is_noted =
        |index: &usize| state.volumes.values().any(|it| it.moved_from.contains_key(index));
    let free = free.min_by_key(is_noted);
    let free = free.with_context(|| format!("a catalog can have at most {MAX_TARGETS} targets"))?;
    for volume in state.volumes.values_mut() {
        volume.moved_from.remove(&free);
    }
    state.targets.insert(free, target.clone());
    Ok(())
}

/// Checks that a target has the block format of the `others`, and `block_size` if that is given, so
/// that a volume can be striped over them.
pub(super) fn check_same_format<'a>(
    target: &TargetRecord,
    mut others: impl Iterator<Item = &'a TargetRecord>,
    block_size: Option<u32>,
) -> Result<()> {
    let url = &target.url;
    if let Some(wanted) = block_size.filter(|&wanted| wanted != target.block_size) {
        bail!(
            "target {url} has blocks of {} bytes, not {wanted}; drop --block-size, or make the \
             target with the same",
            target.block_size
        );
    }
    if let Some(other) = others.find(|other| other.format() != target.format()) {
        bail!(
            "targets {} and {url} differ; make both with the same --block-size and --metadata",
            other.url
        );
    }
    Ok(())
}
