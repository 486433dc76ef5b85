//! Identify (section 5.15).

use uuid::Uuid;
use vhost_nvme_spec::identify::{self, Cns, LbaFormat, Namespace};
use vhost_nvme_spec::registers::{CQES, SQES, VERSION_1_4};
use vhost_nvme_spec::{Command, NSID_ALL, Status, padded};
use vhost_nvme_volume::{MAX_NAMESPACES, MAX_TRANSFER, Nsid, VolumeEngine};
use zerocopy::IntoBytes;

use super::features::{BURST_SHIFT, WARNING_TEMPERATURE};
use super::format::offers_cryptographic_erase;
use super::management::NamespaceManagement;
use super::state::ERROR_LOG_ENTRIES;
use super::transfer::Cursor;
use super::{PAGE, events, pci};
use crate::NamespaceQuota;
use crate::guest_memory::GuestMemory;

/// How long a guest should wait for a shutdown, which flushes the targets. Linux takes up to this
/// much, and would otherwise wait 5 s.
const SHUTDOWN_MICROSECONDS: u32 = 60_000_000;

pub(super) fn firmware_revision() -> [u8; 8] {
    padded(env!("CARGO_PKG_VERSION"), b' ')
}

/// Whether the command reads the list of active namespaces from its start.
pub(super) fn lists_every_active_namespace(command: &Command) -> bool {
    Cns(command.cdw10 as u8) == Cns::ACTIVE_NAMESPACES && command.nsid == 0
}

/// Identify, for the controller whose subsystem is `id`.
pub(super) fn run(
    command: &Command,
    id: Uuid,
    management: &NamespaceManagement,
    memory: &GuestMemory,
    engine: &VolumeEngine,
) -> Result<(), Status> {
    let volume = || engine.nsid(command.nsid).map(|nsid| engine.volume(nsid));
    let nvm = command.cdw11 >> 24 == 0;
    let manages = management.is_supported();
    let is_active = |&nsid: &Nsid| engine.volume(nsid).active;
    let describe = |nsid: Option<Nsid>| -> [u8; identify::SIZE] {
        zerocopy::transmute!(nsid.map(|it| describe_namespace(it, engine)).unwrap_or_default())
    };
    // The only controller has the identifier 0, and a list starts at the one in dword 10.
    let controllers = |is_listed: bool| {
        let mut list = [0; identify::SIZE];
        list[0] = u8::from(is_listed && command.cdw10 >> 16 == 0);
        list
    };
    let page: [u8; identify::SIZE] = match Cns(command.cdw10 as u8) {
        Cns::NAMESPACE if manages && command.nsid == NSID_ALL => {
            let NamespaceQuota { block_size, protected, .. } = management.quota();
            zerocopy::transmute!(describe_formats(block_size as usize, protected))
        }
        Cns::NAMESPACE => describe(engine.slot(command.nsid)?.filter(is_active)),
        Cns::ALLOCATED_NAMESPACE if manages => describe(engine.slot(command.nsid)?),
        Cns::CONTROLLER => zerocopy::transmute!(describe_controller(id, management, engine)),
        Cns::ACTIVE_NAMESPACES => list_after(command.nsid, engine.nsids())?,
        Cns::ALLOCATED_NAMESPACES if manages => list_after(command.nsid, engine.allocated())?,
        Cns::CONTROLLERS if manages => controllers(true),
        Cns::ATTACHED_CONTROLLERS if manages => {
            controllers(engine.slot(command.nsid)?.filter(is_active).is_some())
        }
        Cns::NAMESPACE_DESCRIPTORS => identify::namespace_descriptors(volume()?.id.into_bytes()),
        // These two are NVMe 2.0's, but Linux asks at every boot, and each refusal would be
        // an entry in the error log. For the NVM command set, zeros mean no further limits.
        Cns::COMMAND_SET_NAMESPACE if nvm => engine.slot(command.nsid).map(|_| [0; _])?,
        Cns::COMMAND_SET_CONTROLLER if nvm => [0; identify::SIZE],
        _ => return Err(Status::INVALID_FIELD),
    };
    Cursor::data(memory, command, page.len())?.write(page.as_bytes())
}

fn describe_controller(
    id: Uuid,
    management: &NamespaceManagement,
    engine: &VolumeEngine,
) -> identify::Controller {
    use identify::Controller as Id;
    let erase = offers_cryptographic_erase(engine);
    let free = management.free_bytes(engine);
    let total =
        engine.allocated().map(|nsid| engine.capacity(nsid)).fold(free, u64::saturating_add);
    Id {
        vid: pci::VENDOR,
        ssvid: pci::VENDOR,
        sn: padded(&hex::encode(id), b' '),
        mn: padded("vhost-nvme", b' '),
        fr: firmware_revision(),
        rab: BURST_SHIFT,
        mdts: (u64::from(MAX_TRANSFER) / PAGE).ilog2() as u8,
        ver: VERSION_1_4,
        rtd3e: SHUTDOWN_MICROSECONDS,
        oaes: Id::OAES_NAMESPACE_CHANGED,
        cntrltype: Id::CNTRLTYPE_IO,
        oacs: Id::OACS_FORMAT
            | Id::OACS_DOORBELL_BUFFER
            | if management.is_supported() { Id::OACS_NAMESPACE_MANAGEMENT } else { 0 },
        tnvmcap: [total, 0],
        unvmcap: [free, 0],
        // Abort ends at once, so any limit holds. This is the least that is recommended.
        acl_z: 3,
        aerl_z: events::MAX_REQUESTS as u8 - 1,
        frmw: Id::FRMW_ONE_READ_ONLY_SLOT,
        lpa: Id::LPA_EFFECTS | Id::LPA_EXTENDED_DATA,
        elpe_z: ERROR_LOG_ENTRIES as u8 - 1,
        wctemp: WARNING_TEMPERATURE,
        cctemp: WARNING_TEMPERATURE + 30,
        sqes: SQES << 4 | SQES,
        cqes: CQES << 4 | CQES,
        nn: MAX_NAMESPACES as u32,
        oncs: Id::ONCS_COMPARE
            | Id::ONCS_DATASET_MANAGEMENT
            | Id::ONCS_WRITE_ZEROES
            | Id::ONCS_SAVE_AND_SELECT
            | Id::ONCS_VERIFY,
        fna: if erase { Id::FNA_CRYPTOGRAPHIC_ERASE } else { 0 },
        vwc: Id::VWC_PRESENT | Id::VWC_FLUSH_ALL,
        sgls: Id::SGLS_BYTE_ALIGNED
            | Id::SGLS_BYTE_ALIGNED_METADATA
            | Id::SGLS_LONGER_THAN_DATA
            | Id::SGLS_METADATA_DESCRIPTOR,
        subnqn: padded(&format!("nqn.2014-08.org.nvmexpress:uuid:{}", id), 0),
        ..Id::default()
    }
}

/// A namespace list, with those of `nsids` that are above `first`.
fn list_after(
    first: u32,
    nsids: impl Iterator<Item = Nsid>,
) -> Result<[u8; identify::SIZE], Status> {
    if first >= NSID_ALL - 1 {
        return Err(Status::INVALID_NAMESPACE);
    }
    let mut list = [0u32; identify::SIZE / 4];
    let later = nsids.map(Nsid::get).filter(|&nsid| nsid > first);
    for (entry, nsid) in list.iter_mut().zip(later) {
        *entry = nsid;
    }
    Ok(zerocopy::transmute!(list))
}

fn describe_namespace(nsid: Nsid, engine: &VolumeEngine) -> Namespace {
    let volume = engine.volume(nsid);
    let format = volume.format.dword();
    Namespace {
        nsze: volume.blocks,
        ncap: volume.blocks,
        nuse: volume.blocks,
        nsfeat: Namespace::NSFEAT_UNIQUE_ID,
        flbas: format.lbaf() | if format.extended() { Namespace::FLBAS_EXTENDED } else { 0 },
        dps: format.protection() | if format.pi_first() { Namespace::DPS_FIRST } else { 0 },
        dlfeat: Namespace::DLFEAT_READS_ZEROES | Namespace::DLFEAT_WRITE_ZEROES,
        nvmcap: [engine.capacity(nsid), 0],
        nsattr: if volume.read_only { Namespace::NSATTR_WRITE_PROTECTED } else { 0 },
        nguid: volume.id.into_bytes(),
        ..describe_formats(volume.codec.block_size, volume.codec.protected)
    }
}

/// The fields that say how a namespace can be formatted.
fn describe_formats(block_size: usize, protected: bool) -> Namespace {
    let (mut namespace, lbads) = (Namespace::default(), block_size.ilog2() as u8);
    namespace.lbaf[0] = LbaFormat { ms: 0, lbads, rp: 0 };
    if protected {
        namespace.nlbaf_z = 1;
        namespace.lbaf[1] = LbaFormat { ms: 8, lbads, rp: 0 };
        namespace.mc = Namespace::MC_EXTENDED | Namespace::MC_SEPARATE;
        // The PI is all of the metadata, so it is both first and last.
        namespace.dpc = Namespace::DPC_TYPE_1
            | Namespace::DPC_TYPE_2
            | Namespace::DPC_TYPE_3
            | Namespace::DPC_FIRST
            | Namespace::DPC_LAST;
    }
    namespace
}
