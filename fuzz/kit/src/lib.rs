//! What the fuzzing harnesses are made of.
//!
//! A harness lies beside its parser, in a `fuzz.rs` that only tests and the fuzzer compile. It
//! reads its choices from an [`Input`], and writes the same choices to a [`Seed`].

use std::borrow::Cow;
use std::ops::Range;
use std::panic::catch_unwind;

use fastrand::Rng;
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// How many mutations of its seeds a harness meets in an ordinary test.
const MUTATIONS: usize = 200;

/// One way into the code.
#[derive(Clone, Copy)]
pub struct Harness {
    /// What it parses.
    pub name: &'static str,
    /// Inputs that the code accepts.
    pub seeds: fn() -> Vec<Seed>,
    /// Panics if the code is at fault. Returns whether the code accepted the input.
    pub run: fn(Input<'_>) -> bool,
}

/// Checks that each harness still accepts its seeds, and runs it on some mutations of them.
pub fn rehearse(harnesses: &[(&str, Harness)]) {
    let failed = harnesses.iter().filter(|(_, it)| catch_unwind(|| it.rehearse()).is_err());
    assert_eq!(failed.map(|(_, harness)| harness.name).collect::<Vec<_>>(), [""; 0]);
}

impl Harness {
    fn rehearse(&self) {
        let (seeds, mut random) = ((self.seeds)(), Rng::with_seed(1));
        for (number, seed) in seeds.iter().enumerate() {
            assert!((self.run)(Input(&seed.0)), "{}: seed {number} is refused", self.name);
        }
        for seed in seeds.iter().cycle().take(MUTATIONS) {
            let bytes = mutate(seed.0.clone(), &mut random);
            let ran = catch_unwind(|| (self.run)(Input(&bytes)));
            assert!(ran.is_ok(), "{} fails on b\"{}\"", self.name, bytes.escape_ascii());
        }
    }
}

fn mutate(mut bytes: Vec<u8>, random: &mut Rng) -> Vec<u8> {
    for _ in 0..random.usize(1..5) {
        let Some(at) = random.choice(0..bytes.len()) else { break };
        let end = bytes.len().min(at + random.usize(1..9));
        match random.u8(..8) {
            0 => drop(bytes.drain(at..end)),
            1 => bytes[at..end].fill(0xff),
            2 => bytes[at..end].fill(0),
            3 | 4 => bytes[at] = random.u8(..),
            _ => bytes[at] ^= 1 << random.u8(..8),
        }
    }
    bytes
}

/// The fuzzer's bytes. Past their end come zeros.
pub struct Input<'a>(pub &'a [u8]);

impl<'a> Input<'a> {
    fn take(&mut self, most: usize) -> &'a [u8] {
        self.0.split_off(..most.min(self.0.len())).unwrap_or_default()
    }

    /// The next value.
    pub fn get<T: FromBytes + IntoBytes>(&mut self) -> T {
        let (mut value, bytes) = (T::new_zeroed(), self.take(size_of::<T>()));
        value.as_mut_bytes()[..bytes.len()].copy_from_slice(bytes);
        value
    }

    /// The next byte.
    pub fn byte(&mut self) -> u8 {
        self.get()
    }

    /// The next byte, unless there is none.
    pub fn step(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    /// The next run of bytes, which follows its length.
    pub fn bytes(&mut self) -> &'a [u8] {
        let length: u16 = self.get();
        self.take(length.into())
    }

    /// A message that is mostly zeros: its length, and then patches. Mutations of this form
    /// mostly fall on fields that count.
    pub fn sparse(&mut self) -> Vec<u8> {
        let mut bytes = vec![0; self.get::<u16>().into()];
        self.patch(&mut bytes);
        bytes
    }

    /// Changes some runs of `bytes`, by exclusive or.
    pub fn patch(&mut self, bytes: &mut [u8]) {
        for _ in 0..self.byte() {
            let place = bytes.iter_mut().skip(self.get::<u16>().into());
            place.zip(self.bytes()).for_each(|(byte, change)| *byte ^= change);
        }
    }

    /// All the rest, as text.
    pub fn text(self) -> Cow<'a, str> {
        String::from_utf8_lossy(self.0)
    }
}

/// Bytes for an [`Input`].
#[derive(Clone, Default)]
pub struct Seed(pub Vec<u8>);

impl Seed {
    /// Starts with `bytes` as they are.
    pub fn of(bytes: impl AsRef<[u8]>) -> Self {
        Self(bytes.as_ref().to_vec())
    }

    /// Adds what [`Input::get`] reads.
    #[must_use]
    pub fn put(mut self, value: impl IntoBytes + Immutable) -> Self {
        self.0.extend(value.as_bytes());
        self
    }

    /// Adds what [`Input::byte`] or [`Input::step`] reads.
    #[must_use]
    pub fn byte(self, byte: u8) -> Self {
        self.put(byte)
    }

    /// Adds what [`Input::bytes`] reads.
    #[must_use]
    pub fn bytes(self, bytes: &[u8]) -> Self {
        let mut seed = self.put(u16::try_from(bytes.len()).expect("a run is under 64 KiB"));
        seed.0.extend(bytes);
        seed
    }

    /// Adds what [`Input::sparse`] reads.
    #[must_use]
    pub fn sparse(self, bytes: &[u8]) -> Self {
        let mut runs: Vec<Range<usize>> = Vec::new();
        for at in (0..bytes.len()).filter(|&at| bytes[at] != 0) {
            match runs.last_mut().filter(|run| at < run.end + 16) {
                Some(run) => run.end = at + 1,
                None => runs.push(at..at + 1),
            }
        }
        let seed = self.put(bytes.len() as u16).byte(runs.len().try_into().expect("it is sparse"));
        runs.into_iter().fold(seed, |seed, run| seed.put(run.start as u16).bytes(&bytes[run]))
    }
}
