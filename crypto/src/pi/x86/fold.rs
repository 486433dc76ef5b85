//! The guard CRC by carry-less multiplication at 256 bits. Without AVX-512, `crc-fast` stays at 128.
//!
//! Each 16 bytes of a stride have a sum of their own. A step multiplies it by `x` to the stride's
//! length in bits, one half at a time, and adds the next stride's 16 bytes.

use std::arch::x86_64::*;
use std::mem::transmute;

use super::{Sector, reduce, times_x_to};

const REGISTERS: usize = 4;
const STRIDE: usize = REGISTERS * size_of::<__m256i>();

const ADVANCE: [i64; 2] = [times_x_to(1, 8 * STRIDE) as i64, times_x_to(1, 8 * STRIDE + 64) as i64];

/// What moves each word of the sums to the end of the stride, times `x^16`.
static GATHER: [u64; STRIDE / 8] = {
    let (mut all, mut word) = ([0; STRIDE / 8], 0);
    while word < all.len() {
        // Turning 16 bytes around swaps their two words.
        all[word ^ 1] = times_x_to(1, 8 * STRIDE - 64 * (word + 1) + 16) as u64;
        word += 1;
    }
    all
};

#[inline]
pub(super) fn crc16(sectors: &[Sector]) -> Option<u16> {
    let is_there = is_x86_feature_detected!("vpclmulqdq")
        && is_x86_feature_detected!("avx2")
        && is_x86_feature_detected!("pclmulqdq");
    // SAFETY: the processor has what the function enables.
    is_there.then(|| unsafe { run(sectors.as_flattened().as_chunks().0) })
}

#[target_feature(enable = "vpclmulqdq,avx2,pclmulqdq")]
fn run(strides: &[[u8; STRIDE]]) -> u16 {
    let turn = _mm_set_epi8(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15);
    let turn = _mm256_broadcastsi128_si256(turn);
    let load = |stride: &[u8; STRIDE]| {
        // SAFETY: both have 128 bytes, of which any value is valid.
        let registers = unsafe { transmute::<[u8; STRIDE], [__m256i; REGISTERS]>(*stride) };
        registers.map(|register| _mm256_shuffle_epi8(register, turn))
    };
    let advance = _mm256_broadcastsi128_si256(_mm_set_epi64x(ADVANCE[1], ADVANCE[0]));
    let mut sums = load(&strides[0]);
    for stride in &strides[1..] {
        for (sum, input) in sums.iter_mut().zip(load(stride)) {
            *sum = multiply_add(*sum, advance, input);
        }
    }
    // SAFETY: both have 128 bytes, of which any value is valid.
    let gather = unsafe { transmute::<[u64; STRIDE / 8], [__m256i; REGISTERS]>(GATHER) };
    let mut total = _mm256_setzero_si256();
    for (sum, gather) in sums.into_iter().zip(gather) {
        total = multiply_add(sum, gather, total);
    }
    // SAFETY: both have 32 bytes, of which any value is valid.
    let [first, second] = unsafe { transmute::<__m256i, [u128; 2]>(total) };
    // A word times a remainder has 79 bits at most.
    let total = first ^ second;
    reduce((total >> 16) as u64) ^ total as u16
}

#[inline]
#[target_feature(enable = "vpclmulqdq,avx2")]
fn multiply_add(sum: __m256i, by: __m256i, add: __m256i) -> __m256i {
    let low = _mm256_clmulepi64_epi128::<0x00>(sum, by);
    let high = _mm256_clmulepi64_epi128::<0x11>(sum, by);
    _mm256_xor_si256(_mm256_xor_si256(low, add), high)
}
