//! Sizes as they are written on the command line and in tables.

use std::fmt;
use std::str::FromStr;

use crate::workload::BLOCK;

/// A whole number of MiB, and at least one.
#[derive(Clone, Copy)]
pub struct Size {
    mib: u64,
}

impl Size {
    pub const fn from_mib(mib: u64) -> Self {
        Self { mib }
    }

    pub fn mib(self) -> u64 {
        self.mib
    }

    pub fn bytes(self) -> u64 {
        self.mib << 20
    }

    pub fn blocks(self) -> u64 {
        self.bytes() / BLOCK as u64
    }
}

impl FromStr for Size {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        for (suffix, mib) in [('M', 1), ('G', 1 << 10), ('T', 1 << 20)] {
            if let Some(Ok(number @ 1..)) = text.strip_suffix(suffix).map(str::parse::<u16>) {
                return Ok(Self { mib: u64::from(number) * mib });
            }
        }
        Err("give a number from 1 to 65535 and then M, G or T, such as 512M")
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.mib.trailing_zeros() {
            20.. => write!(f, "{} TiB", self.mib >> 20),
            10.. => write!(f, "{} GiB", self.mib >> 10),
            _ => write!(f, "{} MiB", self.mib),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_needs_a_unit_and_is_shown_in_the_largest_that_divides_it() {
        for (text, shown) in [("1536M", "1536 MiB"), ("2048M", "2 GiB"), ("1T", "1 TiB")] {
            assert_eq!(text.parse::<Size>().unwrap().to_string(), shown);
        }
        for text in ["", "G", "0G", "4096", "4K", "1.5G"] {
            assert!(text.parse::<Size>().is_err(), "{text}");
        }
    }
}
