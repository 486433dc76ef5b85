//! Files that hold a secret, such as a key.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Result, ensure};
use zeroize::Zeroizing;

use crate::text;

const MAX_LENGTH: usize = 64 * 1024;

/// Bytes that are wiped when they are dropped.
pub type Secret = Zeroizing<Vec<u8>>;

/// Reads a file of secrets, and decodes it if it is text.
pub fn read_text(path: &Path) -> Result<Secret> {
    // With room to spare the buffer never moves, and so leaves no copy behind.
    let mut bytes = Zeroizing::new(Vec::with_capacity(2 * MAX_LENGTH));
    File::open(path)?.take(MAX_LENGTH as u64 + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() <= MAX_LENGTH, "it is over 64 KiB");
    Ok(decode(&bytes))
}

/// The secret in a file. Text gives the same one however an editor saved it: the encoding, a
/// byte-order mark, the kind of line end and surrounding space do not count.
fn decode(bytes: &[u8]) -> Secret {
    Zeroizing::new(text::decode(bytes).map_or_else(|| bytes.to_vec(), |text| text.trim().into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_the_same_secret_however_it_was_saved() {
        let utf16 = |bytes: fn(u16) -> [u8; 2]| -> Vec<u8> {
            "\u{feff}pâss\r\nword\r\n".encode_utf16().flat_map(bytes).collect()
        };
        for saved in [
            "pâss\nword".into(),
            "pâss\rword\r".into(),
            "pâss\nword\n".into(),
            "\u{feff} pâss\r\nword \r\n\r\n".into(),
            utf16(u16::to_le_bytes),
            utf16(u16::to_be_bytes),
        ] {
            assert_eq!(*decode(&saved), "pâss\nword".as_bytes());
        }
    }

    #[test]
    fn binary_is_taken_as_it_is() {
        for bytes in [&b" \x80\r\n"[..], b"\xff\xfeodd", b"\xff\xfe\x00\xd8"] {
            assert_eq!(*decode(bytes), bytes);
        }
    }
}
