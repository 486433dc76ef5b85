//! PSP for one connection: IVs, key rotation and replay protection.
//!
//! An IV is the time of sending in picoseconds. No two packets share a tick, so no IV repeats, and
//! the 17 bits below the tick are free to hold a packet count, the flow and the path.

use std::fmt;

use vhost_nvme_crypto::psp::{HEADER, Header, Key, MasterKey, TAG, Version};

use super::time::{Ticks, millis};
use super::wire::{CID_MASK, words};

/// The Next Header of a Falcon packet.
pub(crate) const FALCON: u8 = 252;
/// The Next Header of a path probe: IP's "no next header".
pub(super) const PROBE: u8 = 59;

/// A key seals at most this many packets, which is 68 GiB.
pub const KEY_PACKETS: u32 = 1 << 24;
/// A key is used for at most this long.
const KEY_LIFE: Ticks = millis(3_600_000);
/// How many keys the peer may have gone through without a packet of them arriving.
const KEYS_AHEAD: u32 = 64;

/// A packet is stale once one that was sent this many picoseconds later has arrived.
const REPLAY_MARGIN: i64 = (millis(1000) << 17) as i64;
/// A packet is also stale once one that was sent this many packets later has arrived.
const REPLAY_SLOTS: usize = 512;

/// How many packets were dropped before they could change anything.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rejected {
    /// Not PSP, or with a wrong tag. A packet that was cut after its headers is one of these.
    pub forged: u64,
    /// Genuine, but seen before.
    pub replayed: u64,
    /// Too short to hold the headers and a tag.
    pub truncated: u64,
    /// For a connection or a key that is not in use, or too old to tell from a replay.
    pub stale: u64,
    /// Genuine, but not valid Falcon.
    pub malformed: u64,
}

impl Rejected {
    /// The sum of the counts.
    pub fn total(&self) -> u64 {
        self.forged + self.replayed + self.truncated + self.stale + self.malformed
    }
}

impl fmt::Display for Rejected {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { forged, replayed, truncated, stale, malformed } = self;
        write!(f, "{forged} forged, {replayed} replayed, {truncated} truncated, ")?;
        write!(f, "{stale} stale and {malformed} malformed")
    }
}

/// Logs the counts whenever their sum has doubled.
#[derive(Default)]
pub struct Reporter {
    reported: u64,
}

impl Reporter {
    /// Logs `rejected` if its sum has more than doubled since it was last logged. `location` says
    /// where the packets arrived.
    pub fn report(&mut self, rejected: &Rejected, location: fmt::Arguments<'_>) {
        if rejected.total() > 2 * self.reported {
            self.reported = rejected.total();
            tracing::info!("dropped packets {location}: {rejected}");
        }
    }
}

/// Adds one to a count of [`Rejected`], and returns `None` for the caller to pass on.
pub fn reject<T>(count: &mut u64) -> Option<T> {
    *count += 1;
    None
}

/// Reads the CID that a packet claims, which is not yet authenticated. A packet that is too short
/// is counted as truncated.
pub fn cid(packet: &[u8], rejected: &mut Rejected) -> Option<u32> {
    if packet.len() < HEADER + 8 + TAG {
        return reject(&mut rejected.truncated);
    }
    words(&packet[HEADER..]).map(|[first]| first & CID_MASK)
}

/// What a packet's IV says of how it was sent.
#[derive(Clone, Copy, Debug)]
pub struct Stamp {
    /// The time of sending, by the sender's clock.
    pub sent: Ticks,
    /// The sender's flow that the packet counts against.
    pub flow: u8,
    /// The path that the packet took.
    pub path: u8,
}

/// Protects the packets that one end sends, and rotates their key.
pub(crate) struct Sealer {
    master: MasterKey,
    version: Version,
    spi: u32,
    key: Key,
    key_packets: u32,
    /// How many packets the key has sealed.
    sealed: u32,
    /// When the key was derived.
    since: Ticks,
    /// The time in the latest IV. The next must be later, even if the clock is not.
    last_sent: Ticks,
}

impl Sealer {
    pub fn new(master: MasterKey, version: Version, key_packets: u32, now: Ticks) -> Self {
        let key = master.derive(1, version);
        Self { master, version, spi: 1, key, key_packets, sealed: 0, since: now, last_sent: now }
    }

    /// Seals the `length` bytes that follow the room for the header. Returns the packet's length,
    /// and the time that it bears.
    pub fn seal(
        &mut self,
        next_header: u8,
        stamp: Stamp,
        buffer: &mut [u8],
        length: usize,
    ) -> (usize, Ticks) {
        let sent = stamp.sent.max(self.last_sent + 1);
        if self.sealed == self.key_packets || sent - self.since >= KEY_LIFE {
            self.spi += 1;
            self.key = self.master.derive(self.spi, self.version);
            self.sealed = 0;
            self.since = sent;
        }
        let low = (self.sealed & 0xfff) << 5 | u32::from(stamp.flow << 3 | stamp.path);
        self.sealed += 1;
        self.last_sent = sent;
        let Self { version, spi, .. } = *self;
        let iv = sent << 17 | u64::from(low);
        let header = Header { next_header, crypt_offset: 1, version, cookie: false, spi, iv };
        let length = HEADER + length + TAG;
        self.key.seal(&header, &mut buffer[..length]);
        (length, sent)
    }
}

/// A key of the peer's, and the IVs that have been seen under it.
struct SecurityAssociation {
    spi: u32,
    key: Key,
    /// IVs wrap after 213 days and a key lasts an hour, so they are kept relative to its first.
    origin: u64,
    /// The latest IV for each value of the packet count modulo [`REPLAY_SLOTS`].
    seen: [i64; REPLAY_SLOTS],
}

/// Authenticates and decrypts the packets that one end receives, and rejects replays.
pub(crate) struct Opener {
    master: MasterKey,
    version: Version,
    /// The current key, then the previous.
    keys: [Option<Box<SecurityAssociation>>; 2],
    newest_iv: u64,
}

impl Opener {
    pub fn new(master: MasterKey, version: Version) -> Self {
        Self { master, version, keys: [None, None], newest_iv: 0 }
    }

    /// Returns the Next Header, stamp and payload of a packet that is genuine and new.
    pub fn open<'a>(
        &mut self,
        packet: &'a mut [u8],
        rejected: &mut Rejected,
    ) -> Option<(u8, Stamp, &'a [u8])> {
        let header = Header::parse(packet).filter(|h| h.version == self.version && !h.cookie);
        let Some(header @ Header { spi, iv, .. }) = header else {
            return reject(&mut rejected.forged);
        };
        let current = self.keys[0].as_ref().map_or(0, |known| known.spi);
        let (known, payload) = if (1..=KEYS_AHEAD).contains(&spi.wrapping_sub(current)) {
            let key = self.master.derive(spi, self.version);
            let Ok(payload) = key.open(&header, packet) else {
                return reject(&mut rejected.forged);
            };
            self.keys.swap(0, 1);
            self.newest_iv = iv;
            let next = SecurityAssociation { spi, key, origin: iv, seen: [i64::MIN; _] };
            (self.keys[0].insert(Box::new(next)), payload)
        } else if let Some(known) = self.keys.iter_mut().flatten().find(|known| known.spi == spi) {
            let Ok(payload) = known.key.open(&header, packet) else {
                return reject(&mut rejected.forged);
            };
            (known, payload)
        } else {
            return reject(&mut rejected.stale);
        };
        let age = self.newest_iv.wrapping_sub(iv);
        let offset = iv.wrapping_sub(known.origin);
        let seen = &mut known.seen[(iv >> 5) as usize % REPLAY_SLOTS];
        if offset as i64 == *seen {
            return reject(&mut rejected.replayed);
        } else if (offset as i64) < *seen || age as i64 > REPLAY_MARGIN {
            return reject(&mut rejected.stale);
        }
        *seen = offset as i64;
        if (age as i64) < 0 && spi == current {
            self.newest_iv = iv;
        }
        let stamp = Stamp { sent: iv >> 17, flow: iv as u8 >> 3 & 3, path: iv as u8 & 7 };
        Some((header.next_header, stamp, payload))
    }
}
