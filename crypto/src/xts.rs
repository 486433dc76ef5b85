//! AES-256-XTS with ciphertext stealing (IEEE 1619).
//!
//! A [`Kernel`] transforms runs of whole AES blocks. Stealing is built on top of that, once, here.

mod portable;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::sync::Arc;
use std::{fmt, io};

use zeroize::ZeroizeOnDrop;

const BLOCK: usize = 16;
type Block = [u8; BLOCK];

/// A volume's key: the 256-bit data key followed by the 256-bit tweak key.
#[derive(ZeroizeOnDrop)]
pub struct XtsKey(pub(crate) [u8; Self::SIZE]);

impl XtsKey {
    /// The size of a key in bytes.
    pub(crate) const SIZE: usize = 64;

    /// Draws a key from the operating system's random source.
    pub fn generate() -> io::Result<Self> {
        let mut key = Self([0; Self::SIZE]);
        getrandom::fill(&mut key.0)?;
        Ok(key)
    }

    /// Takes a key that was made elsewhere.
    #[must_use]
    pub fn from_bytes(bytes: [u8; Self::SIZE]) -> Self {
        Self(bytes)
    }

    fn data_key(&self) -> &[u8; 32] {
        &self.0.as_chunks().0[0]
    }

    fn tweak_key(&self) -> &[u8; 32] {
        &self.0.as_chunks().0[1]
    }
}

impl fmt::Debug for XtsKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("XtsKey(redacted)")
    }
}

/// An implementation of the cipher that this processor can run. All give the same bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kernel(Isa);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Isa {
    #[cfg(target_arch = "x86_64")]
    X86(x86::Width),
    Portable,
}

impl Kernel {
    /// The kernel that runs everywhere, built on the `aes` crate.
    pub const PORTABLE: Self = Self(Isa::Portable);

    /// Lists the kernels that this processor can run, fastest first.
    #[must_use]
    pub fn available() -> Vec<Self> {
        let mut kernels = Vec::new();
        #[cfg(target_arch = "x86_64")]
        kernels.extend(x86::Width::available().map(|width| Self(Isa::X86(width))));
        kernels.push(Self::PORTABLE);
        kernels
    }

    /// The kernel's name, for logs and benchmarks.
    #[must_use]
    pub fn name(self) -> &'static str {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            Isa::X86(width) => width.name(),
            Isa::Portable => "portable",
        }
    }
}

/// The expanded keys of one volume. Clones share them, and the last to be dropped wipes them.
#[derive(Clone)]
pub struct Xts(Cipher);

// On the heap, so that moving an `Xts` leaves no copy of the round keys behind.
#[derive(Clone)]
enum Cipher {
    #[cfg(target_arch = "x86_64")]
    X86(Arc<x86::Cipher>),
    Portable(Arc<portable::Cipher>),
}

impl Xts {
    /// Expands `key` for the fastest kernel.
    #[must_use]
    pub fn new(key: &XtsKey) -> Self {
        Self::with_kernel(key, Kernel::available()[0])
    }

    /// Expands `key` for `kernel`.
    #[must_use]
    pub fn with_kernel(key: &XtsKey, kernel: Kernel) -> Self {
        Self(match kernel.0 {
            #[cfg(target_arch = "x86_64")]
            Isa::X86(width) => Cipher::X86(x86::Cipher::new(key, width)),
            Isa::Portable => Cipher::Portable(Arc::new(portable::Cipher::new(key))),
        })
    }

    /// The kernel in use.
    fn kernel(&self) -> Kernel {
        match &self.0 {
            #[cfg(target_arch = "x86_64")]
            Cipher::X86(cipher) => Kernel(Isa::X86(cipher.width())),
            Cipher::Portable(_) => Kernel::PORTABLE,
        }
    }

    /// Encrypts one data unit in place. `tweak` is the unit's number.
    ///
    /// # Panics
    ///
    /// If `unit` is shorter than 16 bytes.
    pub fn encrypt(&self, tweak: u128, unit: &mut [u8]) {
        let (blocks, partial) = split(unit);
        let first = self.first_mask(tweak);
        self.transform::<false>(first, blocks);
        if !partial.is_empty() {
            let last = blocks.len() - 1;
            let block = steal(u128::from_le_bytes(blocks[last]), partial);
            blocks[last] = self.transform_one::<false>(advance(first, last + 1), block);
        }
    }

    /// Decrypts one data unit in place. `tweak` is the unit's number.
    ///
    /// # Panics
    ///
    /// If `unit` is shorter than 16 bytes.
    pub fn decrypt(&self, tweak: u128, unit: &mut [u8]) {
        let (blocks, partial) = split(unit);
        let first = self.first_mask(tweak);
        if partial.is_empty() {
            return self.transform::<true>(first, blocks);
        }
        // The last whole block was encrypted under the mask of the position after it. Adding the
        // difference of the two masks on both sides of the cipher lets it stay in its batch.
        let last = blocks.len() - 1;
        let mask = advance(first, last);
        let difference = mask ^ advance(mask, 1);
        xor(&mut blocks[last], difference);
        self.transform::<true>(first, blocks);
        let block = steal(u128::from_le_bytes(blocks[last]) ^ difference, partial);
        blocks[last] = self.transform_one::<true>(mask, block);
    }

    /// The mask of a unit's first block: its number, encrypted under the tweak key.
    fn first_mask(&self, tweak: u128) -> u128 {
        match &self.0 {
            #[cfg(target_arch = "x86_64")]
            Cipher::X86(cipher) => cipher.first_mask(tweak),
            Cipher::Portable(cipher) => cipher.first_mask(tweak),
        }
    }

    fn transform_one<const DECRYPT: bool>(&self, mask: u128, block: u128) -> Block {
        match &self.0 {
            #[cfg(target_arch = "x86_64")]
            Cipher::X86(cipher) => cipher.transform_one::<DECRYPT>(mask, block).to_le_bytes(),
            Cipher::Portable(cipher) => {
                let mut blocks = [block.to_le_bytes()];
                cipher.transform::<DECRYPT>(mask, &mut blocks);
                blocks[0]
            }
        }
    }

    /// Encrypts or decrypts consecutive blocks, the first of them under `mask`.
    fn transform<const DECRYPT: bool>(&self, mask: u128, blocks: &mut [Block]) {
        match &self.0 {
            #[cfg(target_arch = "x86_64")]
            Cipher::X86(cipher) => cipher.transform::<DECRYPT>(mask, blocks),
            Cipher::Portable(cipher) => cipher.transform::<DECRYPT>(mask, blocks),
        }
    }
}

impl fmt::Debug for Xts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Xts({})", self.kernel().name())
    }
}

fn split(unit: &mut [u8]) -> (&mut [Block], &mut [u8]) {
    assert!(unit.len() >= BLOCK, "an XTS data unit has at least {BLOCK} bytes");
    unit.as_chunks_mut()
}

/// Exchanges the first bytes of `block` with `partial`.
#[inline]
fn steal(block: u128, partial: &mut [u8]) -> u128 {
    // Inner PI makes eight the usual length, and that exchange can stay in registers.
    if let Ok(half) = <&mut [u8; 8]>::try_from(&mut *partial) {
        let stolen = std::mem::replace(half, (block as u64).to_le_bytes());
        return block >> 64 << 64 | u128::from(u64::from_le_bytes(stolen));
    }
    let mut bytes = block.to_le_bytes();
    bytes[..partial.len()].swap_with_slice(partial);
    u128::from_le_bytes(bytes)
}

#[inline]
fn xor(block: &mut Block, mask: u128) {
    *block = (u128::from_le_bytes(*block) ^ mask).to_le_bytes();
}

/// The mask `blocks` positions on: `mask` times x^blocks, modulo x^128 + x^7 + x^2 + x + 1.
#[inline]
fn advance(mut mask: u128, mut blocks: usize) -> u128 {
    while blocks > 0 {
        // Up to 120 bits can be folded back without overflowing again.
        let step = blocks.min(120);
        let out = mask >> (128 - step);
        mask = mask << step ^ out << 7 ^ out << 2 ^ out << 1 ^ out;
        blocks -= step;
    }
    mask
}
