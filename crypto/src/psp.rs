//! The PSP Security Protocol: its header, its key derivation and the sealing of one packet.
//!
//! The caller chooses IVs, and must never use one twice under a key.

use aes::Aes256;
use cmac::digest::KeyInit;
use cmac::{Cmac, Mac};
use ring::aead::{AES_128_GCM, AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use zeroize::Zeroizing;

/// The bytes of a header without a cookie.
pub const HEADER: usize = 16;
/// The bytes of the authentication tag that ends a packet.
pub const TAG: usize = 16;

/// A bit of the header's fourth byte that is always set.
const ALWAYS_SET: u8 = 0x01;
const HAS_COOKIE: u8 = 0x02;

/// The cipher, which the header calls the version.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Version {
    /// AES-128-GCM, which encrypts and authenticates.
    #[default]
    Aes128Gcm = 0,
    /// AES-256-GCM, which encrypts and authenticates.
    Aes256Gcm = 1,
    /// AES-128-GMAC, which only authenticates.
    Aes128Gmac = 2,
    /// AES-256-GMAC, which only authenticates.
    Aes256Gmac = 3,
}

impl Version {
    /// Each version, at the index of its code.
    pub const ALL: [Self; 4] =
        [Self::Aes128Gcm, Self::Aes256Gcm, Self::Aes128Gmac, Self::Aes256Gmac];

    fn key_length(self) -> usize {
        16 << (self as u8 & 1)
    }

    fn encrypts(self) -> bool {
        matches!(self, Self::Aes128Gcm | Self::Aes256Gcm)
    }
}

/// The first 16 bytes of a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// The IP protocol number of the payload.
    pub next_header: u8,
    /// How many 4-byte words after these 16 bytes stay in the clear. At most 63.
    pub crypt_offset: u8,
    /// The cipher.
    pub version: Version,
    /// Whether an 8-byte virtualization cookie follows.
    pub cookie: bool,
    /// The security parameters index, which names the key.
    pub spi: u32,
    /// The initialization vector. It and the SPI together are the nonce.
    pub iv: u64,
}

impl Header {
    /// Reads the header of a packet, unless it is too short or is not PSP.
    #[must_use]
    pub fn parse(packet: &[u8]) -> Option<Self> {
        let (&[next_header, extension, offset, flags], rest) = packet.split_first_chunk()?;
        let (spi, rest) = rest.split_first_chunk()?;
        let cookie = flags & HAS_COOKIE != 0;
        (flags & ALWAYS_SET != 0 && extension == 1 + u8::from(cookie)).then_some(Self {
            next_header,
            crypt_offset: offset & 0x3f,
            version: *Version::ALL.get(usize::from(flags >> 2 & 0xf))?,
            cookie,
            spi: u32::from_be_bytes(*spi),
            iv: u64::from_be_bytes(*rest.first_chunk()?),
        })
    }

    fn write(&self, packet: &mut [u8]) {
        let flags = (self.version as u8) << 2 | (HAS_COOKIE * u8::from(self.cookie)) | ALWAYS_SET;
        let first = [self.next_header, 1 + u8::from(self.cookie), self.crypt_offset, flags];
        packet[..4].copy_from_slice(&first);
        packet[4..8].copy_from_slice(&self.spi.to_be_bytes());
        packet[8..HEADER].copy_from_slice(&self.iv.to_be_bytes());
    }

    fn nonce(&self) -> Nonce {
        let mut nonce = [0; 12];
        nonce[..4].copy_from_slice(&self.spi.to_be_bytes());
        nonce[4..].copy_from_slice(&self.iv.to_be_bytes());
        Nonce::assume_unique_for_key(nonce)
    }

    /// How many of the `length` bytes before the tag are not encrypted.
    fn clear(&self, length: usize) -> usize {
        if self.version.encrypts() { HEADER + 4 * usize::from(self.crypt_offset) } else { length }
    }
}

/// The key from which the keys of many SPIs are derived.
pub struct MasterKey(Zeroizing<[u8; 32]>);

impl MasterKey {
    /// Makes a master key of 256 secret bits.
    #[must_use]
    pub fn new(bytes: &[u8; 32]) -> Self {
        Self(Zeroizing::new(*bytes))
    }

    /// Derives the bytes of one SPI's key, by AES-CMAC in counter mode.
    #[must_use]
    pub fn derive_bytes(&self, spi: u32, version: Version) -> Zeroizing<Vec<u8>> {
        let mut key = Zeroizing::new(vec![0; version.key_length()]);
        let bits = 8 * key.len() as u32;
        for (counter, part) in (1u32..).zip(key.chunks_exact_mut(16)) {
            let mut mac = Cmac::<Aes256>::new((&*self.0).into());
            let label = [b'P', b'v', b'0' | version as u8, 0];
            let block = [counter.to_be_bytes(), label, spi.to_be_bytes(), bits.to_be_bytes()];
            mac.update(block.as_flattened());
            part.copy_from_slice(&mac.finalize().into_bytes());
        }
        key
    }

    /// Derives one SPI's key.
    #[must_use]
    pub fn derive(&self, spi: u32, version: Version) -> Key {
        let bytes = self.derive_bytes(spi, version);
        let algorithm = if bytes.len() == 16 { &AES_128_GCM } else { &AES_256_GCM };
        Key(LessSafeKey::new(UnboundKey::new(algorithm, &bytes).expect("the lengths agree")))
    }
}

/// A packet that was not sealed with the key, or has changed since.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the packet's authentication tag is wrong")]
pub struct Forged;

/// The key of one security association.
pub struct Key(LessSafeKey);

impl Key {
    /// Seals `packet` in place. It has room for the header at its start and the tag at its end.
    ///
    /// # Panics
    /// If the crypt offset lies past the payload's end.
    pub fn seal(&self, header: &Header, packet: &mut [u8]) {
        header.write(packet);
        let (body, tag) = packet.split_at_mut(packet.len() - TAG);
        let (clear, secret) = body.split_at_mut(header.clear(body.len()));
        let made = self.0.seal_in_place_separate_tag(header.nonce(), Aad::from(&*clear), secret);
        tag.copy_from_slice(made.expect("a packet is far below GCM's limit").as_ref());
    }

    /// Checks and decrypts in place a packet that has `header`. Returns what lies between the
    /// first 16 bytes and the tag.
    pub fn open<'a>(&self, header: &Header, packet: &'a mut [u8]) -> Result<&'a [u8], Forged> {
        let end = packet.len().checked_sub(TAG).filter(|&end| end >= HEADER).ok_or(Forged)?;
        let (clear, sealed) = packet.split_at_mut_checked(header.clear(end)).ok_or(Forged)?;
        self.0.open_in_place(header.nonce(), Aad::from(&*clear), sealed).map_err(|_| Forged)?;
        Ok(&packet[HEADER..end])
    }
}
