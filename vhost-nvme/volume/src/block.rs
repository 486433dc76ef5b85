//! The stored block, format 1: data, inner PI and outer PI (NVMe over Falcon section 6.7).
//!
//! The inner protection information (PI) covers the plaintext, and is encrypted with it. The outer
//! PI covers the ciphertext, so that a target can check it without the key.

use vhost_nvme_crypto::pi::{Expected, Mismatch, Pi, crc16};
use vhost_nvme_crypto::xts::Xts;
use vhost_nvme_transport::TargetLba;

use crate::GuestLba;

/// The eight bytes that are encrypted with a block. They are the guest's, if its format has
/// metadata.
pub type InnerPi = [u8; Pi::SIZE];

/// The two addresses of a block. Both go into its PI, so that a block from elsewhere is caught.
#[derive(Clone, Copy, Debug)]
pub(crate) struct BlockAddress {
    /// Its address in its volume, which is also the cipher's tweak.
    pub(crate) guest: GuestLba,
    /// Its address on its target.
    pub(crate) target: TargetLba,
}

/// Seals and opens one volume's blocks, in place.
#[derive(Clone)]
pub struct Codec {
    /// The bytes of data in each block.
    pub block_size: usize,
    /// The targets' metadata size. It is at least 16 if the volume is protected, and
    /// any more is padding between inner and outer PI.
    pub metadata: usize,
    /// The cipher, unless the volume is stored as plaintext.
    pub cipher: Option<Xts>,
    /// Whether blocks carry inner and outer PI.
    pub protected: bool,
}

/// A block that passed its checks.
#[derive(Debug, PartialEq, Eq)]
pub struct Opened<'a> {
    /// Its plaintext.
    pub data: &'a [u8],
    /// Its inner PI. There is none if the block was never written, or the volume is not protected.
    pub inner: Option<InnerPi>,
}

/// Which check a stored block failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Damage {
    #[error("its outer {0} is wrong")]
    Outer(Mismatch),
    #[error("its inner {0} is wrong")]
    Inner(Mismatch),
    #[error("it is all zeros")]
    Zeroed,
}

fn inner_tags(lba: GuestLba) -> Expected {
    Expected { guard: true, app_tag: 0, app_mask: !0, ref_tag: Some(lba.0 as u32) }
}

fn outer_tags(lba: TargetLba) -> Expected {
    Expected { guard: true, app_tag: lba.0 as u16, app_mask: !0, ref_tag: Some(lba.0 as u32) }
}

/// Splits off the PI at the end of `bytes` from what it covers.
fn split_pi(bytes: &mut [u8]) -> (&mut [u8], &mut [u8; Pi::SIZE]) {
    bytes.split_last_chunk_mut().expect("a protected block ends in PI")
}

fn protect(covered: &[u8], tags: Expected) -> [u8; Pi::SIZE] {
    let ref_tag = tags.ref_tag.unwrap_or_default();
    Pi { guard: crc16(covered), app_tag: tags.app_tag, ref_tag }.to_bytes()
}

fn is_zero(bytes: &[u8]) -> bool {
    bytes.chunks(64).all(|line| line.iter().fold(0, |bits, byte| bits | byte) == 0)
}

impl Codec {
    /// The bytes that one block takes in a buffer and on the wire.
    pub(crate) fn stride(&self) -> usize {
        self.block_size + self.metadata
    }

    /// Turns the plaintext at the start of `block` into a stored block. `from_guest` is the inner
    /// PI, if the guest has supplied that.
    pub(crate) fn seal(
        &self,
        block: &mut [u8],
        BlockAddress { guest, target }: BlockAddress,
        from_guest: Option<InnerPi>,
    ) {
        let encrypt = |unit: &mut [u8]| {
            if let Some(cipher) = &self.cipher {
                cipher.encrypt(guest.0.into(), unit);
            }
        };
        if self.protected {
            let (covered, outer) = split_pi(block);
            let (unit, padding) = covered.split_at_mut(self.block_size + Pi::SIZE);
            let (data, inner) = split_pi(unit);
            *inner = from_guest.unwrap_or_else(|| protect(data, inner_tags(guest)));
            encrypt(unit);
            padding.fill(0xff);
            *outer = protect(covered, outer_tags(target));
        } else {
            let (data, metadata) = block.split_at_mut(self.block_size);
            encrypt(data);
            metadata.fill(0xff);
        }
    }

    /// Whether a stored block is what a target returns for one that was never written, or was
    /// cleared.
    pub(crate) fn is_unwritten(&self, block: &[u8]) -> bool {
        let (data, metadata) = block.split_at(self.block_size);
        (!self.protected || metadata.iter().all(|&byte| byte == 0xff)) && is_zero(data)
    }

    /// Gives a stored block the outer tags of a new address. Tags that were wrong stay wrong.
    pub(crate) fn relocate(&self, block: &mut [u8], from: TargetLba, to: TargetLba) {
        if self.protected {
            let (_, outer) = split_pi(block);
            let moved = from.0 ^ to.0;
            let Pi { guard, app_tag, ref_tag } = Pi::from_bytes(*outer);
            let app_tag = app_tag ^ moved as u16;
            let ref_tag = ref_tag ^ moved as u32;
            *outer = Pi { guard, app_tag, ref_tag }.to_bytes();
        }
    }

    /// Checks and decrypts a stored block. Inner PI that came from the guest is the guest's to
    /// check.
    pub(crate) fn open<'a>(
        &self,
        block: &'a mut [u8],
        BlockAddress { guest, target }: BlockAddress,
        from_guest: bool,
    ) -> Result<Opened<'a>, Damage> {
        let decrypt = |unit: &mut [u8]| {
            if let Some(cipher) = &self.cipher {
                cipher.decrypt(guest.0.into(), unit);
            }
        };
        let unwritten = self.is_unwritten(block);
        if unwritten || !self.protected {
            let data = &mut block[..self.block_size];
            if !unwritten {
                decrypt(data);
            }
            return Ok(Opened { data, inner: None });
        }
        let (covered, outer) = split_pi(block);
        Pi::from_bytes(*outer).check(covered, &outer_tags(target)).map_err(Damage::Outer)?;
        let unit = &mut covered[..self.block_size + Pi::SIZE];
        // Zeros have a right outer PI at target LBA 0, and the guest's inner PI may go unchecked.
        if self.cipher.is_some() && is_zero(unit) {
            return Err(Damage::Zeroed);
        }
        decrypt(unit);
        let (data, inner) = split_pi(unit);
        if !from_guest {
            Pi::from_bytes(*inner).check(data, &inner_tags(guest)).map_err(Damage::Inner)?;
        }
        Ok(Opened { data, inner: Some(*inner) })
    }
}

#[cfg(test)]
mod tests {
    use sha2::{Digest, Sha256};
    use vhost_nvme_crypto::xts::XtsKey;

    use super::*;

    const HERE: BlockAddress = at(GuestLba(5), TargetLba(0x1_ffff));

    const fn at(guest: GuestLba, target: TargetLba) -> BlockAddress {
        BlockAddress { guest, target }
    }

    fn codec(block_size: usize, encrypt: bool, protected: bool) -> Codec {
        let key = XtsKey::from_bytes(std::array::from_fn(|index| index as u8));
        let metadata = if protected { 16 } else { 0 };
        Codec { block_size, metadata, cipher: encrypt.then(|| Xts::new(&key)), protected }
    }

    fn plaintext(length: usize) -> Vec<u8> {
        (0..length).map(|index| (index % 251) as u8).collect()
    }

    fn sealed(codec: &Codec, address: BlockAddress) -> Vec<u8> {
        let mut block = plaintext(codec.stride());
        codec.seal(&mut block, address, None);
        block
    }

    #[test]
    fn the_stored_block_vectors_pass() {
        let vectors: serde_json::Value =
            serde_json::from_str(include_str!("../vectors/stored-block.json")).unwrap();
        let cases = vectors["cases"].as_array().unwrap();
        assert_eq!(cases.len(), 12);
        for case in cases {
            let number = |key: &str| case[key].as_u64().unwrap();
            let size = number("block_size") as usize;
            let codec = codec(size, case["encrypt"] == true, case["protect"] == true);
            let address = at(GuestLba(number("guest_lba")), TargetLba(number("target_lba")));
            let mut block = sealed(&codec, address);
            assert_eq!(hex::encode(Sha256::digest(&block[..size])), case["data_sha256"], "{case}");
            assert_eq!(hex::encode(&block[size..]), case["metadata"], "{case}");
            assert_eq!(codec.open(&mut block, address, false).unwrap().data, plaintext(size));
        }
    }

    #[test]
    fn further_metadata_is_padding_that_the_outer_guard_covers() {
        let (narrow, wide) =
            (codec(512, true, true), Codec { metadata: 64, ..codec(512, true, true) });
        let (usual, mut block) = (sealed(&narrow, HERE), sealed(&wide, HERE));
        let covered = [&usual[..520], &[0xff; 48]].concat();
        assert_eq!(block, [&covered[..], &crc16(&covered).to_be_bytes(), &usual[522..]].concat());
        assert_eq!(wide.open(&mut block.clone(), HERE, false).unwrap().data, plaintext(512));
        block[540] = 0;
        assert_eq!(wide.open(&mut block, HERE, false), Err(Damage::Outer(Mismatch::Guard)));
        assert!(wide.is_unwritten(&[&[0; 512][..], &[0xff; 64]].concat()));
    }

    #[test]
    fn every_flipped_bit_is_caught() {
        let codec = codec(512, true, true);
        let good = sealed(&codec, HERE);
        for bit in 0..good.len() * 8 {
            let mut block = good.clone();
            block[bit / 8] ^= 1 << (bit % 8);
            assert!(matches!(codec.open(&mut block, HERE, true), Err(Damage::Outer(_))), "{bit}");
        }
    }

    #[test]
    fn a_block_from_elsewhere_is_caught() {
        for encrypt in [false, true] {
            let codec = codec(4096, encrypt, true);
            let mut moved = sealed(&codec, at(HERE.guest, HERE.target.plus(1 << 16)));
            assert_eq!(codec.open(&mut moved, HERE, false), Err(Damage::Outer(Mismatch::RefTag)));
            let mut from_another_target = sealed(&codec, at(GuestLba(69), HERE.target));
            let verdict = codec.open(&mut from_another_target, HERE, false);
            assert!(matches!(verdict, Err(Damage::Inner(_))));
        }
    }

    #[test]
    fn a_relocated_block_is_as_sound_or_as_damaged_as_it_was() {
        let (codec, there) = (codec(512, true, true), at(HERE.guest, TargetLba(0x7654_3210)));
        let mut block = sealed(&codec, HERE);
        codec.relocate(&mut block, HERE.target, there.target);
        assert_eq!(block, sealed(&codec, there));
        for mut bad in [sealed(&codec, at(HERE.guest, HERE.target.plus(1))), vec![0xde; 528]] {
            codec.relocate(&mut bad, HERE.target, there.target);
            assert!(codec.open(&mut bad, there, true).is_err());
        }
        let lengths = (8..128).step_by(8).flat_map(|extra| [512 + extra, 4096 + extra]);
        assert!(lengths.map(|length| crc16(&vec![0xde; length])).all(|guard| guard != 0xdede));
    }

    #[test]
    fn a_zeroed_block_is_caught_even_where_every_tag_is_zero() {
        let origin = at(GuestLba(0), TargetLba(0));
        for from_guest in [false, true] {
            assert!(codec(512, true, true).open(&mut [0; 528], origin, from_guest).is_err());
        }
        assert!(codec(512, false, true).open(&mut [0; 528], HERE, false).is_err());
    }

    #[test]
    fn only_zero_data_with_all_ones_metadata_is_unwritten() {
        let zeros = Ok(Opened { data: &[0; 512], inner: None });
        assert_eq!(codec(512, true, false).open(&mut [0; 512], HERE, false), zeros);
        let mut block = [&[0; 512][..], &[0xff; 16]].concat();
        assert_eq!(codec(512, true, true).open(&mut block, HERE, false), zeros);
        block[511] = 1;
        assert!(codec(512, true, true).open(&mut block, HERE, false).is_err());
    }
}
