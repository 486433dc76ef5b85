//! A VMM and its guest, in the order of messages that QEMU uses.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::Path;

use vhost::vhost_user::message::{VhostUserConfigFlags, VhostUserHeaderFlag, VhostUserInflight};
use vhost::vhost_user::{Frontend, VhostUserFrontend, VhostUserVirtioFeatures};
use vhost::{VhostBackend, VhostUserMemoryRegionInfo, VringConfigData};

use super::ring::{
    Descriptor, ENTRIES, FLUSH, IN, INDIRECT, OK, OUT, Ring, UNANSWERED, WRITE, chain, header,
    table,
};
use crate::driver::Memory;
use crate::wait::{PATIENCE, eventually};

pub const RINGS: usize = 2;
pub const LOG_ALL: u64 = VhostUserVirtioFeatures::LOG_ALL.bits();

/// Where the guest's memory is in the VMM's process, for all that the daemon knows.
const VMM_OFFSET: u64 = 0x7f00_0000_0000;

pub fn region(memory: &Memory) -> VhostUserMemoryRegionInfo {
    VhostUserMemoryRegionInfo {
        guest_phys_addr: memory.base(),
        memory_size: memory.end() - memory.base(),
        userspace_addr: VMM_OFFSET + memory.base(),
        mmap_offset: 0,
        mmap_handle: memory.fd(),
    }
}

/// A request that has been offered.
#[derive(Clone, Copy, Debug)]
pub struct Pending {
    pub ring: usize,
    pub head: u16,
    /// Where the device writes `room` bytes, and then the status.
    pub reply: u64,
    room: usize,
}

pub struct Vmm {
    pub front: Frontend,
    /// The daemon's requests arrive here.
    pub from_daemon: UnixStream,
    pub features: u64,
    pub memory: Memory,
    pub rings: Vec<Ring>,
    inflight: Option<(VhostUserInflight, File)>,
}

fn greet(socket: &Path) -> (Frontend, UnixStream, u64) {
    let mut front = Frontend::connect(socket, RINGS as u64).unwrap();
    let features = front.get_features().unwrap() & !LOG_ALL;
    let protocol = front.get_protocol_features().unwrap();
    front.set_protocol_features(protocol).unwrap();
    front.set_hdr_flags(VhostUserHeaderFlag::NEED_REPLY);
    front.set_owner().unwrap();
    let (from_daemon, daemons_end) = UnixStream::pair().unwrap();
    from_daemon.set_read_timeout(Some(PATIENCE)).unwrap();
    front.set_backend_request_fd(&daemons_end).unwrap();
    (front, from_daemon, features)
}

impl Vmm {
    /// Connects, and boots a guest.
    pub fn connect(socket: &Path) -> Self {
        let (front, from_daemon, features) = greet(socket);
        let memory = Memory::new(1 << 20, 128 << 20);
        let mut vmm =
            Self { front, from_daemon, features, memory, rings: Vec::new(), inflight: None };
        vmm.config();
        vmm.boot();
        vmm
    }

    fn boot(&mut self) {
        self.rings = (0..RINGS).map(|_| Ring::new(&self.memory)).collect();
        self.inflight = None;
        self.start([0; RINGS]);
    }

    /// Resets the device, as a guest that reboots does.
    pub fn reboot(&mut self) {
        self.stop();
        self.boot();
    }

    /// Connects again after the daemon has died. QEMU gives the used indices as the bases.
    pub fn reconnect(&mut self, socket: &Path) {
        self.reconnect_disabled(socket);
        self.enable();
    }

    /// Does the same, but stops short of enabling the rings.
    pub fn reconnect_disabled(&mut self, socket: &Path) {
        (self.front, self.from_daemon, _) = greet(socket);
        self.set_up(std::array::from_fn(|ring| self.rings[ring].used_index(&self.memory)));
    }

    /// Connects again, and says whether the daemon takes the guest's in-flight state.
    pub fn is_taken_back(&mut self, socket: &Path) -> bool {
        (self.front, self.from_daemon, _) = greet(socket);
        let (shape, file) = self.inflight.as_ref().expect("the guest has booted");
        let taken = self.front.set_inflight_fd(shape, file.as_raw_fd()).is_ok();
        taken && self.front.get_features().is_ok()
    }

    /// Connects again as cloud-hypervisor does, which gives the available indices.
    pub fn reconnect_as_cloud_hypervisor(&mut self, socket: &Path) {
        (self.front, self.from_daemon, _) = greet(socket);
        let available = |ring: usize| (self.memory.load(self.rings[ring].available) >> 16) as u16;
        self.start(std::array::from_fn(available));
    }

    /// Moves the guest to another daemon, and returns the connection to the first.
    pub fn migrate(&mut self, socket: &Path) -> Frontend {
        let (bases, source) = (self.stop(), self.front.clone());
        (self.front, self.from_daemon, _) = greet(socket);
        self.inflight = None;
        self.config();
        self.start(bases);
        source
    }

    pub fn start(&mut self, bases: [u16; RINGS]) {
        self.set_up(bases);
        self.enable();
    }

    pub fn enable(&mut self) {
        (0..RINGS).for_each(|ring| self.front.set_vring_enable(ring, true).unwrap());
    }

    fn set_up(&mut self, bases: [u16; RINGS]) {
        let front = &mut self.front;
        front.set_features(self.features).unwrap();
        let shape = VhostUserInflight::new(0, 0, RINGS as u16, ENTRIES);
        let (shape, file) =
            self.inflight.get_or_insert_with(|| front.get_inflight_fd(&shape).unwrap());
        front.set_inflight_fd(shape, file.as_raw_fd()).unwrap();
        front.set_mem_table(&[region(&self.memory)]).unwrap();
        for (index, ring) in self.rings.iter().enumerate() {
            front.set_vring_num(index, ENTRIES).unwrap();
            front.set_vring_base(index, bases[index]).unwrap();
            let addresses = VringConfigData {
                queue_max_size: ENTRIES,
                queue_size: ENTRIES,
                desc_table_addr: VMM_OFFSET + ring.table,
                used_ring_addr: VMM_OFFSET + ring.used,
                avail_ring_addr: VMM_OFFSET + ring.available,
                ..VringConfigData::default()
            };
            front.set_vring_addr(index, &addresses).unwrap();
            front.set_vring_err(index, &ring.error).unwrap();
            front.set_vring_kick(index, &ring.kick).unwrap();
            front.set_vring_call(index, &ring.call).unwrap();
        }
    }

    /// Stops the rings, and returns their bases.
    pub fn stop(&mut self) -> [u16; RINGS] {
        (0..RINGS).for_each(|ring| self.front.set_vring_enable(ring, false).unwrap());
        std::array::from_fn(|ring| self.front.get_vring_base(ring).unwrap() as u16)
    }

    pub fn config(&mut self) -> Vec<u8> {
        self.front.get_config(0, 60, VhostUserConfigFlags::empty(), &[0; 60]).unwrap().1
    }

    pub fn set_write_cache(&mut self, enabled: bool) {
        self.front.set_config(32, VhostUserConfigFlags::empty(), &[enabled.into()]).unwrap();
    }

    /// Offers the chain that `make` gives for its first index.
    pub fn offer(&mut self, ring: usize, make: impl Fn(u16) -> Vec<Descriptor>) -> u16 {
        let head = self.rings[ring].put(&self.memory, make);
        self.rings[ring].offer(&self.memory, head);
        head
    }

    /// Offers a request that sends `sent` and has `room` for a reply. Its bytes are cut into
    /// descriptors of the lengths that `cut` gives, which lie in an indirect table if `indirect`.
    pub fn submit_cut(
        &mut self,
        ring: usize,
        (sent, room): (&[u8], usize),
        indirect: bool,
        mut cut: impl FnMut(usize) -> usize,
    ) -> Pending {
        let request = self.memory.place(sent);
        let reply = self.memory.place(&vec![UNANSWERED; room + 1]);
        let mut buffers = Vec::new();
        for (start, length, flags) in [(request, sent.len(), 0), (reply, room + 1, WRITE)] {
            let mut done = 0;
            while done < length {
                let piece = cut(length - done).min(length - done);
                buffers.push((start + done as u64, piece as u32, flags));
                done += piece;
            }
        }
        if indirect {
            let table = table(&chain(0, &buffers));
            buffers = vec![(self.memory.place(&table), table.len() as u32, INDIRECT)];
        }
        Pending { ring, head: self.offer(ring, |first| chain(first, &buffers)), reply, room }
    }

    pub fn submit(
        &mut self,
        ring: usize,
        kind: u32,
        sector: u64,
        data: &[u8],
        room: usize,
    ) -> Pending {
        self.submit_cut(ring, (&[&header(kind, sector), data].concat(), room), true, |left| left)
    }

    pub fn next_completion(&mut self, ring: usize) -> (u16, u32) {
        let mut completion = None;
        eventually("a completion", || {
            completion = self.rings[ring].completion(&self.memory);
            completion.is_some()
        });
        completion.unwrap()
    }

    /// A completed request's reply, or its status if that is not OK.
    pub fn reply(&self, pending: Pending) -> Result<Vec<u8>, u8> {
        let mut reply = self.memory.read(pending.reply, pending.room + 1);
        let status = reply.pop().unwrap();
        if status == OK { Ok(reply) } else { Err(status) }
    }

    /// Waits for a request, which must be the next of its ring to complete.
    pub fn finish(&mut self, pending: Pending) -> Result<Vec<u8>, u8> {
        let (head, length) = self.next_completion(pending.ring);
        assert_eq!(head, pending.head, "another request completed");
        self.reply(pending).inspect(|reply| assert_eq!(length as usize, reply.len() + 1))
    }

    pub fn request(
        &mut self,
        kind: u32,
        sector: u64,
        data: &[u8],
        room: usize,
    ) -> Result<Vec<u8>, u8> {
        let pending = self.submit(0, kind, sector, data, room);
        self.finish(pending)
    }

    pub fn read(&mut self, sector: u64, length: usize) -> Vec<u8> {
        self.request(IN, sector, &[], length).unwrap()
    }

    pub fn write(&mut self, sector: u64, data: &[u8]) {
        self.request(OUT, sector, data, 0).unwrap();
    }

    pub fn flush(&mut self) -> Result<(), u8> {
        self.request(FLUSH, 0, &[], 0).map(drop)
    }

    /// Waits until the daemon has hung up, and so would take another VMM.
    #[track_caller]
    pub fn wait_until_dismissed(&self) {
        eventually("a hang-up", || self.front.get_features().is_err());
    }

    /// Returns once the daemon has been round its loop since this was called.
    pub fn sync(&mut self) {
        for _ in 0..3 {
            self.front.get_features().unwrap();
        }
    }
}
