//! The operations that XTS needs from a register of one, two or four AES blocks.

use std::arch::x86_64::*;

use super::BATCH;
use crate::xts::Block;

/// What x^128 reduces to: x^7 + x^2 + x + 1.
const POLYNOMIAL: i64 = 0x87;

/// A register of `LANES` blocks.
///
/// Every method is unsafe for one reason: the processor must have the AES and carry-less
/// multiplication instructions at this width. All are inlined into a caller that enables them.
pub(super) trait Vector: Copy {
    const LANES: usize;

    /// Loads the first `LANES` blocks.
    unsafe fn load(blocks: &[Block]) -> Self;
    /// Overwrites the first `LANES` blocks.
    unsafe fn store(self, blocks: &mut [Block]);
    /// Repeats `block` in every lane.
    unsafe fn splat(block: __m128i) -> Self;
    /// The masks of consecutive blocks, beginning with `first`.
    unsafe fn masks(first: u128) -> Self;
    /// Moves each mask on by `blocks` positions, at most 56.
    unsafe fn advance(self, blocks: usize) -> Self;
    /// Moves each mask on by a batch. That is a shift by whole bytes, which is cheaper.
    unsafe fn advance_batch(self) -> Self;
    unsafe fn xor(self, other: Self) -> Self;
    unsafe fn round<const DECRYPT: bool>(self, key: Self) -> Self;
    unsafe fn last_round<const DECRYPT: bool>(self, key: Self) -> Self;
}

#[inline(always)]
pub(super) fn to_register(block: u128) -> __m128i {
    // SAFETY: both are 16 bytes, of which any value is valid.
    unsafe { std::mem::transmute(block) }
}

#[inline(always)]
pub(super) fn from_register(block: __m128i) -> u128 {
    // SAFETY: both are 16 bytes, of which any value is valid.
    unsafe { std::mem::transmute(block) }
}

macro_rules! vector {
    (
        $register:ty, lanes: $lanes:literal, splat: $splat:path, xor: $xor:ident,
        bits: $shl:ident $shr:ident, bytes: $shl_bytes:ident $shr_bytes:ident, clmul: $clmul:ident,
        encrypt: $enc:ident $enc_last:ident, decrypt: $dec:ident $dec_last:ident,
    ) => {
        impl Vector for $register {
            const LANES: usize = $lanes;

            #[inline(always)]
            unsafe fn load(blocks: &[Block]) -> Self {
                // SAFETY: the slice is as long as the register, and any bytes are a valid register.
                unsafe { blocks[..$lanes].as_ptr().cast::<Self>().read_unaligned() }
            }

            #[inline(always)]
            unsafe fn store(self, blocks: &mut [Block]) {
                // SAFETY: the slice is as long as the register.
                unsafe { blocks[..$lanes].as_mut_ptr().cast::<Self>().write_unaligned(self) }
            }

            #[inline(always)]
            #[allow(unused_unsafe, reason = "at 128 bits there is nothing to do")]
            unsafe fn splat(block: __m128i) -> Self {
                // SAFETY: the caller vouches for the instructions.
                unsafe { $splat(block) }
            }

            #[inline(always)]
            unsafe fn masks(first: u128) -> Self {
                // SAFETY: the caller vouches for the instructions, and any bits are a register.
                unsafe {
                    let mut lanes = [to_register(first); $lanes];
                    for (index, lane) in lanes.iter_mut().enumerate().skip(1) {
                        *lane = lane.advance(index);
                    }
                    lanes.as_ptr().cast::<Self>().read_unaligned()
                }
            }

            #[inline(always)]
            unsafe fn advance(self, blocks: usize) -> Self {
                // SAFETY: the caller vouches for the instructions.
                unsafe {
                    let polynomial = Self::splat(_mm_cvtsi64_si128(POLYNOMIAL));
                    let shifted = $shl(self, _mm_cvtsi64_si128(blocks as i64));
                    let out = $shr(self, _mm_cvtsi64_si128(64 - blocks as i64));
                    // What leaves the low half enters the high half; the rest is folded back.
                    $xor($xor(shifted, $shl_bytes::<8>(out)), $clmul::<0x01>(out, polynomial))
                }
            }

            #[inline(always)]
            unsafe fn advance_batch(self) -> Self {
                const BYTES: i32 = (BATCH * $lanes / 8) as i32;
                // SAFETY: the caller vouches for the instructions.
                unsafe {
                    let polynomial = Self::splat(_mm_cvtsi64_si128(POLYNOMIAL));
                    let out = $shr_bytes::<{ 16 - BYTES }>(self);
                    $xor($shl_bytes::<BYTES>(self), $clmul::<0x00>(out, polynomial))
                }
            }

            #[inline(always)]
            unsafe fn xor(self, other: Self) -> Self {
                // SAFETY: the caller vouches for the instructions.
                unsafe { $xor(self, other) }
            }

            #[inline(always)]
            unsafe fn round<const DECRYPT: bool>(self, key: Self) -> Self {
                // SAFETY: the caller vouches for the instructions.
                unsafe { if DECRYPT { $dec(self, key) } else { $enc(self, key) } }
            }

            #[inline(always)]
            unsafe fn last_round<const DECRYPT: bool>(self, key: Self) -> Self {
                // SAFETY: the caller vouches for the instructions.
                unsafe { if DECRYPT { $dec_last(self, key) } else { $enc_last(self, key) } }
            }
        }
    };
}

vector! {
    __m128i, lanes: 1, splat: std::convert::identity, xor: _mm_xor_si128,
    bits: _mm_sll_epi64 _mm_srl_epi64, bytes: _mm_bslli_si128 _mm_bsrli_si128,
    clmul: _mm_clmulepi64_si128,
    encrypt: _mm_aesenc_si128 _mm_aesenclast_si128,
    decrypt: _mm_aesdec_si128 _mm_aesdeclast_si128,
}

vector! {
    __m256i, lanes: 2, splat: _mm256_broadcastsi128_si256, xor: _mm256_xor_si256,
    bits: _mm256_sll_epi64 _mm256_srl_epi64, bytes: _mm256_bslli_epi128 _mm256_bsrli_epi128,
    clmul: _mm256_clmulepi64_epi128,
    encrypt: _mm256_aesenc_epi128 _mm256_aesenclast_epi128,
    decrypt: _mm256_aesdec_epi128 _mm256_aesdeclast_epi128,
}

vector! {
    __m512i, lanes: 4, splat: _mm512_broadcast_i32x4, xor: _mm512_xor_si512,
    bits: _mm512_sll_epi64 _mm512_srl_epi64, bytes: _mm512_bslli_epi128 _mm512_bsrli_epi128,
    clmul: _mm512_clmulepi64_epi128,
    encrypt: _mm512_aesenc_epi128 _mm512_aesenclast_epi128,
    decrypt: _mm512_aesdec_epi128 _mm512_aesdeclast_epi128,
}
