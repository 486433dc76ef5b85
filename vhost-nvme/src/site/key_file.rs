//! Files of secrets. The user's key is one: random bytes, or a line of text.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use zeroize::Zeroizing;

use crate::text;

const MAX_LENGTH: usize = 64 * 1024;
/// Anything shorter is a passphrase that could be guessed.
const STRONG_LENGTH: usize = 16;

pub type Secret = Zeroizing<Vec<u8>>;

/// Reads a file of secrets, and decodes it if it is text.
pub fn read_text(path: &Path) -> Result<Secret> {
    // With room to spare the buffer never moves, and so leaves no copy behind.
    let mut bytes = Zeroizing::new(Vec::with_capacity(2 * MAX_LENGTH));
    File::open(path)?.take(MAX_LENGTH as u64 + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() <= MAX_LENGTH, "it is over 64 KiB");
    Ok(decode(&bytes))
}

pub fn read(path: &Path) -> Result<Secret> {
    let secret = read_text(path)
        .with_context(|| format!("cannot read the key file {path:?}; name it with --key-file"))?;
    let cure = "`openssl rand -hex 32` makes a good one";
    ensure!(!secret.is_empty(), "the key file {path:?} is empty; {cure}");
    if secret.len() < STRONG_LENGTH {
        tracing::warn!("the key in {path:?} is short enough to be guessed; {cure}");
    }
    Ok(secret)
}

/// The secret in a file. Text gives the same one however an editor saved it: the encoding, a
/// byte-order mark, the kind of line end and surrounding space do not count.
fn decode(bytes: &[u8]) -> Secret {
    Zeroizing::new(text::decode(bytes).map_or_else(|| bytes.to_vec(), |text| text.trim().into()))
}

/// A new secret: 256 random bits, in hexadecimal.
pub(super) fn generate() -> Result<Secret> {
    let mut bits = Zeroizing::new([0; 32]);
    getrandom::fill(&mut *bits).map_err(std::io::Error::other)?;
    Ok(Zeroizing::new(hex::encode(&bits).into_bytes()))
}

/// Makes a key file that is whole and durable, or absent.
pub(super) fn create(path: &Path) -> Result<()> {
    let (secret, draft) = (generate()?, path.with_extension("new"));
    let write = || {
        let mut file = File::create(&draft)?;
        file.write_all(&secret)?;
        file.write_all(b"\n")?;
        file.sync_all()?;
        fs::rename(&draft, path)?;
        File::open(path.with_file_name("."))?.sync_all()
    };
    write().with_context(|| format!("cannot write the key file {path:?}"))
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

    #[test]
    fn empty_and_endless_files_are_refused() {
        for (path, cause) in [("/dev/null", "is empty"), ("/dev/zero", "over 64 KiB")] {
            assert!(format!("{:#}", read(Path::new(path)).unwrap_err()).contains(cause));
        }
    }
}
