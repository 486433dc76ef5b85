//! A discovery log as bytes. A controller produces any part of one, and a client reads a whole one
//! in parts.

use std::sync::Arc;

use vhost_nvme_spec::Status;
use vhost_nvme_spec::discovery::{Entry as Wire, LogHeader, option};
use vhost_nvme_transport::Error;
use zerocopy::IntoBytes;

use crate::entry::{BASIC, EXTENDED, Entry};

const HEADER: usize = size_of::<LogHeader>();
/// The longest log that is read.
const MAX_LOG: usize = 128 << 20;

/// An entry and its position in a [`Page`].
struct Row {
    /// The offset of its first byte in the log.
    start: u32,
    /// Whether whoever registered it is connected.
    connected: bool,
    entry: Arc<Entry>,
}

/// A log as one reader sees it. Bytes are made only when they are asked for.
pub(crate) struct Page {
    generation: u64,
    pub flags: u8,
    extended: bool,
    rows: Vec<Row>,
    /// The log's size in bytes, including its header.
    pub length: usize,
}

impl Page {
    /// Lays out a log. Each of `entries` comes with whether whoever registered it is connected.
    pub fn new(
        generation: u64,
        flags: u8,
        extended: bool,
        entries: impl Iterator<Item = (Arc<Entry>, bool)>,
    ) -> Self {
        let mut length = HEADER;
        let mut rows = Vec::with_capacity(entries.size_hint().0);
        for (entry, connected) in entries {
            let start = length as u32;
            length += entry.length(extended);
            rows.push(Row { start, connected, entry });
        }
        Self { generation, flags, extended, rows, length }
    }

    /// Where the header (index 0) or an entry starts.
    pub fn offset_of(&self, index: u64) -> Option<u64> {
        let Some(row) = index.checked_sub(1) else { return Some(0) };
        self.rows.get(usize::try_from(row).ok()?).map(|row| row.start.into())
    }

    /// Returns `length` of its bytes from `offset`, with zeros past its end.
    pub fn read(&self, offset: usize, length: usize) -> Vec<u8> {
        let before = self.rows.partition_point(|row| row.start as usize <= offset);
        let first = before.saturating_sub(1);
        let mut bytes = Vec::with_capacity(length + 2 * EXTENDED);
        let start = if before == 0 { 0 } else { self.rows[first].start as usize };
        if before == 0 {
            let header = LogHeader {
                genctr: self.generation,
                numrec: self.rows.len() as u64,
                flags: self.flags,
                length: self.length as u32,
                ..LogHeader::default()
            };
            bytes.extend(header.as_bytes());
        }
        let rows =
            self.rows[first..].iter().take_while(|row| (row.start as usize) < offset + length);
        for Row { connected, entry, .. } in rows {
            let eflags = if *connected { 0 } else { Wire::EFLAGS_NO_CDC_CONNECTIVITY };
            entry.write(self.extended, eflags, &mut bytes);
        }
        bytes.resize(offset - start + length, 0);
        bytes.drain(..offset - start);
        bytes
    }
}

/// Reads a Discovery log through `get`, which fills a buffer of at most `piece` bytes from an
/// offset. Returns `None` if the log changed meanwhile. Entries that make no sense are left out.
pub(crate) fn read_whole(
    piece: usize,
    mut get: impl FnMut(u64, &mut [u8]) -> Result<(), Error>,
) -> Result<Option<Vec<Entry>>, Error> {
    let (mut before, mut after) = (LogHeader::default(), LogHeader::default());
    get(0, before.as_mut_bytes())?;
    let extended = before.flags & option::EXTENDED != 0;
    let stated = if extended { (before.length as usize).checked_sub(HEADER) } else { None };
    let length = stated.unwrap_or((before.numrec as usize).saturating_mul(BASIC));
    if before.recfmt != 0 || length > MAX_LOG || before.numrec > (length / BASIC) as u64 {
        return Err(Error::Protocol("a log of an unknown format, or of over 128 MiB".into()));
    }
    let mut bytes = vec![0; length.next_multiple_of(4)];
    let mut pieces = bytes.chunks_mut(piece).zip((HEADER as u64..).step_by(piece));
    let read = pieces.try_for_each(|(buffer, offset)| get(offset, buffer));
    match read {
        Err(Error::Refused { status: Status::DISCOVER_RESTART, .. }) => return Ok(None),
        // A log that has shrunk may refuse an offset. So a refusal counts as an error only if the
        // header is unchanged.
        Ok(()) | Err(Error::Refused { .. }) => get(0, after.as_mut_bytes())?,
        Err(error) => return Err(error),
    }
    if after != before {
        return Ok(None);
    }
    read?;
    let (mut rest, mut entries) = (&bytes[..length], Vec::new());
    for left in (1..=before.numrec as usize).rev() {
        // Basic and extended entries may be mixed. After a basic entry, the bytes where an extended
        // one has its length are the start of the next entry. As a number those are far more than
        // the log has room for, which tells the two forms apart.
        let mut ahead = &rest[..rest.len().saturating_sub((left - 1) * BASIC)];
        let is_extended = extended && Entry::take(&mut ahead, true).is_some();
        let entry = Entry::take(&mut rest, is_extended);
        entries.extend(Entry::parse(entry.ok_or(Error::Protocol("a log is cut short".into()))?));
    }
    Ok(Some(entries))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Every entry names its generation, so a mixture shows.
    fn entries(generation: u64, random: &mut fastrand::Rng) -> Vec<Entry> {
        let entry = |port| {
            let address = ([192, 0, 2, 1], port).into();
            let mut entry = Entry::path(3, 2, &format!("nqn.{generation}"), address);
            entry.attributes.extend((port % 3 > 0).then(|| (2, vec![b'a'; usize::from(port) * 4])));
            entry
        };
        (1..random.u16(1..30)).map(entry).collect()
    }

    fn page(generation: u64, entries: &[Entry]) -> Page {
        let rows = entries.iter().map(|entry| (Arc::new(entry.clone()), true));
        Page::new(generation, option::EXTENDED, true, rows)
    }

    #[test]
    fn a_log_that_changes_between_pieces_is_never_returned_half_old() {
        let (mut whole, mut discarded) = (0, 0);
        for seed in 0..400 {
            let random = &mut fastrand::Rng::with_seed(seed);
            let mut versions = vec![entries(0, random)];
            let read = read_whole(4 * random.usize(256..2048), |offset, buffer| {
                if random.u8(..8) == 0 {
                    versions.push(entries(versions.len() as u64, random));
                }
                let page = page(versions.len() as u64, versions.last().unwrap());
                if offset as usize > page.length {
                    let status =
                        [Status::INVALID_FIELD, Status::DISCOVER_RESTART][seed as usize % 2];
                    return Err(Error::Refused { command: "Get Log Page", status });
                }
                buffer.copy_from_slice(&page.read(offset as usize, buffer.len()));
                Ok(())
            });
            match read.unwrap() {
                Some(entries) => {
                    assert_eq!(Some(&entries), versions.last(), "seed {seed}");
                    whole += 1;
                }
                None => discarded += 1,
            }
        }
        assert!(whole > 100 && discarded > 100, "{whole} and {discarded}");
    }

    fn read_bytes(bytes: &[u8]) -> Result<Option<Vec<Entry>>, Error> {
        read_whole(4096, |offset, buffer| {
            buffer.iter_mut().zip(bytes.iter().skip(offset as usize)).for_each(|(a, b)| *a = *b);
            Ok(())
        })
    }

    #[test]
    fn basic_and_extended_entries_may_be_mixed() {
        let (entries, mut body) = (entries(0, &mut fastrand::Rng::with_seed(1)), Vec::new());
        entries.iter().for_each(|entry| entry.write(!entry.attributes.is_empty(), 0, &mut body));
        let (numrec, length) = (entries.len() as u64, (HEADER + body.len()) as u32);
        let header = LogHeader { numrec, length, flags: option::EXTENDED, ..LogHeader::default() };
        assert!(numrec > 3);
        assert_eq!(read_bytes(&[header.as_bytes(), &body].concat()).unwrap(), Some(entries));
    }

    #[test]
    fn a_garbled_log_yields_no_more_than_it_has_room_for() {
        let random = &mut fastrand::Rng::with_seed(1);
        let page = page(0, &entries(0, random));
        let mut refused = 0;
        for _ in 0..500 {
            let mut bytes = page.read(0, page.length);
            bytes[random.usize(8..22)] = random.u8(..);
            (0..50).for_each(|_| bytes[random.usize(HEADER..page.length)] = random.u8(..));
            match read_bytes(&bytes) {
                Ok(entries) => assert!(entries.unwrap().len() <= page.length / BASIC),
                Err(_) => refused += 1,
            }
        }
        assert!(refused > 0);
    }
}
