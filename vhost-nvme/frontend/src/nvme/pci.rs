//! PCI Express configuration space. Offsets and bits are as in Linux's `pci_regs.h`.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::QUEUES;
use super::bar::{BAR_SIZE, MSIX_PBA, MSIX_TABLE};

/// No vendor holds this identifier, so no driver has a quirk for it.
pub(super) const VENDOR: u16 = 0x1234;
const DEVICE: u16 = 0x4e56;

/// The extended space beyond the first 256 bytes holds no capability, and reads as zeros.
pub(super) const CONFIG_SIZE: usize = 4096;

const COMMAND: usize = 0x04;
const BUS_MASTER: u8 = 1 << 2;
const POWER: usize = 0x40;
const EXPRESS: usize = 0x50;
const MSIX: usize = 0x90;
/// The byte of Device Control whose top bit starts a function-level reset.
const RESET_BYTE: usize = EXPRESS + 0x09;

/// Each dword that is not read-only zero: its offset, its value after a reset, and which bits the
/// guest can change.
const DWORDS: [(usize, u32, u32); 20] = [
    (0x00, (DEVICE as u32) << 16 | VENDOR as u32, 0),
    // Status: there is a capability list. Command: memory, bus master, error reporting, INTx off.
    (COMMAND, 0x0010_0000, 0x0546),
    // Mass storage, non-volatile memory, NVM Express; revision 1.
    (0x08, 0x0108_0201, 0),
    (0x0c, 0, 0xff),
    // BAR0 and its upper half: 64-bit memory.
    (0x10, 0b100, !(BAR_SIZE as u32 - 1)),
    (0x14, 0, !0),
    (0x2c, (DEVICE as u32) << 16 | VENDOR as u32, 0),
    (0x34, POWER as u32, 0),
    // No interrupt pin.
    (0x3c, 0, 0xff),
    // Power management 1.2, with no reset on leaving D3.
    (POWER, 0x0003_0001 | (EXPRESS as u32) << 8, 0),
    (POWER + 0x04, 0x0008, 0b11),
    // A version 2 endpoint with function-level reset, on one lane at 2.5 GT/s.
    (EXPRESS, 0x0002_0010 | (MSIX as u32) << 8, 0),
    (EXPRESS + 0x04, 0x1000_8000, 0),
    (EXPRESS + 0x08, 0x2810, 0x78ff),
    (EXPRESS + 0x0c, 0x0011, 0),
    (EXPRESS + 0x10, 0x0011_0000, 0x00cb),
    (EXPRESS + 0x2c, 0b10, 0),
    // MSI-X, with its enable and mask bits. Its table and pending bits are in BAR0.
    (MSIX, (QUEUES as u32 - 1) << 16 | 0x11, 0xc000_0000),
    (MSIX + 0x04, MSIX_TABLE as u32, 0),
    (MSIX + 0x08, MSIX_PBA as u32, 0),
];

/// The function's configuration space, as plain data that the journal can store.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct ConfigSpace {
    bytes: [u8; 256],
    /// See [`Self::is_dma_stopped`].
    dma_stopped: u64,
}

impl ConfigSpace {
    pub(super) fn new() -> Self {
        let mut bytes = [0; 256];
        for (offset, value, _) in DWORDS {
            bytes[offset..offset + 4].copy_from_slice(&value.to_le_bytes());
        }
        Self { bytes, dma_stopped: 0 }
    }

    /// Whether the guest has turned bus mastering off. One that never turned it on is served,
    /// since user-space drivers do not all know to.
    pub(super) fn is_dma_stopped(&self) -> bool {
        self.dma_stopped != 0
    }

    pub(super) fn read(&self, offset: usize, bytes: &mut [u8]) {
        for (at, byte) in (offset..).zip(bytes) {
            *byte = self.bytes.get(at).copied().unwrap_or(0);
        }
    }

    /// Returns whether the write asks for a function-level reset.
    pub(super) fn write(&mut self, offset: usize, bytes: &[u8]) -> bool {
        let was_master = self.bytes[COMMAND] & BUS_MASTER != 0;
        for (at, byte) in (offset..self.bytes.len()).zip(bytes) {
            let dword = DWORDS.iter().find(|(start, ..)| *start == at & !3);
            let writable = dword.map_or(0, |(_, _, mask)| mask.to_le_bytes()[at & 3]);
            self.bytes[at] = self.bytes[at] & !writable | byte & writable;
        }
        let is_master = self.bytes[COMMAND] & BUS_MASTER != 0;
        if is_master != was_master {
            self.dma_stopped = was_master.into();
        }
        let reset_byte = RESET_BYTE.checked_sub(offset).and_then(|index| bytes.get(index));
        reset_byte.is_some_and(|byte| byte & 0x80 != 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::assert_layout;

    #[test]
    fn the_layout_is_the_one_that_earlier_workers_left() {
        assert_layout!(ConfigSpace, 264, { bytes: 0, dma_stopped: 256 });
    }
}
