//! Looks into a target's files, and damages them. It finds blocks by content, knowing no layout.

use std::collections::HashSet;
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{SeekFrom, seek};

const PAGE: usize = 4096;

/// Every file under a directory.
#[derive(Debug)]
pub struct Stored {
    dir: PathBuf,
}

/// Where a 4 KiB block is stored.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StoredLocation {
    /// The file that holds it.
    pub file: PathBuf,
    offset: u64,
}

/// What a failing disk can do to a block.
#[derive(Clone, Copy, Debug)]
pub enum Damage<'a> {
    /// Inverts one bit.
    FlipBit,
    /// Replaces the block with zeros.
    Zero,
    /// Replaces the block with another, which is intact.
    CopyFrom(&'a StoredLocation),
}

impl Stored {
    pub(super) fn under(dir: &Path) -> Self {
        Self { dir: dir.to_owned() }
    }

    /// The space that the files take.
    #[must_use]
    pub fn allocated_bytes(&self) -> u64 {
        files(&self.dir).iter().map(|file| fs::metadata(file).unwrap().blocks() * 512).sum()
    }

    /// Whether any file contains `needle`.
    #[must_use]
    pub fn contains(&self, needle: &[u8]) -> bool {
        self.extents().any(|(_, bytes)| bytes.windows(needle.len()).any(|found| found == needle))
    }

    /// Runs `write`, which must durably write one 4 KiB block of random or encrypted bytes, and
    /// returns where that block went.
    pub fn locate(&self, write: impl FnOnce()) -> StoredLocation {
        let before: HashSet<_> = self.random_pages().into_iter().map(|(_, page)| page).collect();
        write();
        let mut new = self.random_pages();
        new.retain(|(_, page)| !before.contains(page));
        assert_eq!(new.len(), 1, "one write must store one new block");
        new.remove(0).0
    }

    /// Blocks are in the data files, whose other pages are mostly zeros.
    fn random_pages(&self) -> Vec<(StoredLocation, Vec<u8>)> {
        let mut pages = Vec::new();
        let is_data = |file: &Path| file.file_stem().is_some_and(|stem| stem == "data");
        for (start, bytes) in self.extents().filter(|(start, _)| is_data(&start.file)) {
            for (offset, page) in (start.offset..).step_by(PAGE).zip(bytes.chunks_exact(PAGE)) {
                if page.iter().filter(|byte| **byte == 0).count() < PAGE / 64 {
                    pages.push((StoredLocation { offset, ..start.clone() }, page.to_vec()));
                }
            }
        }
        pages
    }

    /// The parts of the files that are not holes.
    fn extents(&self) -> impl Iterator<Item = (StoredLocation, Vec<u8>)> {
        files(&self.dir).into_iter().flat_map(|path| {
            let file = File::open(&path).unwrap();
            let mut end = 0;
            std::iter::from_fn(move || {
                let offset = seek(&file, SeekFrom::Data(end)).ok()?;
                end = seek(&file, SeekFrom::Hole(offset)).unwrap();
                let mut bytes = vec![0; (end - offset) as usize];
                file.read_exact_at(&mut bytes, offset).unwrap();
                Some((StoredLocation { file: path.clone(), offset }, bytes))
            })
        })
    }
}

impl StoredLocation {
    /// Damages the block.
    pub fn damage(&self, damage: Damage<'_>) {
        let page = match damage {
            Damage::FlipBit => {
                let mut page = self.read();
                page[1234] ^= 0x10;
                page
            }
            Damage::Zero => [0; PAGE],
            Damage::CopyFrom(other) => other.read(),
        };
        let file = File::options().write(true).open(&self.file).unwrap();
        file.write_all_at(&page, self.offset).unwrap();
    }

    /// The block as it is stored.
    #[must_use]
    pub fn read(&self) -> [u8; PAGE] {
        let mut page = [0; PAGE];
        File::open(&self.file).unwrap().read_exact_at(&mut page, self.offset).unwrap();
        page
    }
}

fn files(dir: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    let paths = paths.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] });
    paths.filter(|path| path.is_file()).collect()
}
