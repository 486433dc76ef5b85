//! Falcon's headers (Falcon section 7). Words are big-endian, and column 0 is the top bit.

use vhost_nvme_spec::open_enum;

use super::time::{Ticks, micros};

const VERSION: u32 = 1;
const PROTOCOL_NVME: u32 = 3;
const NACK: u32 = 8;
const BACK: u32 = 9;
const EACK: u32 = 10;

/// Connection identifiers have 24 bits.
pub const CID_MASK: u32 = 0xff_ffff;

/// One of a direction's two spaces of PSNs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Window {
    /// The window of Pull Requests.
    Request = 0,
    /// The window of Push Data and Pull Data.
    Data = 1,
}

impl Window {
    /// Both windows, in the order of the arrays that they index.
    pub const BOTH: [Self; 2] = [Self::Request, Self::Data];

    /// How many PSNs the receiver tracks.
    pub fn size(self) -> u32 {
        64 << self as u32
    }
}

/// The packets that carry a transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Asks the peer for data.
    PullRequest = 0,
    /// Answers a Pull Request.
    PullData = 3,
    /// Sends data that the peer did not ask for.
    PushData = 5,
}

const RESYNC: u32 = 6;

impl Kind {
    fn parse(code: u32) -> Option<Self> {
        [Self::PullRequest, Self::PullData, Self::PushData].into_iter().find(|&k| k as u32 == code)
    }

    /// The window whose PSNs this kind of packet uses.
    pub fn window(self) -> Window {
        if self == Self::PullRequest { Window::Request } else { Window::Data }
    }

    /// The bytes of header before the payload.
    pub fn header_length(self) -> usize {
        match self {
            Self::PullRequest => 32,
            Self::PullData => 24,
            Self::PushData => 28,
        }
    }
}

open_enum! {
    /// Why a packet was refused.
    pub NackCode: u8 {
        OUT_OF_RESOURCES = 1,
        NOT_READY = 2,
        XLR_DROP = 4,
        COMPLETE_IN_ERROR = 6,
        NON_RECOVERABLE = 7,
        INVALID_CID = 8,
    }
}

open_enum! {
    /// Why a packet was abandoned.
    pub ResyncCode: u8 {
        COMPLETE_IN_ERROR = 1,
        LOCAL_XLR = 2,
        RETRIES_EXHAUSTED = 3,
        REMOTE_XLR = 5,
        NON_RECOVERABLE = 6,
        INVALID_CID = 7,
    }
}

/// The header of a packet that has a PSN.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Sequenced {
    /// For a Resync, the kind of the packet that it replaces.
    pub kind: Kind,
    pub resync: Option<ResyncCode>,
    /// The AR flag, which asks the receiver to acknowledge at once.
    pub ack_request: bool,
    /// The piggybacked ACK: the base of each receive window, indexed by [`Window`].
    pub bases: [u32; 2],
    pub psn: u32,
    pub rsn: u32,
    /// The bytes that a push carries or a pull asks for.
    pub length: u16,
}

/// What only an EACK says. Bit n stands for the window's base plus n.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Bitmaps {
    /// The packets that are acknowledged, indexed by [`Window`].
    pub acknowledged: [u128; 2],
    /// The packets of the data window that have arrived, whether or not the ULP has accepted them.
    pub data_received: u128,
    /// The OWN flag of each window, which says that a packet arrived that lay beyond it.
    pub out_of_window: [bool; 2],
}

/// What only a NACK says: which packet is refused, and why.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Nack {
    pub window: Window,
    pub psn: u32,
    pub code: NackCode,
    /// The code for the wait that [`Self::rnr_time`] decodes.
    pub rnr_timeout: u8,
}

impl Nack {
    /// How long a receiver that is not ready asks the sender to wait.
    pub fn rnr_time(&self) -> Ticks {
        micros(match self.rnr_timeout {
            0 => 655_360,
            1 => 10,
            even if even % 2 == 0 => 10 << (even / 2),
            odd => 15 << (odd / 2),
        })
    }
}

/// The type of an [`Ack`], with the fields that only that type has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Detail {
    Back,
    Eack(Bitmaps),
    Nack(Nack),
}

/// A BACK, EACK or NACK.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ack {
    /// The base of each receive window, indexed by [`Window`].
    pub bases: [u32; 2],
    /// When the flow's latest packet was sent, by its sender's clock.
    pub t1: u32,
    /// When that packet arrived, by its receiver's clock.
    pub t2: u32,
    /// How full the receiver is, from 0 to 31.
    pub buffer_level: u8,
    /// The flow that `t1` and `t2` belong to. It travels in the field for the rate engine's data.
    pub flow: u8,
    pub detail: Detail,
}

/// A parsed Falcon packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Packet<'a> {
    Sequenced(Sequenced, &'a [u8]),
    Ack(Ack),
}

/// Reads the first `N` words.
pub(crate) fn words<const N: usize>(bytes: &[u8]) -> Option<[u32; N]> {
    let words: &[[u8; 4]; N] = bytes.as_chunks().0.first_chunk()?;
    Some(words.map(u32::from_be_bytes))
}

/// Writes words, and returns their length in bytes.
pub(crate) fn put(out: &mut [u8], words: &[u32]) -> usize {
    let room = out[..4 * words.len()].as_chunks_mut().0;
    for (bytes, word) in room.iter_mut().zip(words) {
        *bytes = word.to_be_bytes();
    }
    4 * words.len()
}

/// The word that starts every packet, and that PSP leaves in the clear.
pub(crate) fn first_word(cid: u32) -> u32 {
    VERSION << 28 | cid
}

impl Sequenced {
    /// Writes the header for the connection `cid`, and returns its length.
    pub fn write(&self, cid: u32, out: &mut [u8]) -> usize {
        let (code, w6, length) = match self.resync {
            Some(code) => (RESYNC, u32::from(code.0) << 24 | (self.kind as u32) << 20, 32),
            None => (self.kind as u32, self.length.into(), self.kind.header_length()),
        };
        let w1 = PROTOCOL_NVME << 5 | code << 1 | u32::from(self.ack_request);
        let [request, data] = self.bases;
        put(out, &[first_word(cid), w1, data, request, self.psn, self.rsn, w6, 0][..length / 4])
    }
}

impl Ack {
    /// Writes the packet for the connection `cid`, and returns its length.
    pub fn write(&self, cid: u32, out: &mut [u8]) -> usize {
        let (code, w7) = match self.detail {
            Detail::Back => (BACK, u32::from(self.flow) << 2),
            Detail::Eack(Bitmaps { out_of_window: [request, data], .. }) => {
                (EACK, u32::from(self.flow) << 2 | u32::from(data) << 1 | u32::from(request))
            }
            Detail::Nack(_) => (NACK, self.flow.into()),
        };
        let [request, data] = self.bases;
        let w6 = u32::from(self.buffer_level) << 23;
        put(out, &[first_word(cid), code << 1, data, request, self.t1, self.t2, w6, w7]);
        match self.detail {
            Detail::Back => 32,
            Detail::Eack(Bitmaps { acknowledged: [request, data], data_received, .. }) => {
                out[32..48].copy_from_slice(&data.to_be_bytes());
                out[48..64].copy_from_slice(&data_received.to_be_bytes());
                out[64..72].copy_from_slice(&(request as u64).to_be_bytes());
                72
            }
            Detail::Nack(Nack { window, psn, code, rnr_timeout }) => {
                let w = u32::from(window == Window::Request);
                let w9 = u32::from(code.0) << 24 | u32::from(rnr_timeout) << 16 | w << 15;
                32 + put(&mut out[32..], &[psn, w9])
            }
        }
    }

    fn parse(code: u32, bytes: &[u8]) -> Option<Self> {
        let [_, _, data, request, t1, t2, w6, w7] = words(bytes)?;
        let detail = match (code, bytes.len()) {
            (BACK, 32) => Detail::Back,
            (EACK, 72) => Detail::Eack(Bitmaps {
                acknowledged: [
                    u64::from_be_bytes(*bytes[64..].first_chunk()?).into(),
                    u128::from_be_bytes(*bytes[32..].first_chunk()?),
                ],
                data_received: u128::from_be_bytes(*bytes[48..].first_chunk()?),
                out_of_window: [w7 & 1 != 0, w7 & 2 != 0],
            }),
            (NACK, 40) => {
                let [psn, w9] = words(&bytes[32..])?;
                let window = if w9 >> 15 & 1 != 0 { Window::Request } else { Window::Data };
                let code = NackCode((w9 >> 24) as u8);
                let rnr_timeout = (w9 >> 16 & 31) as u8;
                Detail::Nack(Nack { window, psn, code, rnr_timeout })
            }
            _ => return None,
        };
        let flow = (if code == NACK { w7 } else { w7 >> 2 } & 3) as u8;
        let buffer_level = (w6 >> 23 & 31) as u8;
        Some(Self { bases: [request, data], t1, t2, buffer_level, flow, detail })
    }
}

impl<'a> Packet<'a> {
    /// Parses a packet that PSP has opened. Returns `None` if it is malformed.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let [w0, w1, data, request, psn, rsn] = words(bytes)?;
        let code = w1 >> 1 & 15;
        if w0 >> 28 != VERSION {
            return None;
        } else if code >= NACK {
            return Ack::parse(code, bytes).map(Self::Ack);
        }
        let w6 = words(&bytes[24..]).map_or(0, |[w6]| w6);
        let resync = (code == RESYNC).then_some(ResyncCode((w6 >> 24) as u8));
        let kind = Kind::parse(if code == RESYNC { w6 >> 20 & 15 } else { code })?;
        let payload = bytes.get(if code == RESYNC { 32 } else { kind.header_length() }..)?;
        let length = if code == RESYNC || kind == Kind::PullData { 0 } else { w6 as u16 };
        let whole = code != Kind::PushData as u32 || payload.len() == usize::from(length);
        let ack_request = w1 & 1 != 0;
        let bases = [request, data];
        let header = Sequenced { kind, resync, ack_request, bases, psn, rsn, length };
        (whole && w1 >> 5 & 7 == PROTOCOL_NVME).then_some(Self::Sequenced(header, payload))
    }
}
