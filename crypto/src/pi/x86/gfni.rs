//! The guard CRC on GFNI and AVX-512. Carry-less multiplication, which `crc-fast` folds with, is
//! made for CRCs of up to 64 bits, and one of 16 bits needs only 8-by-8 bit matrices.
//!
//! Each of 256 lanes has a remainder of its own, held as two bytes `a` and `b` that stand for
//! `a·x^2048 + b`. Those are also the weights of the lane's bytes in a sector's two halves. So a step
//! multiplies the remainder by `x^4096`, which is four matrices, and adds the next sector as it is.
//! Not every remainder has such a form if the halves are one or two registers long.

use std::arch::x86_64::*;
use std::mem::transmute;

use super::{SECTOR, Sector, reduce, times_x_to};

/// The registers in half a sector.
const HALF: usize = 4;

/// A remainder as `a·x^2048 + b`, with `a` in the high byte.
const fn in_lane_form(value: u16) -> u16 {
    let (weight, mut a, mut product) = (times_x_to(1, 2048), 0u16, 0);
    // Counting in Gray code changes the product by one term at a time.
    while value ^ product > 0xff {
        a += 1;
        product ^= times_x_to(weight, a.trailing_zeros() as usize);
    }
    (a ^ a >> 1) << 8 | (value ^ product)
}

/// The matrices that multiply a byte by `x^power`, and give the product's high and low byte.
const fn matrices(power: usize, lane_form: bool) -> [u64; 2] {
    let (mut both, mut index) = ([0; 2], 0);
    let mut product = times_x_to(1, power);
    while index < 8 {
        let (column, mut bit) = (if lane_form { in_lane_form(product) } else { product }, 0);
        while bit < 16 {
            // The instruction takes the row of output bit 0 from the highest byte.
            both[1 - bit / 8] |= ((column >> bit & 1) as u64) << (8 * (7 - bit % 8) + index);
            bit += 1;
        }
        (product, index) = (times_x_to(product, 1), index + 1);
    }
    both
}

/// For `a` and for `b`.
const ADVANCE: [[u64; 2]; 2] = [matrices(6144, true), matrices(4096, true)];

/// The same, for each eight lanes: to plain remainders, at the place of the last eight, times `x^16`.
static GATHER: [[[[u64; 8]; 2]; 2]; HALF] = {
    let (mut all, mut word) = ([[[[0; 8]; 2]; 2]; HALF], 0);
    while word < SECTOR / 8 {
        let [high, low] = matrices(8 * SECTOR - 64 * (word + 1) + 16, false);
        let pair = &mut all[word / 8 % HALF][word / 8 / HALF];
        (pair[0][word % 8], pair[1][word % 8], word) = (high, low, word + 1);
    }
    all
};

#[inline]
pub(super) fn crc16(sectors: &[Sector]) -> Option<u16> {
    let is_there = is_x86_feature_detected!("gfni")
        && is_x86_feature_detected!("avx512f")
        && is_x86_feature_detected!("pclmulqdq");
    // SAFETY: the processor has what the function enables.
    is_there.then(|| unsafe { run(sectors) })
}

#[target_feature(enable = "gfni,avx512f,pclmulqdq")]
fn run(sectors: &[Sector]) -> u16 {
    let load = |sector: &Sector| {
        // SAFETY: both have 512 bytes, of which any value is valid.
        let [a, b] = unsafe { transmute::<Sector, [[__m512i; HALF]; 2]>(*sector) };
        [[a[0], b[0]], [a[1], b[1]], [a[2], b[2]], [a[3], b[3]]]
    };
    let splat =
        |[high, low]: [u64; 2]| [_mm512_set1_epi64(high as i64), _mm512_set1_epi64(low as i64)];
    let advance = [splat(ADVANCE[0]), splat(ADVANCE[1])];
    let mut lanes = load(&sectors[0]);
    for sector in &sectors[1..] {
        for (lanes, input) in lanes.iter_mut().zip(load(sector)) {
            *lanes = multiply_add(*lanes, advance, input);
        }
    }
    let mut total = [_mm512_setzero_si512(); 2];
    for (lanes, gather) in lanes.into_iter().zip(&GATHER) {
        // SAFETY: both have 256 bytes, of which any value is valid.
        let gather = unsafe { transmute::<[[[u64; 8]; 2]; 2], [[__m512i; 2]; 2]>(*gather) };
        total = multiply_add(lanes, gather, total);
    }
    let [high, low] = total;
    let (high, low) = (sum(high).swap_bytes(), sum(low).swap_bytes());
    reduce(high >> 8 ^ low >> 16) ^ (high << 8 ^ low) as u16
}

#[inline]
#[target_feature(enable = "gfni,avx512f")]
fn multiply_add([a, b]: [__m512i; 2], by: [[__m512i; 2]; 2], add: [__m512i; 2]) -> [__m512i; 2] {
    const XOR_OF_THREE: i32 = 0x96;
    let half = |half: usize| {
        let of_a = _mm512_gf2p8affine_epi64_epi8::<0>(a, by[0][half]);
        let of_b = _mm512_gf2p8affine_epi64_epi8::<0>(b, by[1][half]);
        _mm512_ternarylogic_epi64::<XOR_OF_THREE>(of_a, of_b, add[half])
    };
    [half(0), half(1)]
}

#[inline]
#[target_feature(enable = "avx512f")]
fn sum(words: __m512i) -> u64 {
    let four =
        _mm256_xor_si256(_mm512_castsi512_si256(words), _mm512_extracti64x4_epi64::<1>(words));
    let two = _mm_xor_si128(_mm256_castsi256_si128(four), _mm256_extracti128_si256::<1>(four));
    (_mm_cvtsi128_si64(two) ^ _mm_extract_epi64::<1>(two)) as u64
}
