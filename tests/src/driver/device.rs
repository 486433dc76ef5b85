//! The VMM's half: a PCI function behind the `vfio_user` crate's client, which is the one that
//! cloud-hypervisor uses. Offsets in configuration space are those of Linux's `pci_regs.h`.

use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;
use std::time::Duration;

use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd, poll};
use vfio_bindings::bindings::vfio::{
    VFIO_IRQ_SET_ACTION_TRIGGER, VFIO_IRQ_SET_DATA_EVENTFD, VFIO_PCI_BAR0_REGION_INDEX as BAR0,
    VFIO_PCI_CONFIG_REGION_INDEX as CONFIG, VFIO_PCI_INTX_IRQ_INDEX, VFIO_PCI_MSIX_IRQ_INDEX,
    VFIO_REGION_INFO_FLAG_MMAP,
};
use vfio_user::Client;
use vm_memory::FileOffset;

use super::Memory;
use crate::wait::eventually;

const COMMAND: u64 = 0x04;
const MEMORY_AND_BUS_MASTER: u16 = 0b110;
const FIRST_BAR: u64 = 0x10;
const CAPABILITY_LIST: u64 = 0x34;

/// Above 4 GiB, so that an address cut to 32 bits goes astray.
const MEMORY_BASE: u64 = 1 << 32;
const MEMORY_SIZE: usize = 256 << 20;

/// cloud-hypervisor sends this many eventfds at a time, whatever the server allows.
const EVENTFD_BATCH: usize = 16;

/// A connection to the device.
pub struct Device {
    /// For messages that have no method here.
    pub client: Client,
    /// The memory that the device was given.
    pub memory: Memory,
    /// What each BAR register read after all ones were written to it.
    pub bar_masks: [u32; 6],
    /// The part of BAR 0 that the device lets the VMM map, addressed by offset in the BAR.
    pub mapped: Option<Memory>,
    interrupts: Vec<OwnedFd>,
}

impl Device {
    /// The id of the PCI Express capability.
    pub const EXPRESS: u8 = 0x10;
    /// The id of the MSI-X capability.
    pub const MSIX: u8 = 0x11;

    /// Connects, in cloud-hypervisor's order: version, device and region information, reset,
    /// configuration space and interrupts, DMA maps, BAR sizes, mappings. Then does what a guest's
    /// PCI layer does.
    #[must_use]
    pub fn attach(socket: &Path) -> Self {
        let mut device = Self {
            client: Client::new(socket).unwrap(),
            memory: Memory::new(MEMORY_BASE, MEMORY_SIZE),
            bar_masks: [0; 6],
            mapped: None,
            interrupts: Vec::new(),
        };
        if device.client.resettable() {
            device.client.reset().unwrap();
        }
        let msix = device.capability_of(Self::MSIX);
        let vectors = (device.config(msix) >> 16 & 0x7ff) + 1;
        assert_eq!(device.client.get_irq_info(VFIO_PCI_MSIX_IRQ_INDEX).unwrap().count, vectors);
        assert_eq!(device.client.get_irq_info(VFIO_PCI_INTX_IRQ_INDEX).unwrap().count, 0);
        map(&mut device.client, &device.memory);
        device.bar_masks = std::array::from_fn(|bar| {
            let offset = FIRST_BAR + 4 * bar as u64;
            device.write_config(offset, &[0xff; 4]);
            device.config(offset)
        });
        device.mapped = device.map_bar();

        let new_eventfd = |_| eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK).unwrap();
        device.interrupts = (0..vectors).map(new_eventfd).collect();
        device.enable_function();
        device
    }

    fn map_bar(&self) -> Option<Memory> {
        let bar = self.client.region(BAR0).unwrap();
        if bar.flags & VFIO_REGION_INFO_FLAG_MMAP == 0 {
            return None;
        }
        let file = bar.file_offset.as_ref().expect("cloud-hypervisor panics without a descriptor");
        let [area] = bar.sparse_areas[..] else { panic!("not one area: {:?}", bar.sparse_areas) };
        let file = FileOffset::from_arc(file.arc().clone(), file.start() + area.offset);
        Some(Memory::map(file, area.offset, area.size as usize))
    }

    /// Turns on memory decoding, bus mastering and MSI-X.
    pub fn enable_function(&mut self) {
        self.write_config(COMMAND, &MEMORY_AND_BUS_MASTER.to_le_bytes());
        let fds: Vec<_> = self.interrupts.iter().map(AsRawFd::as_raw_fd).collect();
        let flags = VFIO_IRQ_SET_DATA_EVENTFD | VFIO_IRQ_SET_ACTION_TRIGGER;
        for (start, fds) in (0..).step_by(EVENTFD_BATCH).zip(fds.chunks(EVENTFD_BATCH)) {
            let count = fds.len() as u32;
            self.client.set_irqs(VFIO_PCI_MSIX_IRQ_INDEX, flags, start, count, fds).unwrap();
        }
        let control = self.capability_of(Self::MSIX) + 2;
        self.write_config(control, &0x8000u16.to_le_bytes());
    }

    /// Gives the device more memory, as hot-adding RAM does.
    pub fn add_memory(&mut self, memory: &Memory) {
        map(&mut self.client, memory);
    }

    /// Takes memory away from the device.
    pub fn remove_memory(&mut self, memory: &Memory) {
        self.client.dma_unmap(memory.base(), memory.end() - memory.base()).unwrap();
    }

    /// Finds a capability in configuration space.
    pub fn capability_of(&mut self, id: u8) -> u64 {
        let mut offset = self.config(CAPABILITY_LIST) as u8;
        for _ in 0..64 {
            assert_ne!(offset, 0, "no capability {id:#x}");
            let [found, next, ..] = self.config(offset.into()).to_le_bytes();
            if found == id {
                return offset.into();
            }
            offset = next;
        }
        panic!("the capability list loops");
    }

    /// Starts a PCI Express function level reset.
    pub fn reset_function(&mut self) {
        let express = self.capability_of(Self::EXPRESS);
        assert_ne!(self.config(express + 4) & 1 << 28, 0, "no function level reset is offered");
        self.write_config(express + 8, &0x8000u16.to_le_bytes());
    }

    /// Reads a dword of configuration space.
    pub fn config(&mut self, offset: u64) -> u32 {
        u32::from_le_bytes(self.read(CONFIG, offset))
    }

    /// Writes to configuration space.
    pub fn write_config(&mut self, offset: u64, bytes: &[u8]) {
        self.client.region_write(CONFIG, offset, bytes).unwrap();
    }

    /// Reads a register.
    pub fn read32(&mut self, offset: u64) -> u32 {
        u32::from_le_bytes(self.read(BAR0, offset))
    }

    /// Reads a wide register in one access.
    pub fn read64(&mut self, offset: u64) -> u64 {
        u64::from_le_bytes(self.read(BAR0, offset))
    }

    /// Writes a register.
    pub fn write32(&mut self, offset: u64, value: u32) {
        self.client.region_write(BAR0, offset, &value.to_le_bytes()).unwrap();
    }

    /// Writes a wide register in one access.
    pub fn write64(&mut self, offset: u64, value: u64) {
        self.client.region_write(BAR0, offset, &value.to_le_bytes()).unwrap();
    }

    fn read<const N: usize>(&mut self, region: u32, offset: u64) -> [u8; N] {
        let mut bytes = [0; N];
        self.client.region_read(region, offset, &mut bytes).unwrap();
        bytes
    }

    /// Waits for an interrupt and acknowledges it. Returns whether one came.
    #[must_use]
    pub fn interrupt(&self, vector: u16, timeout: Duration) -> bool {
        let eventfd = &self.interrupts[usize::from(vector)];
        let mut fds = [PollFd::new(eventfd, PollFlags::IN)];
        let timeout = timeout.try_into().unwrap();
        rustix::io::retry_on_intr(|| poll(&mut fds, Some(&timeout))).unwrap();
        rustix::io::read(eventfd, &mut [0; 8]).is_ok()
    }

    /// Waits until the daemon has hung up, and so would take another VMM.
    #[track_caller]
    pub fn wait_until_dismissed(&mut self) {
        eventually("a hang-up", || self.client.region_read(CONFIG, 0, &mut [0; 4]).is_err());
    }
}

impl Drop for Device {
    /// Closing is not enough while another test's child, not yet at its exec, holds a copy.
    fn drop(&mut self) {
        let _ = self.client.shutdown();
    }
}

fn map(client: &mut Client, memory: &Memory) {
    client.dma_map(0, memory.base(), memory.end() - memory.base(), memory.fd()).unwrap();
}
