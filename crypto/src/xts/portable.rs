//! The kernel for any processor. It hands the `aes` crate many blocks at a time, which lets that
//! crate use whatever parallelism it has: AES instructions, or constant-time bit slicing.

use aes::cipher::{BlockCipherDecrypt, BlockCipherEncrypt, KeyInit};
use aes::{Aes256, Aes256Enc};

use super::{Block, XtsKey, advance, xor};

const BATCH: usize = 64;

pub(super) struct Cipher {
    data: Aes256,
    tweak: Aes256Enc,
}

impl Cipher {
    pub(super) fn new(key: &XtsKey) -> Self {
        Self {
            data: Aes256::new(key.data_key().into()),
            tweak: Aes256Enc::new(key.tweak_key().into()),
        }
    }

    pub(super) fn first_mask(&self, tweak: u128) -> u128 {
        let mut block = tweak.to_le_bytes().into();
        self.tweak.encrypt_block(&mut block);
        u128::from_le_bytes(block.into())
    }

    pub(super) fn transform<const DECRYPT: bool>(&self, mut mask: u128, blocks: &mut [Block]) {
        let mut masks = [0; BATCH];
        for batch in blocks.chunks_mut(BATCH) {
            for (block, saved) in batch.iter_mut().zip(&mut masks) {
                xor(block, mask);
                *saved = mask;
                mask = advance(mask, 1);
            }
            let masked = aes::Block::cast_slice_from_core_mut(batch);
            if DECRYPT {
                self.data.decrypt_blocks(masked);
            } else {
                self.data.encrypt_blocks(masked);
            }
            for (block, saved) in batch.iter_mut().zip(&masks) {
                xor(block, *saved);
            }
        }
    }
}
