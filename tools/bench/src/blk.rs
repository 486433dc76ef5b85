//! vhost-user-blk beside qemu-storage-daemon with LUKS, under the `virtio-driver` crate.
//!
//! Each side has one core and keeps its blocks in RAM. Only ours has a network and PI.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use memmap2::MmapMut;
use rustix::fs::{MemfdFlags, memfd_create};
use vhost_nvme_tests::harness::{Disk, PATIENCE, Process, Transport, eventually};
use vhost_nvme_tests::{assert_same, pattern};
use virtio_driver::{VhostUser, VirtioBlkQueue, VirtioBlkTransport, VirtioFeatureFlags};

use crate::plan::Plan;
use crate::table::Contest;
use crate::workload::{BYTES, PERIOD, WORKLOADS, Workload};

/// What reads may have in flight.
const ROOM: usize = 1 << 20;

struct Client {
    queue: VirtioBlkQueue<'static, ()>,
    transport: Box<VirtioBlkTransport>,
    /// The pattern, and then room for reads.
    memory: MmapMut,
}

impl Client {
    /// Connects, and writes the whole disk.
    fn fill(socket: &Path) -> Self {
        let features = (VirtioFeatureFlags::VERSION_1 | VirtioFeatureFlags::RING_EVENT_IDX).bits();
        // With a flush to be had, the disk need not make each write durable.
        let features = features | virtio_driver::VirtioBlkFeatureFlags::FLUSH.bits();
        let mut transport: Box<VirtioBlkTransport> =
            Box::new(VhostUser::new(socket.to_str().unwrap(), features).unwrap());
        let mut queue = VirtioBlkQueue::setup_queues(&mut *transport, 1, 128).unwrap().remove(0);
        queue.set_used_notif_enabled(false);
        let file = File::from(memfd_create("buffers", MemfdFlags::CLOEXEC).unwrap());
        file.set_len((PERIOD + ROOM) as u64).unwrap();
        // SAFETY: the file is this client's own. The disk touches a buffer only between its request
        // and its completion, and no byte is looked at here while any request is in flight.
        let mut memory = unsafe { MmapMut::map_mut(&file) }.unwrap();
        memory[..PERIOD].copy_from_slice(&pattern(1, PERIOD));
        let start = memory.as_ptr() as usize;
        transport.map_mem_region(start, memory.len(), file.as_raw_fd(), 0).unwrap();
        let mut client = Self { queue, transport, memory };
        client.rate(&WORKLOADS[3], |issued, _| issued >= BYTES / PERIOD);
        client
    }

    /// Keeps a workload in flight, polling, until `is_over` says so of its count and its time.
    fn rate(&mut self, load: &Workload, is_over: impl Fn(usize, Duration) -> bool) -> f64 {
        let (data, room) = self.memory.split_at_mut(PERIOD);
        let (mut offset, kick) = (load.offsets(), self.transport.get_submission_notifier(0));
        let (start, mut issued, mut completed) = (Instant::now(), 0, 0);
        loop {
            let (elapsed, before) = (start.elapsed(), issued);
            assert!(elapsed < PATIENCE, "{} requests never completed", issued - completed);
            while issued - completed < load.depth && !is_over(issued, elapsed) {
                let (offset, slot) = (offset(), issued % load.depth * load.bytes);
                match load.is_read() {
                    true => self.queue.read(offset as u64, &mut room[slot..][..load.bytes], ()),
                    false => {
                        self.queue.write(offset as u64, &data[offset % PERIOD..][..load.bytes], ())
                    }
                }
                .unwrap();
                issued += 1;
            }
            if issued == completed {
                return completed as f64 / elapsed.as_secs_f64();
            } else if issued > before && self.queue.avail_notif_needed() {
                kick.notify().unwrap();
            }
            completed += self.queue.completions().inspect(|done| assert_eq!(done.ret, 0)).count();
        }
    }

    fn verify(&mut self) {
        self.rate(&WORKLOADS[2], |issued, _| issued >= BYTES / PERIOD);
        let (data, room) = self.memory.split_at(PERIOD);
        room.chunks(PERIOD).for_each(|read| assert_same(read, data));
    }
}

/// Serves `dir/socket` from an image in `dir`, with the given way of doing its file I/O.
fn storage_daemon(dir: &Path, aio: &str) -> Process {
    let secret = "secret,id=key,file=key";
    std::fs::write(dir.join("key"), "it guards only the benchmark's pattern").unwrap();
    let luks = "key-secret=key,cipher-alg=aes-256,cipher-mode=xts,ivgen-alg=plain64,iter-time=10";
    let create = format!("create -q --object {secret} -f luks -o {luks} image {BYTES}");
    Process::spawn(Command::new("qemu-img").current_dir(dir).args(create.split(' '))).success();
    let serve = format!(
        "--object {secret} --blockdev file,node-name=file,filename=image,aio={aio} \
         --blockdev luks,node-name=disk,file=file,key-secret=key --export \
         vhost-user-blk,id=disk,node-name=disk,writable=on,addr.type=unix,addr.path=socket \
         --pidfile pid"
    );
    let mut command = Command::new("qemu-storage-daemon");
    let daemon = Process::spawn(command.current_dir(dir).args(serve.split(' ')));
    eventually("qemu-storage-daemon to start", || dir.join("pid").exists());
    daemon
}

pub fn run(plan: &Plan) {
    let flags = format!("--size {BYTES} --device blk --memory");
    let ours = [Transport::Tcp, Transport::Falcon]
        .map(|transport| plan.cores.serving(|| Disk::up(transport, &flags)));
    let theirs = ["io_uring", "threads"].map(|aio| {
        let dir = tempfile::tempdir_in("/dev/shm").unwrap();
        (plan.cores.serving(|| storage_daemon(dir.path(), aio)), dir)
    });
    let sockets = ours.iter().map(Disk::socket);
    let sockets = sockets.chain(theirs.iter().map(|(_, dir)| dir.path().join("socket")));
    let mut clients: Vec<_> = sockets.map(|socket| Client::fill(&socket)).collect();
    let sides = ["Ours, NVMe/TCP", "Ours, Falcon", "qemu-storage-daemon"];
    let contest = Contest::hold(plan, &sides, |side, load| {
        // The rival counts with the better of its two.
        let tried = clients[side..=side + usize::from(side == 2)].iter_mut();
        tried.map(|it| it.rate(load, |_, time| time >= plan.length)).fold(0.0, f64::max)
    });
    clients.iter_mut().for_each(Client::verify);
    contest.print("vhost-user-blk");
}
