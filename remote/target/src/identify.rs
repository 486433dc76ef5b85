//! What Identify says of the target.

use vhost_nvme_spec::identify::{self, Cns, Controller, LbaFormat, Namespace};
use vhost_nvme_spec::registers::{CQES, SQES, VERSION_1_4};
use vhost_nvme_spec::{Command, Completion, NSID_ALL, Status, padded};
use vhost_nvme_store::{CacheEpoch, Geometry, Identity};
use vhost_nvme_transport::extension;
use vhost_nvme_transport::fabrics::{ControllerId, EventRequests, IN_CAPSULE, MAX_TRANSFER};
use zerocopy::transmute;

use crate::controller::{KEEP_ALIVE_STEP, QUEUE_ENTRIES};
use crate::logs::{ERROR_ENTRIES, FIRMWARE};
use crate::operation::NSID;

/// Answers Identify for the controller `id`.
pub(crate) fn identify(
    command: &Command,
    identity: &Identity,
    epoch: CacheEpoch,
    id: ControllerId,
) -> Result<[u8; identify::SIZE], Status> {
    match (Cns(command.cdw10 as u8), command.nsid) {
        (Cns::CONTROLLER, _) => Ok(transmute!(controller(identity, epoch, id))),
        (Cns::NAMESPACE, NSID) => Ok(transmute!(namespace(identity))),
        (Cns::NAMESPACE_DESCRIPTORS, NSID) => {
            Ok(identify::namespace_descriptors(identity.uuid.into_bytes()))
        }
        (Cns::ACTIVE_NAMESPACES, after) if after < NSID_ALL - 1 => {
            let mut list = [0u32; 1024];
            list[0] = if after < NSID { NSID } else { 0 };
            Ok(transmute!(list))
        }
        (Cns::NAMESPACE | Cns::NAMESPACE_DESCRIPTORS | Cns::ACTIVE_NAMESPACES, _) => {
            Err(Status::INVALID_NAMESPACE)
        }
        _ => Err(Status::INVALID_FIELD),
    }
}

fn controller(identity: &Identity, epoch: CacheEpoch, id: ControllerId) -> Controller {
    let mut controller = Controller {
        sn: padded(&identity.uuid.simple().to_string(), b' '),
        mn: padded("vhost-nvme target", b' '),
        fr: padded(FIRMWARE, b' '),
        cmic: Controller::CMIC_MANY_CONTROLLERS,
        mdts: (MAX_TRANSFER / 4096).ilog2() as u8,
        cntlid: id.0,
        ver: VERSION_1_4,
        ctratt: Controller::CTRATT_LONG_HOST_ID | Controller::CTRATT_TRAFFIC_KEEPS_ALIVE,
        cntrltype: Controller::CNTRLTYPE_IO,
        acl_z: 3,
        aerl_z: EventRequests::LIMIT - 1,
        frmw: Controller::FRMW_ONE_READ_ONLY_SLOT,
        lpa: Controller::LPA_EFFECTS | Controller::LPA_EXTENDED_DATA,
        elpe_z: ERROR_ENTRIES as u8 - 1,
        kas: (KEEP_ALIVE_STEP.as_millis() / 100) as u16,
        sqes: SQES << 4 | SQES,
        cqes: CQES << 4 | CQES,
        maxcmd: QUEUE_ENTRIES,
        nn: NSID,
        oncs: Controller::ONCS_DATASET_MANAGEMENT
            | Controller::ONCS_WRITE_ZEROES
            | Controller::ONCS_SAVE_AND_SELECT,
        vwc: Controller::VWC_PRESENT | Controller::VWC_FLUSH_ALL,
        sgls: Controller::SGLS_BYTE_ALIGNED | Controller::SGLS_OFFSET | Controller::SGLS_TRANSPORT,
        subnqn: padded(&identity.nqn, 0),
        ioccsz: ((size_of::<Command>() + IN_CAPSULE) / 16) as u32,
        iorcsz: (size_of::<Completion>() / 16) as u32,
        msdbd: 1,
        ..Controller::default()
    };
    extension::announce(&mut controller, epoch.0);
    controller
}

fn namespace(identity: &Identity) -> Namespace {
    let Geometry { block_size, metadata, blocks } = identity.geometry;
    let mut namespace = Namespace {
        nsze: blocks,
        ncap: blocks,
        nuse: blocks,
        nsfeat: Namespace::NSFEAT_UNIQUE_ID,
        nmic: Namespace::NMIC_SHARED,
        dlfeat: Namespace::DLFEAT_READS_ZEROES | Namespace::DLFEAT_WRITE_ZEROES,
        nvmcap: [blocks * block_size as u64, 0],
        nguid: identity.uuid.into_bytes(),
        ..Namespace::default()
    };
    namespace.lbaf[0] = LbaFormat { ms: metadata as u16, lbads: block_size.ilog2() as u8, rp: 0 };
    if metadata > 0 {
        namespace.flbas = Namespace::FLBAS_EXTENDED;
        namespace.mc = Namespace::MC_EXTENDED;
        namespace.dpc = Namespace::DPC_TYPE_1 | Namespace::DPC_LAST;
        namespace.dps = 1;
    }
    namespace
}
