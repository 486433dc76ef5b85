//! Raw disk images: what one is, and where its data lies.

use std::fs::File;
use std::io::{Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use rustix::io::Errno;
use vhost_nvme_sys::text::shell_word;

/// The formats that `qemu-img` converts, by an offset and what is there.
const CONTAINERS: [(usize, &[u8], &str); 5] = [
    (0, b"QFI\xfb", "qcow2"),
    (0, b"KDMV", "vmdk"),
    (0, b"vhdxfile", "vhdx"),
    (0, b"conectix", "vpc"),
    (64, b"\x7f\x10\xda\xbe", "vdi"),
];

/// Compressed files' first bytes, and what unpacks them.
const COMPRESSORS: [(&[u8], &str); 3] =
    [(b"\x1f\x8b\x08", "gzip"), (b"\xfd7zXZ\0", "xz"), (b"\x28\xb5\x2f\xfd", "zstd")];

pub struct Image {
    file: File,
    pub size: u64,
    /// The size of the blocks that its partition table counts in, if it has one.
    pub block_size: Option<u32>,
}

fn block_size(head: &[u8]) -> Option<u32> {
    let has = |at: usize, magic: &[u8]| head[at..].starts_with(magic);
    // A FAT or NTFS boot sector ends like an MBR, and says what its blocks are.
    let own = u16::from_le_bytes([head[11], head[12]]);
    let is_file_system = matches!(head[0], 0xeb | 0xe9) && own == 4096;
    match () {
        () if has(512, b"EFI PART") => Some(512),
        () if has(4096, b"EFI PART") => Some(4096),
        () if has(510, b"\x55\xaa") => Some(if is_file_system { 4096 } else { 512 }),
        () => None,
    }
}

impl Image {
    /// Opens a file or a block device, unless it is plainly not a raw image.
    pub fn open(path: &Path) -> Result<Self> {
        let open = || {
            let kind = std::fs::metadata(path)?.file_type();
            ensure!(kind.is_file() || kind.is_block_device(), "it is not a file or a block device");
            let mut file = File::open(path)?;
            let (size, mut head) = (file.seek(SeekFrom::End(0))?, [0; 8192]);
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
        if let Some((.., format)) = CONTAINERS.iter().find(|it| head[it.0..].starts_with(it.1)) {
            let raw = if path.extension().is_some_and(|it| it == "raw") { "2.raw" } else { "raw" };
            bail!(
                "{path:?} is a {format} image, not a raw one; convert it first:\n  qemu-img \
                 convert -f {format} -O raw {} {}",
                word(path)?,
                word(&path.with_extension(raw))?
            );
        }
        if let Some((_, tool)) = COMPRESSORS.iter().find(|it| head.starts_with(it.0)) {
            bail!("{path:?} is compressed; unpack it first:\n  {tool} -dk {}", word(path)?);
        }
        Ok(image)
    }

    /// Where the first data from `offset` on may be.
    pub fn next_data(&self, offset: u64) -> Option<u64> {
        match rustix::fs::seek(&self.file, rustix::fs::SeekFrom::Data(offset)) {
            Err(Errno::NXIO) => None,
            // Whatever cannot say has no holes.
            found => Some(found.unwrap_or(offset)).filter(|&at| at < self.size),
        }
    }

    /// Fills `buffer`, with zeros past the image's end.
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
