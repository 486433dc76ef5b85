//! Sizes as people write them. Every unit is binary.

use std::fmt;
use std::str::FromStr;

const UNITS: [&str; 6] = ["", "K", "M", "G", "T", "P"];

/// A number of bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size(pub u64);

impl FromStr for Size {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const HOW: &str = "write a number and a unit, such as 512M, 8G or 1.5TiB";
        const TOO_LARGE: &str = "it is too large";
        let text = text.trim().to_ascii_uppercase();
        let unit = text.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
        let number = &text[..text.len() - unit.len()];
        let power = UNITS.iter().position(|name| match unit.trim_start().strip_prefix(name) {
            Some("" | "B") => true,
            Some("I" | "IB") => !name.is_empty(),
            _ => false,
        });
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        if whole.is_empty() || fraction.contains('.') {
            return Err(HOW);
        }
        let unit = 1 << (10 * power.ok_or(HOW)?);
        let digits: u128 = format!("{whole}{fraction}").parse().map_err(|_| TOO_LARGE)?;
        let scaled = digits.checked_mul(unit).ok_or(TOO_LARGE)?;
        let scale = 10u128.checked_pow(fraction.len() as u32).ok_or(HOW)?;
        if !scaled.is_multiple_of(scale) {
            return Err("it is not a whole number of bytes; use a smaller unit");
        }
        (scaled / scale).try_into().map(Self).map_err(|_| TOO_LARGE)
    }
}

impl fmt::Display for Size {
    /// Writes the size exactly, in the largest unit that allows that.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = if self.0 == 0 { 0 } else { (self.0.trailing_zeros() / 10).min(5) };
        f.pad(&format!("{}{}", self.0 >> (10 * power), UNITS[power as usize]))
    }
}

/// Formats a number of bytes to three or four figures, for a display that keeps changing.
pub fn rounded(bytes: f64) -> String {
    let power = (bytes.max(1.0).log2() as usize / 10).min(UNITS.len() - 1);
    let value = bytes / 1024f64.powi(power as i32);
    format!("{value:.*}{}", usize::from(power > 0 && value < 100.0), UNITS[power])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_is_binary() {
        for text in ["8G", "8GiB", "8g", "8GB", "8Gi", " 8 gib ", "8192M", "8589934592", "8.0G"] {
            assert_eq!(text.parse(), Ok(Size(8 << 30)), "{text}");
        }
        assert_eq!("1.5T".parse(), Ok(Size(3 << 39)));
    }

    #[test]
    fn anything_else_is_refused() {
        let huge = "9".repeat(50);
        for text in ["", "G", "-1G", "8X", "8iB", "1,5G", "1.2.3G", ".5G", "0.1K", "16384P", &huge]
        {
            assert!(text.parse::<Size>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_printed_size_reads_back_the_same() {
        assert_eq!(Size(1536 << 20).to_string(), "1536M");
        for bytes in [0, 1, 512, 4096, 3 << 39, 1 << 62, u64::MAX] {
            assert_eq!(Size(bytes).to_string().parse(), Ok(Size(bytes)));
        }
    }
}
