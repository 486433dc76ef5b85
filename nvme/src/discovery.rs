//! Discovery's logs, registrations and zoning commands. Figures are those of TP 8010.

/// The name to which every discovery controller answers.
pub const NQN: &str = "nqn.2014-08.org.nvmexpress.discovery";

/// The TCP port of discovery controllers.
pub const PORT: u16 = 8009;

wire_struct! {
    /// The start of the Discovery log and of the Host Discovery log (figures 265 and NEW.7).
    pub LogHeader [1024] {
        pub genctr: u64,
        pub numrec: u64,
        pub recfmt: u16,
        pub flags: u8,
        pub reserved19: u8,
        /// The length of the whole log in bytes, or 0.
        pub length: u32,
        pub reserved24: [u8; 1000],
    }
}

/// The Discovery log's options. Each has the same bit in a request's LSP field, in the header's
/// flags, and in what the Supported Log Pages log says of it.
pub mod option {
    /// EXTDLPE: entries may have attributes.
    pub const EXTENDED: u8 = 1 << 0;
    /// PLEO: list only what is presented by the port that was asked.
    pub const PORT_LOCAL: u8 = 1 << 1;
    /// ALLSUBE: list every subsystem, whoever asks.
    pub const ALL_SUBSYSTEMS: u8 = 1 << 2;
    /// ALLHOSTE, the Host Discovery log's only option: list every host, whoever asks.
    pub const ALL_HOSTS: u8 = 1 << 0;
}

wire_struct! {
    /// One path to a subsystem, or one address of a host (figures 264, NEW.6 and NEW.11).
    pub Entry [1024] {
        pub trtype: u8,
        pub adrfam: u8,
        pub subtype: u8,
        pub treq: u8,
        pub portid: u16,
        pub cntlid: u16,
        pub asqsz: u16,
        pub eflags: u16,
        pub reserved12: [u8; 20],
        pub trsvcid: [u8; 32],
        pub reserved64: [u8; 192],
        pub nqn: [u8; 256],
        pub traddr: [u8; 256],
        pub tsas: [u8; 256],
    }
}

#[allow(missing_docs, reason = "each names a field and one of its values")]
impl Entry {
    pub const TRTYPE_TCP: u8 = 3;
    pub const ADRFAM_IPV4: u8 = 1;
    pub const ADRFAM_IPV6: u8 = 2;
    pub const SUBTYPE_REFERRAL: u8 = 1;
    pub const SUBTYPE_NVM: u8 = 2;
    pub const SUBTYPE_CURRENT: u8 = 3;
    pub const TREQ_SECURE_REQUIRED: u8 = 1;
    pub const TREQ_SECURE_NOT_REQUIRED: u8 = 2;
    pub const EFLAGS_NO_CDC_CONNECTIVITY: u16 = 1 << 2;
    pub const SECTYPE_TLS_1_3: u8 = 2;
}

wire_struct! {
    /// What follows an [`Entry`] in its extended form. Its attributes come next.
    pub Extension [8] {
        /// The total length in bytes of the entry, this extension and the attributes.
        pub tel: u32,
        pub numexat: u16,
        pub reserved: u16,
    }
}

wire_struct! {
    /// The start of an extended attribute (figure NEW.12).
    pub Attribute [4] {
        pub kind: u16,
        pub length: u16,
    }
}

#[allow(missing_docs, reason = "the names are the specification's")]
impl Attribute {
    pub const HOST_IDENTIFIER: u16 = 1;
    pub const SYMBOLIC_NAME: u16 = 2;
    pub const FIRST_VENDOR_SPECIFIC: u16 = 0xff00;
}

open_enum! {
    /// What Discovery Information Management is to do, in the low four bits of dword 10.
    pub Task: u8 {
        REGISTER = 0,
        DEREGISTER = 1,
        UPDATE = 2,
    }
}

wire_struct! {
    /// The start of Discovery Information Management's data (figure NEW.10).
    pub Registration [1024] {
        pub tdl: u32,
        pub reserved4: u32,
        pub nument: u64,
        pub entfmt: u16,
        pub etype: u16,
        pub portlcl: u8,
        pub reserved21: u8,
        pub ektype: u16,
        pub eid: [u8; 256],
        pub ename: [u8; 256],
        pub ever: [u8; 64],
        pub reserved600: [u8; 424],
    }
}

#[allow(missing_docs, reason = "each names a field and one of its values")]
impl Registration {
    pub const ENTFMT_BASIC: u16 = 1;
    pub const ENTFMT_EXTENDED: u16 = 2;
    pub const ETYPE_HOST: u16 = 1;
    pub const ETYPE_DIRECT: u16 = 2;
    pub const ETYPE_CENTRAL: u16 = 3;
    pub const EKTYPE_PORT_ID: u16 = 0x3f;
    pub const EKTYPE_ADDRESS: u16 = 0x5f;
}

open_enum! {
    /// The first byte of a zoning command's data (figures NEW.49 to NEW.53).
    pub ZoningOperation: u8 {
        LOOKUP_TO_GET = 1,
        GET = 2,
        LOOKUP_TO_REPLACE = 3,
        REPLACE = 4,
        REMOVE = 5,
    }
}

/// The bit that marks the last fragment, in dword 12 of Fabric Zoning Send, and in dword 0 of
/// Fabric Zoning Receive's completion.
pub const LAST_FRAGMENT: u32 = 1 << 31;

wire_struct! {
    /// The data of Fabric Zoning Lookup.
    pub ZoningLookup [258] {
        pub operation: ZoningOperation,
        pub reserved: [u8; 3],
        pub originator: [u8; 224],
        pub name: [u8; 30],
    }
}

wire_struct! {
    /// The start of Fabric Zoning Receive's data.
    pub ZoningFragment [16] {
        pub operation: ZoningOperation,
        pub reserved1: [u8; 3],
        pub generation: u32,
        pub length: u32,
        pub reserved12: u32,
    }
}

wire_struct! {
    /// The start of a ZoneGroup (figure NEW.34). Its zones follow.
    pub ZoneGroup [256] {
        pub originator: [u8; 224],
        pub name: [u8; 30],
        pub zones: u16,
    }
}

wire_struct! {
    /// The start of a Zone (figure NEW.35). Its members follow, and then its properties.
    pub Zone [128] {
        pub name: [u8; 124],
        pub members: u16,
        pub properties: u16,
    }
}
