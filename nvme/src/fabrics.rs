//! Fabrics commands (NVMe over Fabrics section 3).
//!
//! Each has the size of a [`Command`](crate::Command); `zerocopy::transmute!` converts.

use crate::{SglDescriptor, Status};

/// The opcode of every fabrics command.
pub const OPCODE: u8 = 0x7f;

/// The longest NVMe Qualified Name, in bytes.
pub const NQN_MAX: usize = 223;

/// The controller identifiers above this one are reserved.
pub const LAST_CONTROLLER: u16 = 0xffef;
/// In an admin queue's Connect: any controller will do.
pub const ANY_CONTROLLER: u16 = 0xffff;

/// Connect's status for an unknown record format.
pub const INCOMPATIBLE_FORMAT: Status = Status(0x180);
/// Connect's status when the subsystem has no controller to spare.
pub const CONTROLLER_BUSY: Status = Status(0x181);
/// Connect's status for a bad field. Dword 0 has its offset, and bit 16 set if it is in the data.
pub const INVALID_PARAMETERS: Status = Status(0x182);
/// Connect's status for a host that is not admitted.
pub const INVALID_HOST: Status = Status(0x184);
/// The status of a command on a queue that has yet to authenticate.
pub const AUTHENTICATION_REQUIRED: Status = Status(0x191);

open_enum! {
    /// Which fabrics command this is. It lies in the low byte of a command's `nsid`.
    pub Kind: u8 {
        PROPERTY_SET = 0x00,
        CONNECT = 0x01,
        PROPERTY_GET = 0x04,
        AUTHENTICATION_SEND = 0x05,
        AUTHENTICATION_RECEIVE = 0x06,
    }
}

wire_struct! {
    /// Connect. Its completion has the controller identifier in dword 0.
    pub Connect [64] {
        pub opcode: u8,
        pub flags: u8,
        pub cid: u16,
        pub kind: Kind,
        pub reserved5: [u8; 19],
        pub sgl: SglDescriptor,
        pub recfmt: u16,
        pub qid: u16,
        pub sqsize_z: u16,
        pub cattr: u8,
        pub reserved47: u8,
        /// The keep-alive timeout, in milliseconds.
        pub kato: u32,
        pub reserved52: [u8; 12],
    }
}

impl Connect {
    /// In `cattr`: the host needs no SQ head pointers. A controller agrees by returning all ones
    /// as the head in Connect's completion.
    pub const DISABLE_SQ_FLOW_CONTROL: u8 = 1 << 2;
    /// In `cattr`: a discovery controller is connecting, not a host.
    pub const FROM_DISCOVERY_CONTROLLER: u8 = 1 << 4;
    /// In the completion's dword 0: the host must authenticate.
    pub const AUTHENTICATION_REQUIRED: u32 = 1 << 17;
    /// In the completion's dword 0: the host must authenticate, and reconnect with the TLS key
    /// which that makes.
    pub const SECURE_CHANNEL_REQUIRED: u32 = 1 << 18;
}

wire_struct! {
    /// Authentication Send and Authentication Receive.
    pub Authentication [64] {
        pub opcode: u8,
        pub flags: u8,
        pub cid: u16,
        pub kind: Kind,
        pub reserved5: [u8; 36],
        /// SPSP0, SPSP1 and SECP.
        pub protocol: [u8; 3],
        /// The length of the message, or of the room for one.
        pub length: u32,
        pub reserved48: [u8; 16],
    }
}

impl Authentication {
    /// The `protocol` of NVMe's in-band authentication.
    pub const PROTOCOL: [u8; 3] = [1, 1, 0xe9];
}

wire_struct! {
    /// The data of Connect.
    pub ConnectData [1024] {
        pub hostid: [u8; 16],
        pub cntlid: u16,
        pub reserved18: [u8; 238],
        pub subnqn: [u8; 256],
        pub hostnqn: [u8; 256],
        pub reserved768: [u8; 256],
    }
}

wire_struct! {
    /// Property Get and Property Set. Get returns the value in dwords 0 and 1.
    pub Property [64] {
        pub opcode: u8,
        pub flags: u8,
        pub cid: u16,
        pub kind: Kind,
        pub reserved5: [u8; 35],
        /// 0 for a property of four bytes, 1 for one of eight.
        pub attrib: u8,
        pub reserved41: [u8; 3],
        pub offset: crate::registers::Register,
        pub value: u64,
        pub reserved56: [u8; 8],
    }
}
