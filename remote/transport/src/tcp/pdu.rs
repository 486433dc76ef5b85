//! The layouts of NVMe/TCP's protocol data units (NVMe/TCP 1.2 section 3.6.2).

use vhost_nvme_spec::{Command, Completion, open_enum, wire_struct};

open_enum! {
    /// A PDU's type. The odd ones go from controller to host.
    pub Kind: u8 {
        IC_REQ = 0x00,
        IC_RESP = 0x01,
        H2C_TERM_REQ = 0x02,
        C2H_TERM_REQ = 0x03,
        CAPSULE_CMD = 0x04,
        CAPSULE_RESP = 0x05,
        H2C_DATA = 0x06,
        C2H_DATA = 0x07,
        R2T = 0x09,
        KD_REQ = 0x0a,
        KD_RESP = 0x0b,
    }
}

open_enum! {
    /// Why a connection is being terminated.
    pub FatalStatus: u16 {
        INVALID_HEADER_FIELD = 1,
        SEQUENCE_ERROR = 2,
        HEADER_DIGEST_ERROR = 3,
        DATA_OUT_OF_RANGE = 4,
        LIMIT_EXCEEDED = 5,
        UNSUPPORTED_PARAMETER = 6,
    }
}

wire_struct! {
    /// The common header that starts every PDU.
    pub Header [8] {
        pub kind: Kind,
        pub flags: u8,
        /// The length of the whole header, without its digest.
        pub hlen: u8,
        /// Where the data starts, or 0 if there is none.
        pub pdo: u8,
        /// The length of the whole PDU.
        pub plen: u32,
    }
}

impl Header {
    /// A header digest follows the header.
    pub const HEADER_DIGEST: u8 = 1 << 0;
    /// A data digest follows the data.
    pub const DATA_DIGEST: u8 = 1 << 1;
    /// This is the last data PDU of its transfer.
    pub const LAST: u8 = 1 << 2;
    /// The command succeeded, and no response capsule follows.
    pub const SUCCESS: u8 = 1 << 3;
    /// In ICReq: the connection is for a kickstart, and carries no command.
    pub const KICKSTART: u8 = 1 << 7;

    /// The header of a PDU of type `T` that has no data and no digest.
    pub fn bare<T>(kind: Kind) -> Self {
        Self { kind, flags: 0, hlen: size_of::<T>() as u8, pdo: 0, plen: size_of::<T>() as u32 }
    }
}

wire_struct! {
    /// ICReq and ICResp, which open a connection.
    pub Initialize [128] {
        pub header: Header,
        pub pfv: u16,
        /// HPDA or CPDA: the sender wants data aligned to this many dwords.
        pub alignment_z: u8,
        /// Bit 0 enables header digests and bit 1 data digests.
        pub digests: u8,
        /// MAXR2T, from zero, in a request; MAXH2CDATA in a response.
        pub limit: u32,
        pub reserved: [u8; 112],
    }
}

wire_struct! {
    /// H2CTermReq and C2HTermReq. Up to 128 bytes of the offending header follow.
    pub Terminate [24] {
        pub header: Header,
        pub status: FatalStatus,
        /// Usually the offending field's offset, as a little-endian dword.
        pub information: [u8; 4],
        pub reserved: [u8; 10],
    }
}

wire_struct! {
    /// CapsuleCmd.
    pub CommandCapsule [72] {
        pub header: Header,
        pub command: Command,
    }
}

wire_struct! {
    /// CapsuleResp.
    pub ResponseCapsule [24] {
        pub header: Header,
        pub completion: Completion,
    }
}

wire_struct! {
    /// H2CData, C2HData and R2T, which each name a span of one command's data.
    pub Transfer [24] {
        pub header: Header,
        pub cid: u16,
        /// The controller's tag for an R2T. Reserved in C2HData.
        pub ttag: u16,
        pub offset: u32,
        pub length: u32,
        pub reserved: u32,
    }
}
