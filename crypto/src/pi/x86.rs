//! The guard CRC of whole sectors, on x86-64 instructions that `crc-fast` does not use.

mod fold;
mod gfni;

use std::arch::x86_64::*;

/// T10-DIF's polynomial, less its `x^16`.
const POLYNOMIAL: u16 = 0x8bb7;
const SECTOR: usize = 512;
type Sector = [u8; SECTOR];

/// Gives the CRC of one or more sectors, if this processor has its instructions.
type Kernel = fn(&[Sector]) -> Option<u16>;

const fn times_x_to(mut value: u16, power: usize) -> u16 {
    let mut done = 0;
    while done < power {
        (value, done) = ((value << 1) ^ ((value >> 15) * POLYNOMIAL), done + 1);
    }
    value
}

/// `x^80` over the polynomial, less its `x^64`.
const RECIPROCAL: u64 = {
    let (mut quotient, mut power) = (0, 16);
    while power < 80 {
        (quotient, power) = (quotient << 1 | (times_x_to(1, power) >> 15) as u64, power + 1);
    }
    quotient
};

/// Computes the CRC, if this processor has the instructions and `bytes` is whole sectors followed
/// by at most one word.
#[inline]
pub(super) fn crc16(bytes: &[u8]) -> Option<u16> {
    with(|sectors| gfni::crc16(sectors).or_else(|| fold::crc16(sectors)), bytes)
}

#[inline(always)]
fn with(kernel: Kernel, bytes: &[u8]) -> Option<u16> {
    let (sectors, rest) = bytes.as_chunks();
    if sectors.is_empty() || !is_x86_feature_detected!("pclmulqdq") {
        return None;
    }
    if rest.is_empty() {
        return kernel(sectors);
    }
    let word = u64::from_be_bytes(rest.try_into().ok()?);
    // SAFETY: the processor has PCLMULQDQ.
    kernel(sectors).map(|crc| unsafe { reduce(u64::from(crc) << 48 ^ word) })
}

/// The remainder of `word·x^16`, by Barrett's method.
#[inline]
#[target_feature(enable = "pclmulqdq")]
fn reduce(word: u64) -> u16 {
    let (word, constants) =
        (_mm_set1_epi64x(word as i64), _mm_set_epi64x(POLYNOMIAL.into(), RECIPROCAL as i64));
    let quotient = _mm_xor_si128(_mm_clmulepi64_si128::<0x00>(word, constants), word);
    _mm_cvtsi128_si32(_mm_clmulepi64_si128::<0x11>(quotient, constants)) as u16
}

#[cfg(test)]
mod tests {
    use crc_fast::{CrcAlgorithm, checksum};

    use super::*;

    #[test]
    fn every_kernel_that_the_processor_has_agrees_with_crc_fast() {
        let kernels: [(Kernel, bool); 2] = [
            (gfni::crc16, is_x86_feature_detected!("gfni") && is_x86_feature_detected!("avx512f")),
            (
                fold::crc16,
                is_x86_feature_detected!("vpclmulqdq") && is_x86_feature_detected!("avx2"),
            ),
        ];
        let mut rng = fastrand::Rng::with_seed(1);
        for (kernel, is_there) in kernels {
            for length in (1..=9).flat_map(|sectors| [sectors * SECTOR, sectors * SECTOR + 8]) {
                let mut bytes = vec![0; length];
                rng.fill(&mut bytes);
                let right = checksum(CrcAlgorithm::Crc16T10Dif, &bytes) as u16;
                assert_eq!(with(kernel, &bytes), is_there.then_some(right), "{length} bytes");
            }
        }
    }
}
