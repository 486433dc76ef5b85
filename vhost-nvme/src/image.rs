//! Reading a raw disk image for import: recognizing files that are not raw, and finding the data
//! between holes.

use std::fs::File;
use std::io::{Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use rustix::io::Errno;
use vhost_nvme_sys::text::shell_word;

/// The bytes by which a file format is recognized.
struct Signature {
    offset: usize,
    magic: &'static [u8],
    name: &'static str,
}

/// The image formats that `qemu-img` converts, by its names for them.
const CONTAINERS: [Signature; 5] = [
    Signature { offset: 0, magic: b"QFI\xfb", name: "qcow2" },
    Signature { offset: 0, magic: b"KDMV", name: "vmdk" },
    Signature { offset: 0, magic: b"vhdxfile", name: "vhdx" },
    Signature { offset: 0, magic: b"conectix", name: "vpc" },
    Signature { offset: 64, magic: b"\x7f\x10\xda\xbe", name: "vdi" },
];

/// The compressed formats, by the programs that unpack them.
const COMPRESSORS: [Signature; 3] = [
    Signature { offset: 0, magic: b"\x1f\x8b\x08", name: "gzip" },
    Signature { offset: 0, magic: b"\xfd7zXZ\0", name: "xz" },
    Signature { offset: 0, magic: b"\x28\xb5\x2f\xfd", name: "zstd" },
];

/// The name of the first of `signatures` that a file's first bytes match.
fn recognize(signatures: &[Signature], head: &[u8]) -> Option<&'static str> {
    signatures.iter().find(|it| head[it.offset..].starts_with(it.magic)).map(|it| it.name)
}

/// An open raw image.
pub struct Image {
    file: File,
    /// Its size in bytes.
    pub size: u64,
    /// The size of the blocks that its partition table counts in, if it has one.
    pub block_size: Option<u32>,
}

/// The block size that the partition table or boot sector in an image's first bytes assumes.
fn block_size(head: &[u8]) -> Option<u32> {
    let has = |at: usize, magic: &[u8]| head[at..].starts_with(magic);
    // A FAT or NTFS boot sector ends like an MBR, and says what its blocks are.
    let own = u16::from_le_bytes([head[11], head[12]]);
    let is_file_system = matches!(head[0], 0xeb | 0xe9) && own == 4096;
    if has(512, b"EFI PART") {
        Some(512)
    } else if has(4096, b"EFI PART") {
        Some(4096)
    } else if has(510, b"\x55\xaa") {
        Some(if is_file_system { 4096 } else { 512 })
    } else {
        None
    }
}

impl Image {
    /// Opens a file or a block device, unless it is plainly not a raw image.
    pub fn open(path: &Path) -> Result<Self> {
        let open = || {
            let kind = std::fs::metadata(path)?.file_type();
            ensure!(kind.is_file() || kind.is_block_device(), "it is not a file or a block device");
            let mut file = File::open(path)?;
            let size = file.seek(SeekFrom::End(0))?;
            let mut head = [0; 8192];
            ensure!(size > 0, "it is empty");
            file.read_exact_at(&mut head[..size.min(8192) as usize], 0)?;
            // A VHD of fixed size has its header only at its end.
            let mut footer = [0; 512];
            if let Some(start) = size.checked_sub(512) {
                file.read_exact_at(&mut footer, start)?;
            }
            if footer.starts_with(b"conectix") {
                head[..512].copy_from_slice(&footer);
            }
            Ok((Self { file, size, block_size: block_size(&head) }, head))
        };
        let (image, head) = open().with_context(|| format!("cannot read the image {path:?}"))?;
        let word =
            |path: &Path| anyhow::Ok(shell_word(&std::path::absolute(path)?.to_string_lossy()));
        if let Some(format) = recognize(&CONTAINERS, &head) {
            let raw = if path.extension().is_some_and(|it| it == "raw") { "2.raw" } else { "raw" };
            bail!(
                "{path:?} is a {format} image, not a raw one; convert it first:\n  qemu-img \
                 convert -f {format} -O raw {} {}",
                word(path)?,
                word(&path.with_extension(raw))?
            );
        }
        if let Some(tool) = recognize(&COMPRESSORS, &head) {
            bail!("{path:?} is compressed; unpack it first:\n  {tool} -dk {}", word(path)?);
        }
        Ok(image)
    }

    /// The first offset from `offset` on that is not in a hole, or `None` if only holes are left.
    pub fn next_data(&self, offset: u64) -> Option<u64> {
        match rustix::fs::seek(&self.file, rustix::fs::SeekFrom::Data(offset)) {
            Err(Errno::NXIO) => None,
            // A file that cannot report its holes is taken to have none.
            found => Some(found.unwrap_or(offset)).filter(|&at| at < self.size),
        }
    }

    /// Fills `buffer` from `offset` on, with zeros past the image's end.
    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        let length = (self.size - offset).min(buffer.len() as u64) as usize;
        buffer[length..].fill(0);
        self.file.read_exact_at(&mut buffer[..length], offset).context("cannot read the image")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fixed_vhd_is_known_by_its_footer() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let mut create = std::process::Command::new("qemu-img");
        create
            .args(["create", "-q", "-f", "vpc", "-o", "subformat=fixed"])
            .arg(file.path())
            .arg("1M");
        assert!(create.status().unwrap().success());
        assert!(Image::open(file.path()).err().unwrap().to_string().contains("convert -f vpc"));
    }

    #[test]
    fn the_partition_table_says_which_blocks_it_needs() {
        let mbr = (510, &b"\x55\xaa"[..]);
        for (marks, expected) in [
            (vec![], None),
            (vec![mbr], Some(512)),
            (vec![mbr, (512, b"EFI PART")], Some(512)),
            (vec![mbr, (4096, b"EFI PART")], Some(4096)),
            (vec![mbr, (0, b"\xeb\x3c\x90mkfs.fat\x00\x10")], Some(4096)),
        ] {
            let mut head = [0; 8192];
            marks.iter().for_each(|(at, it)| head[*at..][..it.len()].copy_from_slice(it));
            assert_eq!(block_size(&head), expected, "{marks:?}");
        }
    }
}
