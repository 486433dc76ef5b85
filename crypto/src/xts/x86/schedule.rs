//! The AES-256 key schedule (FIPS 197 sections 5.2 and 5.3.5), with no table look-ups.

use std::arch::x86_64::*;

use zeroize::ZeroizeOnDrop;

use super::vector::Vector;

pub(super) const ROUNDS: usize = 14;

#[derive(ZeroizeOnDrop)]
pub(super) struct RoundKeys([__m128i; ROUNDS + 1]);

impl RoundKeys {
    pub(super) fn empty() -> Self {
        // SAFETY: every x86-64 processor has SSE2.
        Self([unsafe { _mm_setzero_si128() }; ROUNDS + 1])
    }

    #[inline(always)]
    pub(super) fn get(&self, round: usize) -> __m128i {
        self.0[round]
    }

    /// Fills in the keys that encrypt under `key`.
    #[target_feature(enable = "aes")]
    pub(super) fn expand(&mut self, key: &[u8; 32]) {
        let (halves, _) = key.as_chunks();
        // SAFETY: a load needs only SSE2.
        self.0[..2].copy_from_slice(&unsafe { [0, 1].map(|at| __m128i::load(&halves[at..])) });
        for round in 2..=ROUNDS {
            // Word 2 is the previous word substituted; word 3 is that, rotated.
            let assist = _mm_aeskeygenassist_si128::<0>(self.0[round - 1]);
            let seed = if round % 2 == 0 {
                let constant = _mm_set1_epi32(1 << (round / 2 - 1));
                _mm_xor_si128(_mm_shuffle_epi32::<0xff>(assist), constant)
            } else {
                _mm_shuffle_epi32::<0xaa>(assist)
            };
            // Each word is the seed plus the words up to its own place, two keys back.
            let mut sums = self.0[round - 2];
            sums = _mm_xor_si128(sums, _mm_bslli_si128::<4>(sums));
            sums = _mm_xor_si128(sums, _mm_bslli_si128::<8>(sums));
            self.0[round] = _mm_xor_si128(sums, seed);
        }
    }

    /// Fills in the keys that undo `forward`.
    #[target_feature(enable = "aes")]
    pub(super) fn invert(&mut self, forward: &Self) {
        for (round, key) in forward.0.iter().rev().enumerate() {
            let outer = round == 0 || round == ROUNDS;
            self.0[round] = if outer { *key } else { _mm_aesimc_si128(*key) };
        }
    }
}
