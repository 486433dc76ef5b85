//! Prefetches, and copies that bypass the processor's cache. A copy that does not first fetch what
//! it overwrites takes half the time, and leaves the cache to the blocks that are in flight.

#[cfg(target_arch = "x86_64")]
use std::{arch::x86_64::*, mem::transmute};

pub(super) const LINE: usize = 64;

/// Starts to bring `value` into the cache, where the processor can be asked to.
pub(super) fn prefetch<T>(_value: &T) {
    // SAFETY: every x86-64 has SSE, and the instruction changes nothing.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        _mm_prefetch::<_MM_HINT_T0>(std::ptr::from_ref(_value).cast());
    }
}

/// A guard whose drop waits for this thread's copies to reach memory. That is slow, so many copies
/// should share one.
pub(super) struct Fence;

impl Drop for Fence {
    fn drop(&mut self) {
        // SAFETY: every x86-64 has SSE.
        #[cfg(target_arch = "x86_64")]
        unsafe {
            _mm_sfence();
        }
    }
}

/// Copies `block` to the start of `room`, which is whole aligned lines.
///
/// # Safety
///
/// This thread drops a [`Fence`] before anything else uses `room`.
#[cfg(target_arch = "x86_64")]
pub(super) unsafe fn copy_past_cache(block: &[u8], room: &mut [u8]) {
    assert!(room.as_ptr().cast::<__m512i>().is_aligned());
    let ((lines, rest), room) = (block.as_chunks::<LINE>(), room.as_chunks_mut::<LINE>().0);
    // A line that is written in part would have to be fetched.
    let mut last = [0; LINE];
    last[..rest.len()].copy_from_slice(rest);
    let (whole, after) = room.split_at_mut(lines.len());
    // SAFETY: `room` is aligned, the caller fences, and AVX-512 is used only where it is present.
    unsafe {
        match is_x86_feature_detected!("avx512f") {
            true => copy_lines_512(lines, whole),
            false => copy_lines_128(lines, whole),
        }
        copy_lines_128(&[last], after);
    }
}

/// # Safety
///
/// As for [`copy_past_cache`], and `room` is aligned to a line.
#[cfg(target_arch = "x86_64")]
unsafe fn copy_lines_128(lines: &[[u8; LINE]], room: &mut [[u8; LINE]]) {
    for (place, line) in room.iter_mut().zip(lines) {
        for (place, piece) in place.as_chunks_mut::<16>().0.iter_mut().zip(line.as_chunks().0) {
            // SAFETY: every x86-64 has SSE2, any 16 bytes are a register, and the caller vouches
            // for the rest.
            unsafe {
                _mm_stream_si128(place.as_mut_ptr().cast(), transmute::<[u8; 16], __m128i>(*piece));
            }
        }
    }
}

/// # Safety
///
/// As for [`copy_past_cache`], and `room` is aligned to a line.
#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx512f")]
unsafe fn copy_lines_512(lines: &[[u8; LINE]], room: &mut [[u8; LINE]]) {
    for (place, line) in room.iter_mut().zip(lines) {
        // SAFETY: any 64 bytes are a register, and the caller vouches for the rest.
        unsafe {
            _mm512_stream_si512(place.as_mut_ptr().cast(), transmute::<[u8; LINE], __m512i>(*line));
        }
    }
}

/// # Safety
///
/// There is no requirement here. The function is unsafe only to match the one for x86-64.
#[cfg(not(target_arch = "x86_64"))]
pub(super) unsafe fn copy_past_cache(block: &[u8], room: &mut [u8]) {
    room[..block.len()].copy_from_slice(block);
}
