//! The Identify data structures (section 5.15).

/// The size of every Identify data structure.
pub const SIZE: usize = 4096;

open_enum! {
    /// Which structure Identify returns, in the low byte of dword 10.
    pub Cns: u8 {
        NAMESPACE = 0,
        CONTROLLER = 1,
        ACTIVE_NAMESPACES = 2,
        NAMESPACE_DESCRIPTORS = 3,
        COMMAND_SET_NAMESPACE = 5,
        COMMAND_SET_CONTROLLER = 6,
        ALLOCATED_NAMESPACES = 0x10,
        ALLOCATED_NAMESPACE = 0x11,
        ATTACHED_CONTROLLERS = 0x12,
        CONTROLLERS = 0x13,
    }
}

wire_struct! {
    /// Identify Controller.
    pub Controller [SIZE] {
        pub vid: u16,
        pub ssvid: u16,
        pub sn: [u8; 20],
        pub mn: [u8; 40],
        pub fr: [u8; 8],
        pub rab: u8,
        pub ieee: [u8; 3],
        pub cmic: u8,
        pub mdts: u8,
        pub cntlid: u16,
        pub ver: u32,
        pub rtd3r: u32,
        pub rtd3e: u32,
        pub oaes: u32,
        pub ctratt: u32,
        pub reserved100: [u8; 11],
        pub cntrltype: u8,
        pub reserved112: [u8; 144],
        pub oacs: u16,
        pub acl_z: u8,
        pub aerl_z: u8,
        pub frmw: u8,
        pub lpa: u8,
        pub elpe_z: u8,
        pub npss_z: u8,
        pub avscc: u8,
        pub apsta: u8,
        pub wctemp: u16,
        pub cctemp: u16,
        pub reserved270: [u8; 10],
        pub tnvmcap: [u64; 2],
        pub unvmcap: [u64; 2],
        pub reserved312: [u8; 8],
        pub kas: u16,
        pub reserved322: [u8; 64],
        /// Command Quiesce Time, from NVMe 2.1: for how many milliseconds commands may still run
        /// after their association has ended.
        pub cqt: u16,
        pub reserved388: [u8; 124],
        pub sqes: u8,
        pub cqes: u8,
        pub maxcmd: u16,
        pub nn: u32,
        pub oncs: u16,
        pub fuses: u16,
        pub fna: u8,
        pub vwc: u8,
        pub awun_z: u16,
        pub awupf_z: u16,
        pub reserved530: [u8; 6],
        pub sgls: u32,
        pub reserved540: [u8; 228],
        pub subnqn: [u8; 256],
        pub reserved1024: [u8; 768],
        pub ioccsz: u32,
        pub iorcsz: u32,
        pub icdoff: u16,
        pub fcatt: u8,
        pub msdbd: u8,
        pub ofcs: u16,
        /// TP 8010: which kind of discovery controller it is.
        pub dctype: u8,
        pub reserved1807: [u8; 241],
        pub power_states: [u8; 1024],
        pub vendor: [u8; 1024],
    }
}

#[allow(missing_docs, reason = "each names a field and one of its bits")]
impl Controller {
    pub const CMIC_MANY_CONTROLLERS: u8 = 1 << 1;
    pub const CTRATT_LONG_HOST_ID: u32 = 1 << 0;
    pub const CTRATT_TRAFFIC_KEEPS_ALIVE: u32 = 1 << 6;
    pub const CTRATT_EXTENDED_LBA_FORMATS: u32 = 1 << 15;
    pub const CMIC_ANA: u8 = 1 << 3;
    pub const OAES_NAMESPACE_CHANGED: u32 = 1 << 8;
    pub const CNTRLTYPE_IO: u8 = 1;
    pub const CNTRLTYPE_DISCOVERY: u8 = 2;
    pub const DCTYPE_DIRECT: u8 = 1;
    pub const DCTYPE_CENTRAL: u8 = 2;
    pub const OACS_FORMAT: u16 = 1 << 1;
    pub const OACS_NAMESPACE_MANAGEMENT: u16 = 1 << 3;
    pub const OACS_DOORBELL_BUFFER: u16 = 1 << 8;
    pub const FRMW_ONE_READ_ONLY_SLOT: u8 = 1 << 1 | 1;
    pub const LPA_EFFECTS: u8 = 1 << 1;
    pub const LPA_EXTENDED_DATA: u8 = 1 << 2;
    pub const ONCS_COMPARE: u16 = 1 << 0;
    pub const ONCS_DATASET_MANAGEMENT: u16 = 1 << 2;
    pub const ONCS_WRITE_ZEROES: u16 = 1 << 3;
    pub const ONCS_SAVE_AND_SELECT: u16 = 1 << 4;
    pub const ONCS_VERIFY: u16 = 1 << 7;
    pub const FNA_CRYPTOGRAPHIC_ERASE: u8 = 1 << 2;
    pub const VWC_PRESENT: u8 = 1 << 0;
    pub const VWC_FLUSH_ALL: u8 = 0b11 << 1;
    pub const SGLS_BYTE_ALIGNED: u32 = 1;
    pub const SGLS_BYTE_ALIGNED_METADATA: u32 = 1 << 17;
    pub const SGLS_LONGER_THAN_DATA: u32 = 1 << 18;
    pub const SGLS_METADATA_DESCRIPTOR: u32 = 1 << 19;
    pub const SGLS_OFFSET: u32 = 1 << 20;
    pub const SGLS_TRANSPORT: u32 = 1 << 21;
}

wire_struct! {
    /// One LBA format of a namespace.
    pub LbaFormat [4] {
        /// Metadata bytes per block.
        pub ms: u16,
        /// The block size, as a power of two.
        pub lbads: u8,
        pub rp: u8,
    }
}

wire_struct! {
    /// Identify Namespace.
    pub Namespace [SIZE] {
        pub nsze: u64,
        pub ncap: u64,
        pub nuse: u64,
        pub nsfeat: u8,
        pub nlbaf_z: u8,
        pub flbas: u8,
        pub mc: u8,
        pub dpc: u8,
        pub dps: u8,
        pub nmic: u8,
        pub rescap: u8,
        pub fpi: u8,
        pub dlfeat: u8,
        pub reserved34: [u8; 12],
        pub noiob: u16,
        pub nvmcap: [u64; 2],
        pub npwg_z: u16,
        pub npwa_z: u16,
        pub npdg_z: u16,
        pub npda_z: u16,
        pub nows_z: u16,
        pub reserved74: [u8; 18],
        pub anagrpid: u32,
        pub reserved96: [u8; 3],
        pub nsattr: u8,
        pub reserved100: [u8; 4],
        pub nguid: [u8; 16],
        pub eui64: [u8; 8],
        pub lbaf: [LbaFormat; 16],
        pub reserved192: [u8; 3904],
    }
}

#[allow(missing_docs, reason = "each names a field and one of its bits")]
impl Namespace {
    pub const NSFEAT_UNIQUE_ID: u8 = 1 << 3;
    pub const FLBAS_INDEX: u8 = 0xf;
    pub const FLBAS_EXTENDED: u8 = 1 << 4;
    pub const MC_EXTENDED: u8 = 1 << 0;
    pub const MC_SEPARATE: u8 = 1 << 1;
    pub const DPC_TYPE_1: u8 = 1 << 0;
    pub const DPC_TYPE_2: u8 = 1 << 1;
    pub const DPC_TYPE_3: u8 = 1 << 2;
    pub const DPC_FIRST: u8 = 1 << 3;
    pub const DPC_LAST: u8 = 1 << 4;
    pub const DPS_TYPE: u8 = 0b111;
    pub const DPS_FIRST: u8 = 1 << 3;
    pub const NMIC_SHARED: u8 = 1 << 0;
    pub const NSATTR_WRITE_PROTECTED: u8 = 1 << 0;
    pub const DLFEAT_READ_VALUE: u8 = 0b111;
    pub const DLFEAT_READS_ZEROES: u8 = 1;
    pub const DLFEAT_WRITE_ZEROES: u8 = 1 << 3;
}

impl Namespace {
    /// The LBA format in use.
    #[must_use]
    pub fn format(&self) -> LbaFormat {
        self.lbaf[usize::from(self.flbas & Self::FLBAS_INDEX)]
    }
}

const NGUID: u8 = 2;
const UUID: u8 = 3;

/// The UUID in a namespace descriptor list, if it has one.
#[must_use]
pub fn namespace_uuid(mut list: &[u8]) -> Option<[u8; 16]> {
    loop {
        let &[kind, length @ 1..=255, _, _] = list.split_off(..4)? else { return None };
        let value = list.split_off(..usize::from(length))?;
        if kind == UUID {
            return value.try_into().ok();
        }
    }
}

/// The namespace descriptor list for a namespace whose NGUID and UUID are both `id`.
#[must_use]
pub fn namespace_descriptors(id: [u8; 16]) -> [u8; SIZE] {
    let mut list = [0; SIZE];
    for (descriptor, kind) in list.chunks_exact_mut(20).zip([NGUID, UUID]) {
        descriptor[..2].copy_from_slice(&[kind, 16]);
        descriptor[4..].copy_from_slice(&id);
    }
    list
}

#[cfg(test)]
mod tests {
    use core::mem::offset_of;

    use super::*;

    /// The offsets are those of Linux's `include/linux/nvme.h`.
    #[test]
    fn fields_are_where_hosts_look() {
        assert_eq!(offset_of!(Controller, mdts), 77);
        assert_eq!(offset_of!(Controller, cntrltype), 111);
        assert_eq!(offset_of!(Controller, oacs), 256);
        assert_eq!(offset_of!(Controller, tnvmcap), 280);
        assert_eq!(offset_of!(Controller, kas), 320);
        assert_eq!(offset_of!(Controller, sqes), 512);
        assert_eq!(offset_of!(Controller, sgls), 536);
        assert_eq!(offset_of!(Controller, subnqn), 768);
        assert_eq!(offset_of!(Controller, ioccsz), 1792);
        assert_eq!(offset_of!(Controller, vendor), 3072);
        assert_eq!(offset_of!(Namespace, dlfeat), 33);
        assert_eq!(offset_of!(Namespace, noiob), 46);
        assert_eq!(offset_of!(Namespace, npwg_z), 64);
        assert_eq!(offset_of!(Namespace, anagrpid), 92);
        assert_eq!(offset_of!(Namespace, nsattr), 99);
        assert_eq!(offset_of!(Namespace, nguid), 104);
        assert_eq!(offset_of!(Namespace, lbaf), 128);
    }
}
