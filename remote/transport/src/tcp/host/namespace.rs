//! Finds a subsystem's namespace, and learns which commands it supports and how large they may be.

use uuid::Uuid;
use vhost_nvme_spec::identify::{self, Cns, Controller, Namespace};
use vhost_nvme_spec::log::{AnaGroup, AnaHeader, AnaState, Page};
use vhost_nvme_spec::registers::Cap;
use vhost_nvme_spec::{Command, admin, layout};
use zerocopy::FromBytes;

use super::stream::Stream;
use crate::extension::bare;
use crate::{Access, Error, MAX_TCMD_BYTES, TargetInfo, extension};

/// The most blocks that any command can name.
const MAX_BLOCKS: u32 = 1 << 16;

/// Which commands a namespace supports, and how large they may be.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Abilities {
    pub(crate) nsid: u32,
    pub(crate) info: TargetInfo,
    /// The most blocks in a read or a write.
    pub(crate) max_blocks: u32,
    /// The most blocks in a Write Zeroes. It is `None` unless that command makes blocks read as
    /// unwritten.
    pub(crate) max_zeroes: Option<u32>,
    /// Whether a Write Zeroes may ask for deallocation (DEAC).
    pub(crate) zeroes_deallocate: bool,
    /// The most blocks in a Dataset Management, if one is to follow the zeroing of a discard.
    pub(crate) max_deallocation: Option<u32>,
    /// Whether the target does not say what deallocated blocks read as, so that a Compare must find
    /// out.
    pub(crate) must_check_deallocation: bool,
    /// Whether the target can check the outer PI.
    pub(crate) checks: bool,
    /// Whether the target has a volatile cache that it could lose without our knowing.
    pub(crate) silent_cache: bool,
    /// The namespace's ANA group, if the controller reports on those.
    pub(crate) ana_group: Option<u32>,
}

/// Which namespace is wanted: the one with `id` or, while that is nil, the one with `nsid`.
#[derive(Clone, Copy)]
pub struct Choice {
    /// The identifier that it must have, or nil.
    pub id: Uuid,
    /// Its NSID, if the URL gives one.
    pub nsid: Option<u32>,
}

/// A namespace's UUID, or else its NGUID, or else its EUI-64.
fn identifier(admin: &mut Stream, nsid: u32, namespace: &Namespace) -> Result<Uuid, Error> {
    let descriptors = match admin.identify(Cns::NAMESPACE_DESCRIPTORS, nsid) {
        Err(Error::Refused { .. }) => [0; identify::SIZE],
        other => other?,
    };
    let eui64 = u128::from(u64::from_be_bytes(namespace.eui64)).to_be_bytes();
    let candidates =
        identify::namespace_uuid(&descriptors).into_iter().chain([namespace.nguid, eui64]);
    Ok(candidates.map(Uuid::from_bytes).find(|id| !id.is_nil()).unwrap_or_default())
}

/// Finds the chosen namespace, and checks that it is usable. If none has the wanted identifier,
/// this returns another, so that the caller can report what it found instead.
pub(crate) fn find(
    admin: &mut Stream,
    cap: Cap,
    controller: &Controller,
    choice: Choice,
) -> Result<Abilities, Error> {
    let unsuitable = |reason: &str| Error::Unsuitable(reason.to_owned());
    let list: [u32; 1024] = admin.identify(Cns::ACTIVE_NAMESPACES, 0)?;
    let mut active: Vec<u32> = list.into_iter().take_while(|&nsid| nsid != 0).collect();
    if choice.id.is_nil() {
        active.retain(|&nsid| choice.nsid.is_none_or(|wanted| wanted == nsid));
        if active.len() > 1 {
            return Err(unsuitable(
                "it has several namespaces; choose one by ending the URL with ?nsid=N",
            ));
        }
    }
    active.sort_by_key(|&nsid| Some(nsid) != choice.nsid);
    let mut found = None;
    for nsid in active {
        let namespace: Namespace = admin.identify(Cns::NAMESPACE, nsid)?;
        let id = identifier(admin, nsid, &namespace)?;
        if found.is_none() || id == choice.id {
            found = Some((nsid, id, namespace));
        }
        if id == choice.id {
            break;
        }
    }
    let (nsid, id, namespace) = found.ok_or_else(|| unsuitable("it has no such namespace"))?;
    let format = namespace.format();
    if id.is_nil() {
        return Err(unsuitable("its namespace has no identifier by which to know it again"));
    }
    if !matches!(format.lbads, 9 | 12) {
        return Err(unsuitable("its blocks have neither 512 nor 4096 bytes"));
    }
    if !layout::allows_metadata(format.ms.into()) {
        return Err(Error::Unsuitable(format!(
            "its blocks have {} bytes of metadata; format it with a multiple of 8, up to {}",
            format.ms,
            layout::MAX_METADATA
        )));
    }
    if format.ms != 0 && namespace.flbas & Namespace::FLBAS_EXTENDED == 0 {
        return Err(unsuitable(
            "its metadata travels apart from the data; format it with extended blocks",
        ));
    }
    let info = TargetInfo {
        id,
        block_size: 1 << format.lbads,
        metadata: format.ms.into(),
        blocks: namespace.nsze,
        cache_epoch: extension::cache_epoch(controller),
    };
    // A limit is a power of two times the smallest page, or 0 for none.
    let bytes = |limit: u8| {
        (limit != 0).then(|| 1u64 << (u32::from(limit) + u32::from(cap.mpsmin()) + 12).min(32))
    };
    let transfer = bytes(controller.mdts).unwrap_or(u64::MAX).min(MAX_TCMD_BYTES.into()) as u32;
    let native = info.cache_epoch.is_some();
    // On another maker's target, a zeroed block's metadata is not the all ones that mark it as
    // unwritten.
    let can_zero =
        controller.oncs & Controller::ONCS_WRITE_ZEROES != 0 && (native || format.ms == 0);
    let limits = CommandLimits::read(admin, controller)?;
    let zeroes = bytes(limits.wzsl).map_or(u64::MAX, |bytes| bytes >> format.lbads);
    let zeroes_deallocate = namespace.dlfeat & Namespace::DLFEAT_WRITE_ZEROES != 0;
    // Zeroed blocks must still read as unwritten once they are deallocated.
    let read_value = namespace.dlfeat & Namespace::DLFEAT_READ_VALUE;
    let must_check_deallocation =
        read_value == 0 && controller.oncs & Controller::ONCS_COMPARE != 0;
    let can_deallocate = controller.oncs & Controller::ONCS_DATASET_MANAGEMENT != 0
        && (read_value == Namespace::DLFEAT_READS_ZEROES || must_check_deallocation)
        && format.ms == 0;
    let frees_space_already = native || (can_zero && zeroes_deallocate);
    Ok(Abilities {
        nsid,
        info,
        max_blocks: transfer / (info.block_size + info.metadata),
        max_zeroes: can_zero.then_some(zeroes.min(MAX_BLOCKS.into()) as u32),
        zeroes_deallocate,
        max_deallocation: (can_deallocate && !frees_space_already).then(|| limits.deallocation()),
        must_check_deallocation,
        checks: checks_outer_pi(admin, controller, nsid, &namespace)?,
        silent_cache: !native && controller.vwc & Controller::VWC_PRESENT != 0,
        ana_group: (controller.cmic & Controller::CMIC_ANA != 0).then_some(namespace.anagrpid),
    })
}

/// Whether a namespace's PI is laid out as outer PI is: type 1, in the last 8 bytes of the metadata,
/// with a guard of 16 bits and no storage tag.
fn checks_outer_pi(
    admin: &mut Stream,
    controller: &Controller,
    nsid: u32,
    namespace: &Namespace,
) -> Result<bool, Error> {
    /// The dword of the NVM command set's Identify Namespace that holds the first extended LBA
    /// format.
    const FIRST_EXTENDED_FORMAT: usize = 3;
    /// The bits of an extended LBA format that hold its storage tag size and its PI format.
    const LAYOUT_BITS: u32 = 0x1ff;
    if namespace.dps != 1 {
        return Ok(false);
    }
    if controller.ctratt & Controller::CTRATT_EXTENDED_LBA_FORMATS == 0 {
        return Ok(true);
    }
    let dwords: [u32; 1024] = match admin.identify(Cns::COMMAND_SET_NAMESPACE, nsid) {
        Err(Error::Refused { .. }) => return Ok(true),
        other => other?,
    };
    let format = usize::from(namespace.flbas & Namespace::FLBAS_INDEX);
    Ok(dwords[FIRST_EXTENDED_FORMAT + format] & LAYOUT_BITS == 0)
}

/// The start of the NVM command set's Identify Controller, which NVMe 2.0 added. Zero is no limit.
#[derive(Default, FromBytes)]
#[repr(C)]
struct CommandLimits {
    _vsl: u8,
    /// The largest Write Zeroes, in the unit of MDTS.
    wzsl: u8,
    _wusl: u8,
    _dmrl: u8,
    /// The most blocks in one range of a Dataset Management.
    dmrsl: u32,
    /// The most blocks in all the ranges of a Dataset Management.
    dmsl: u64,
}

impl CommandLimits {
    fn read(admin: &mut Stream, controller: &Controller) -> Result<Self, Error> {
        if controller.ver >> 16 < 2 {
            return Ok(Self::default());
        }
        match admin.identify::<[u8; identify::SIZE]>(Cns::COMMAND_SET_CONTROLLER, 0) {
            Err(Error::Refused { .. }) => Ok(Self::default()),
            other => Ok(Self::read_from_prefix(&other?).unwrap_or_default().0),
        }
    }

    /// The most blocks in a Dataset Management that has one range.
    fn deallocation(&self) -> u32 {
        let limits = [self.dmrsl, self.dmsl.try_into().unwrap_or(u32::MAX)];
        limits.into_iter().filter(|&limit| limit != 0).min().unwrap_or(u32::MAX)
    }
}

/// How well this controller reaches the namespaces of `group` (NVMe 1.4 section 8.20).
pub(crate) fn access(admin: &mut Stream, group: u32) -> Result<Access, Error> {
    /// Leaves each group's namespaces out. The log then has room for 255 groups.
    const GROUPS_ONLY: u32 = 1 << 8;
    let mut log = [0u8; 8192];
    let cdw10 = (log.len() as u32 / 4 - 1) << 16 | GROUPS_ONLY | u32::from(Page::ANA.0);
    admin.get("Get Log Page", Command { cdw10, ..bare(admin::Opcode::GET_LOG_PAGE) }, &mut log)?;
    let (header, groups) = AnaHeader::read_from_prefix(&log).unwrap_or_default();
    let groups = groups.chunks_exact(size_of::<AnaGroup>()).take(header.groups.into());
    let ours =
        groups.filter_map(|bytes| AnaGroup::read_from_bytes(bytes).ok()).find(|it| it.id == group);
    Ok(match ours.map(|group| AnaState(group.state.0 & 0xf)) {
        Some(AnaState::OPTIMIZED) => Access::Optimized,
        // If the group is not listed, the commands' own statuses will tell.
        Some(AnaState::NON_OPTIMIZED) | None => Access::NonOptimized,
        Some(_) => Access::Unusable,
    })
}
