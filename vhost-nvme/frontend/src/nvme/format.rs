//! Format NVM (section 5.23). Every kind erases all blocks, and a cryptographic erase also replaces
//! the key.

use vhost_nvme_spec::admin::{FormatDword, SecureErase};
use vhost_nvme_spec::{Command, NSID_ALL, Status};
use vhost_nvme_volume::{GuestFormat, Nsid, VolumeEngine};

/// The namespaces that a command names.
fn named(command: &Command, engine: &VolumeEngine) -> impl Iterator<Item = Nsid> + use<> {
    let named = engine.nsids().filter(|nsid| [NSID_ALL, nsid.get()].contains(&command.nsid));
    named.collect::<Vec<_>>().into_iter()
}

/// Whether every namespace can be erased by changing its key.
pub(super) fn offers_cryptographic_erase(engine: &VolumeEngine) -> bool {
    engine.nsids().all(|nsid| engine.volume(nsid).codec.cipher.is_some())
}

/// Whether the command must stay in its queue, because one of its namespaces is about to be closed
/// or changed.
pub(super) fn must_wait(command: &Command, engine: &VolumeEngine) -> bool {
    named(command, engine).any(|nsid| engine.is_held(nsid))
}

/// Checks the command and starts it. `running` is where the state records the Format NVM that is
/// under way.
pub(super) fn start(
    command: &Command,
    running: &mut Command,
    engine: &mut VolumeEngine,
) -> Result<(), Status> {
    if command.nsid != NSID_ALL {
        engine.nsid(command.nsid)?;
    }
    if engine.is_formatting() || running.opcode != 0 {
        return Err(Status::FORMAT_IN_PROGRESS);
    }
    if named(command, engine).any(|nsid| engine.volume(nsid).read_only) {
        return Err(Status::WRITE_PROTECTED);
    }
    let dword = FormatDword::from(command.cdw10);
    let new_key = match SecureErase(dword.secure_erase()) {
        SecureErase::NONE | SecureErase::USER_DATA => false,
        SecureErase::CRYPTOGRAPHIC if offers_cryptographic_erase(engine) => true,
        _ => return Err(Status::INVALID_FIELD),
    };
    let protected = named(command, engine).all(|id| engine.volume(id).codec.protected);
    let format = GuestFormat::new(dword, protected).ok_or(Status::INVALID_FORMAT)?;
    for nsid in named(command, engine) {
        engine.format(nsid, format, new_key);
    }
    *running = *command;
    Ok(())
}

/// How the command ended, once the engine is no longer formatting.
pub(super) fn outcome(command: &Command, engine: &VolumeEngine) -> Result<u32, Status> {
    let has_failed = named(command, engine).any(|nsid| engine.is_offline(nsid));
    if has_failed { Err(Status::INTERNAL_ERROR) } else { Ok(0) }
}
