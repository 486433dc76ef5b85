//! Text from users' files, and text for their shells.

use zeroize::Zeroizing;

/// Decodes a file that an editor saved as UTF-8 or UTF-16, and gives it Unix line ends. It returns
/// `None` if the bytes are not text. The result is wiped when dropped, since it may be a secret.
pub fn decode(bytes: &[u8]) -> Option<Zeroizing<String>> {
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let (units, []) = rest.as_chunks() else { return None };
        char::decode_utf16(units.iter().copied().map(unit)).collect::<Result<String, _>>().ok()
    };
    // Without a byte-order mark, only ASCII can be told from random bytes.
    let is_ascii_at = |index: usize| {
        let is_plain = |byte: u8| byte.is_ascii_graphic() || byte.is_ascii_whitespace();
        bytes.chunks(2).all(|it| it.len() == 2 && is_plain(it[index]) && it[1 - index] == 0)
    };
    let text = Zeroizing::new(match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        _ if is_ascii_at(0) => utf16(bytes, u16::from_le_bytes),
        _ if is_ascii_at(1) => utf16(bytes, u16::from_be_bytes),
        _ => str::from_utf8(bytes).ok().map(str::to_owned),
    }?);
    let unix = Zeroizing::new(text.trim_start_matches('\u{feff}').replace("\r\n", "\n"));
    Some(Zeroizing::new(unix.replace('\r', "\n")))
}

/// Quotes `text` for a POSIX shell, in the single quotes that keep JSON readable.
pub fn shell_word(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}

/// Replaces the control characters, which a terminal would act on.
pub fn printable(text: &str) -> String {
    text.replace(char::is_control, "\u{fffd}")
}
