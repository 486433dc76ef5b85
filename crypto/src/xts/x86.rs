//! Kernels on the AES instructions of x86-64: one algorithm at three register widths.

mod schedule;
mod vector;

use std::arch::x86_64::{__m128i, __m256i, __m512i, _MM_HINT_T0, _mm_prefetch};
use std::sync::Arc;

use self::schedule::{ROUNDS, RoundKeys};
use self::vector::{Vector, from_register, to_register};
use super::{Block, XtsKey, advance};

/// Registers in flight. Eight hide the latency of a round, and at 512 bits they hold one sector.
const BATCH: usize = 8;
/// How many bytes ahead to prefetch, which is the caller's next unit. The cipher would otherwise
/// leave the memory bus idle.
const AHEAD: usize = 4096;

/// A register width whose instructions this processor has. Only `available` makes one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Width(Bits);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Bits {
    B128,
    B256,
    B512,
}

impl Width {
    /// The widths that this processor has, widest first.
    pub(super) fn available() -> impl Iterator<Item = Self> {
        let b128 = is_x86_feature_detected!("aes") && is_x86_feature_detected!("pclmulqdq");
        let b256 = b128
            && is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("vaes")
            && is_x86_feature_detected!("vpclmulqdq");
        let b512 =
            b256 && is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512bw");
        [(b512, Bits::B512), (b256, Bits::B256), (b128, Bits::B128)]
            .into_iter()
            .filter_map(|(present, bits)| present.then_some(Self(bits)))
    }

    pub(super) fn name(self) -> &'static str {
        match self.0 {
            Bits::B128 => "aes-ni",
            Bits::B256 => "vaes-avx2",
            Bits::B512 => "vaes-avx512",
        }
    }
}

pub(super) struct Cipher {
    encrypt: RoundKeys,
    decrypt: RoundKeys,
    tweak: RoundKeys,
    width: Width,
}

impl Cipher {
    pub(super) fn new(key: &XtsKey, width: Width) -> Arc<Self> {
        let empty = RoundKeys::empty;
        let mut cipher =
            Arc::new(Self { encrypt: empty(), decrypt: empty(), tweak: empty(), width });
        let new = Arc::get_mut(&mut cipher).expect("it has no clone yet");
        // SAFETY: every `Width` implies AES-NI.
        unsafe {
            new.encrypt.expand(key.data_key());
            new.decrypt.invert(&new.encrypt);
            new.tweak.expand(key.tweak_key());
        }
        cipher
    }

    pub(super) fn width(&self) -> Width {
        self.width
    }

    #[inline]
    pub(super) fn first_mask(&self, tweak: u128) -> u128 {
        // SAFETY: every `Width` implies AES-NI and PCLMULQDQ.
        unsafe { single::<false>(&self.tweak, 0, tweak) }
    }

    #[inline]
    pub(super) fn transform_one<const DECRYPT: bool>(&self, mask: u128, block: u128) -> u128 {
        let keys = if DECRYPT { &self.decrypt } else { &self.encrypt };
        // SAFETY: every `Width` implies AES-NI and PCLMULQDQ.
        unsafe { single::<DECRYPT>(keys, mask, block) }
    }

    #[inline]
    pub(super) fn transform<const DECRYPT: bool>(&self, mask: u128, blocks: &mut [Block]) {
        let keys = if DECRYPT { &self.decrypt } else { &self.encrypt };
        // SAFETY: a `Width` exists only if the processor has its instructions and all narrower ones.
        unsafe {
            match self.width.0 {
                Bits::B128 => run_128::<DECRYPT>(keys, mask, blocks),
                Bits::B256 => run_256::<DECRYPT>(keys, mask, blocks),
                Bits::B512 => run_512::<DECRYPT>(keys, mask, blocks),
            }
        }
    }
}

/// Transforms one block. It is passed by value, because loading it just after storing its halves
/// would stall.
#[target_feature(enable = "aes,pclmulqdq")]
fn single<const DECRYPT: bool>(keys: &RoundKeys, mask: u128, block: u128) -> u128 {
    // SAFETY: this function enables what `__m128i` needs.
    let [block] =
        unsafe { cipher::<_, 1, DECRYPT>(keys, [to_register(mask)], [to_register(block)]) };
    from_register(block)
}

#[target_feature(enable = "aes,pclmulqdq")]
fn run_128<const DECRYPT: bool>(keys: &RoundKeys, mask: u128, blocks: &mut [Block]) {
    // SAFETY: this function enables what `__m128i` needs.
    unsafe { run::<__m128i, DECRYPT>(keys, mask, blocks) }
}

#[target_feature(enable = "aes,pclmulqdq,avx2,vaes,vpclmulqdq")]
fn run_256<const DECRYPT: bool>(keys: &RoundKeys, mask: u128, blocks: &mut [Block]) {
    // SAFETY: this function enables what `__m256i` needs.
    unsafe { run::<__m256i, DECRYPT>(keys, mask, blocks) }
}

#[target_feature(enable = "aes,pclmulqdq,avx512f,avx512bw,vaes,vpclmulqdq")]
fn run_512<const DECRYPT: bool>(keys: &RoundKeys, mask: u128, blocks: &mut [Block]) {
    // SAFETY: this function enables what `__m512i` needs.
    unsafe { run::<__m512i, DECRYPT>(keys, mask, blocks) }
}

/// Transforms any number of blocks: in batches, then by the register, then one by one.
///
/// # Safety
///
/// The processor has the instructions of `V` and of `__m128i`.
#[inline(always)]
unsafe fn run<V: Vector, const DECRYPT: bool>(keys: &RoundKeys, mask: u128, blocks: &mut [Block]) {
    let whole = blocks.len() - blocks.len() % V::LANES;
    let (blocks, odd) = blocks.split_at_mut(whole);
    // SAFETY: the caller vouches for the instructions.
    unsafe {
        let mut masks = [V::masks(mask); BATCH];
        for index in 1..BATCH {
            masks[index] = masks[0].advance(index * V::LANES);
        }
        let mut batches = blocks.chunks_exact_mut(BATCH * V::LANES);
        for batch in &mut batches {
            for line in (0..size_of::<[V; BATCH]>()).step_by(64) {
                _mm_prefetch::<_MM_HINT_T0>(batch.as_ptr().wrapping_byte_add(AHEAD + line).cast());
            }
            registers::<V, BATCH, DECRYPT>(keys, masks, batch);
            // Written out, because as a loop the compiler keeps the masks in memory.
            let [a, b, c, d, e, f, g, h] = masks;
            masks = [
                a.advance_batch(),
                b.advance_batch(),
                c.advance_batch(),
                d.advance_batch(),
                e.advance_batch(),
                f.advance_batch(),
                g.advance_batch(),
                h.advance_batch(),
            ];
        }
        let mut next = masks[0];
        for register in batches.into_remainder().chunks_exact_mut(V::LANES) {
            registers::<V, 1, DECRYPT>(keys, [next], register);
            next = next.advance(V::LANES);
        }
        for (index, block) in odd.iter_mut().enumerate() {
            let mask = advance(mask, whole + index);
            *block = single::<DECRYPT>(keys, mask, u128::from_le_bytes(*block)).to_le_bytes();
        }
    }
}

/// Transforms `N` registers of blocks in place.
///
/// # Safety
///
/// The processor has the instructions of `V`.
#[inline(always)]
unsafe fn registers<V: Vector, const N: usize, const DECRYPT: bool>(
    keys: &RoundKeys,
    masks: [V; N],
    blocks: &mut [Block],
) {
    let blocks = &mut blocks[..N * V::LANES];
    let mut state = masks;
    // SAFETY: the caller vouches for the instructions.
    unsafe {
        for (state, blocks) in state.iter_mut().zip(blocks.chunks_exact(V::LANES)) {
            *state = V::load(blocks);
        }
        state = cipher::<V, N, DECRYPT>(keys, masks, state);
        for (state, blocks) in state.iter().zip(blocks.chunks_exact_mut(V::LANES)) {
            state.store(blocks);
        }
    }
}

/// Masks, enciphers and masks again `N` registers side by side.
///
/// # Safety
///
/// The processor has the instructions of `V`.
#[inline(always)]
unsafe fn cipher<V: Vector, const N: usize, const DECRYPT: bool>(
    keys: &RoundKeys,
    masks: [V; N],
    mut state: [V; N],
) -> [V; N] {
    // SAFETY: the caller vouches for the instructions.
    unsafe {
        let first = V::splat(keys.get(0));
        for (state, mask) in state.iter_mut().zip(&masks) {
            *state = state.xor(first).xor(*mask);
        }
        for round in 1..ROUNDS {
            let key = V::splat(keys.get(round));
            for state in &mut state {
                *state = state.round::<DECRYPT>(key);
            }
        }
        // The last round ends by adding its key, so the mask is added to that key beforehand.
        let last = V::splat(keys.get(ROUNDS));
        for (state, mask) in state.iter_mut().zip(&masks) {
            *state = state.last_round::<DECRYPT>(last.xor(*mask));
        }
    }
    state
}
