//! Fuzzing harnesses for the NVMe controller.
//!
//! The main one is a guest that does as it likes with registers, queues, commands and its memory.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::Instant;

use uuid::Uuid;
use vhost_nvme_fuzz_kit::{Harness, Input, Seed};
use vhost_nvme_spec::registers::Register;
use vhost_nvme_spec::{Command, SglDescriptor, SglKind, admin, nvm};
use vhost_nvme_sys::shared_memory::sealed_file;
use vhost_nvme_volume::testing::Volumes;
use zerocopy::{FromBytes, IntoBytes};

use crate::Health;
use crate::NamespaceQuota;
use crate::guest_memory::{GuestMemory, Region};
use crate::nvme::bar::DOORBELLS;
use crate::nvme::state::Role;
use crate::nvme::transfer::Cursor;
use crate::nvme::{Controller, PAGE, QUEUES};
use crate::vfio_user::{Function, Space};

/// Drives a controller with arbitrary register accesses, commands and restarts.
pub const GUEST: Harness = Harness { name: "NVMe registers and queues", seeds, run };
/// Follows arbitrary PRP lists and SGLs.
pub const POINTERS: Harness = Harness { name: "PRPs and SGLs", seeds: lists, run: follow_list };

/// The guest has this much memory from address 0, in two regions.
pub(crate) const MEMORY: u64 = 16 * PAGE;

// The steps of an input.
const REGISTER: u8 = 0;
const CONFIG: u8 = 1;
const POKE: u8 = 2;
const SUBMIT: u8 = 3;
const CONSUME: u8 = 4;
const ANSWER: u8 = 5;
const RUN_UNTIL_IDLE: u8 = 6;
const REMAP: u8 = 7;
const RESTART: u8 = 8;
const RESET: u8 = 9;

fn region(file: &File, address: u64, size: u64, writable: bool) -> Region {
    Region { address, size, writable, backing: Some((file.try_clone().unwrap().into(), address)) }
}

struct Machine {
    controller: Controller,
    volumes: Volumes,
    memory: File,
    files: Vec<File>,
}

/// A controller as a worker starts it.
pub(crate) fn start(memory: &File, files: &[File], is_resumed: bool) -> Controller {
    let mut controller = Controller::new(Uuid::nil(), Health::default());
    controller.set_namespace_quota(NamespaceQuota {
        quota: 8 << 30,
        block_size: 512,
        protected: true,
    });
    let files = files.iter().map(|file| file.try_clone().unwrap());
    controller.attach(files.collect(), is_resumed).unwrap();
    for address in [0, MEMORY / 2] {
        controller.memory().map(region(memory, address, MEMORY / 2, true)).unwrap();
    }
    if is_resumed {
        controller.resume()
    } else {
        controller.power_on()
    }
    controller.commit();
    controller
}

impl Machine {
    fn poll(&mut self) -> bool {
        let controller = &mut self.controller;
        let progress = controller.poll(&mut self.volumes.engine, Instant::now());
        let request = controller
            .take_namespace_request()
            .inspect(|_| controller.complete_namespace_request(Ok(4)));
        controller.arm_doorbells();
        progress || request.is_some()
    }

    /// Rings in every way that the controller may be listening to.
    fn ring(&mut self, doorbell: usize, value: u32) {
        let [shadows, _] = self.controller.state().live.shadow;
        if shadows != 0 {
            let _ = self.controller.memory().store(shadows + 4 * doorbell as u64, value);
        }
        self.controller.write(Space::Bar0, DOORBELLS + 4 * doorbell, value.as_bytes());
    }

    fn access(&mut self, space: Space, input: &mut Input<'_>) {
        let (offset, bytes) = (usize::from(input.get::<u16>()), input.bytes());
        if (offset + bytes.len()) as u64 <= self.controller.size(space) {
            self.controller.write(space, offset, bytes);
            self.controller.read(space, offset, &mut bytes.to_vec());
        }
    }

    fn step(&mut self, step: u8, input: &mut Input<'_>) {
        let live = &self.controller.state().live;
        match step {
            REGISTER => self.access(Space::Bar0, input),
            CONFIG => self.access(Space::Config, input),
            POKE => drop(self.controller.memory().write(input.get::<u16>().into(), input.bytes())),
            SUBMIT => {
                let (qid, command) = (usize::from(input.byte()) % QUEUES, input.get::<Command>());
                let ring = live.sqs[qid].ring;
                let at = live.sqs[qid].address_of(ring.tail());
                if ring.exists() && self.controller.memory().write(at, command.as_bytes()).is_ok() {
                    self.ring(2 * qid, ((ring.tail() + 1) % ring.entries()).into());
                }
            }
            CONSUME => {
                let qid = usize::from(input.byte()) % QUEUES;
                self.ring(2 * qid + 1, live.cqs[qid].ring.tail().into());
            }
            ANSWER => drop(self.volumes.answer(input.byte())),
            RUN_UNTIL_IDLE => while self.volumes.answer(0) | self.poll() {},
            REMAP => {
                let (choice, memory) = (input.byte(), self.controller.memory());
                let address = u64::from(choice & 1) * MEMORY / 2;
                memory.unmap(address, 1);
                if choice & 2 != 0 {
                    memory.map(region(&self.memory, address, MEMORY / 2, choice & 4 != 0)).unwrap();
                }
            }
            RESTART => {
                // That lets go of the files, and leaves them as a kill would.
                self.controller.power_off();
                self.controller = start(&self.memory, &self.files, true);
                self.volumes = Volumes::new();
            }
            _ => self.controller.reset(),
        }
        self.controller.commit();
    }

    /// Checks that each command in flight has one completion entry reserved, and no other has.
    fn check(&self) {
        let state = self.controller.state();
        let cqs = &state.live.cqs[..state.live.queues_used()];
        for cq in cqs.iter().filter(|cq| cq.ring.exists()) {
            assert!(cq.ring.head().max(cq.ring.tail()).max(cq.reserved()) < cq.ring.entries());
        }
        if !state.live.csts().cfs() {
            let roles = state.in_flight.iter().map(|entry| entry.role);
            let running = roles.filter(|&role| role == Role::COMMAND || role == Role::WAITING);
            let reserved = cqs.iter().skip(1).map(|cq| usize::from(cq.reserved()));
            assert_eq!(reserved.sum::<usize>(), running.count());
        }
    }
}

/// The input is accepted if the guest has written, and no command has failed.
fn run(mut input: Input<'_>) -> bool {
    let memory = sealed_file("guest", MEMORY as usize).unwrap();
    let files = Controller::files(input.byte() & 1 != 0).unwrap();
    let controller = start(&memory, &files, false);
    let mut machine = Machine { controller, volumes: Volumes::new(), memory, files };
    while let Some(step) = input.step() {
        // With the top bit, the worker gets no turn before the next step.
        machine.step(step & 0xf, &mut input);
        if step & 0x80 == 0 {
            machine.poll();
        }
    }
    machine.check();
    let Machine { mut controller, mut volumes, .. } = machine;
    let has_failed = controller.state().errors[0].as_bytes().iter().any(|&byte| byte != 0);
    controller.power_off();
    controller.drop_orphans(&mut volumes.engine);
    volumes.finish();
    controller.health().writes > 0 && !has_failed
}

fn seeds() -> Vec<Seed> {
    use admin::Opcode as Admin;
    use nvm::Opcode as Nvm;
    const DATA: u64 = 8 * PAGE;
    let command = |opcode, nsid, address, [cdw10, cdw11, cdw12]: [u32; 3]| {
        let (dptr, mptr) = ([address, address + PAGE], DATA + 4 * PAGE);
        Command { opcode, nsid, dptr, mptr, cdw10, cdw11, cdw12, ..Command::default() }
    };
    let admin =
        |opcode: Admin, nsid, address, dwords| (0, command(opcode.0, nsid, address, dwords));
    let io = |opcode: Nvm, dwords| (1, command(opcode.0, 1, DATA, dwords));
    let submit =
        |seed: Seed, (qid, command): (u8, Command)| seed.byte(SUBMIT).byte(qid).put(command);
    let finish =
        |seed, it: (u8, Command)| submit(seed, it).byte(RUN_UNTIL_IDLE).byte(CONSUME).byte(it.0);
    let set = |seed: Seed, Register(offset), value: u32| {
        seed.byte(REGISTER).put(offset as u16).bytes(value.as_bytes())
    };
    let enabled = |mapped| {
        let seed = set(set(Seed::of([mapped]), Register::AQA, 0x7_0007), Register::ACQ, 0x1000);
        let commands = [
            admin(Admin::CREATE_CQ, 0, 2 * PAGE, [0x7_0001, 0x1_0003, 0]),
            admin(Admin::CREATE_SQ, 0, 3 * PAGE, [0x7_0001, 0x1_0001, 0]),
            io(Nvm::WRITE, [510, 0, 3]),
        ];
        commands.into_iter().fold(set(seed, Register::CC, 0x46_0001), finish)
    };
    let (read, with_pi) = (io(Nvm::READ, [510, 0, 3]), 1 << 29 | 1 << 28 | 1);
    let mut listed = read;
    listed.1.set_sgl(SglKind::DATA_BLOCK, 2048);
    listed.1.dptr[0] = DATA;
    let scripts = [
        vec![read, listed, io(Nvm::COMPARE, [510, 0, 3]), io(Nvm::VERIFY, [0, 0, 1500])],
        vec![io(Nvm::WRITE_ZEROES, [0, 0, 9]), io(Nvm::DATASET_MANAGEMENT, [1, 4, 0])],
        vec![admin(Admin::DOORBELL_BUFFER_CONFIG, 0, 4 * PAGE, [0; 3]), io(Nvm::FLUSH, [0; 3])],
        [0, 1, 2, 3].map(|cns| admin(Admin::IDENTIFY, 1, DATA, [cns, 0, 0])).into(),
        [1, 2, 3].map(|log| admin(Admin::GET_LOG_PAGE, !0, DATA, [log | 15 << 16, 0, 0])).into(),
        [Admin::SET_FEATURES, Admin::GET_FEATURES].map(|it| admin(it, 0, 0, [6, 0, 0])).into(),
        vec![admin(Admin::ASYNC_EVENT_REQUEST, 0, 0, [0; 3]), admin(Admin::ABORT, 0, 0, [1, 0, 0])],
        [Admin::DELETE_SQ, Admin::DELETE_CQ].map(|it| admin(it, 0, 0, [1, 0, 0])).into(),
        vec![admin(Admin::NAMESPACE_MANAGEMENT, 2, DATA, [1, 0, 0])],
        vec![
            admin(Admin::FORMAT_NVM, 1, 0, [0x61, 0, 0]),
            io(Nvm::WRITE, [0, 0, with_pi]),
            io(Nvm::READ, [0, 0, 1]),
        ],
    ];
    let mut seeds: Vec<_> = scripts.map(|it| it.into_iter().fold(enabled(0), finish)).into();
    seeds.push(submit(enabled(1), read).byte(RESTART).byte(ANSWER).byte(0).byte(RESET));
    seeds.push(set(submit(enabled(0), read), Register::CC, 0x46_4001).byte(RUN_UNTIL_IDLE));
    let seed = enabled(0).byte(CONFIG).put(4u16).bytes(&[6]).byte(REMAP).byte(7);
    seeds.push(seed.byte(POKE).put(DATA as u16).bytes(&[1; 32]));
    seeds
}

/// Where [`follow_list`] has writable memory. Its lists are in the read-only page at 0.
const BUFFERS: u64 = 0x12 * PAGE;

/// Checks that a transfer changes only bytes that the command or a list names.
fn follow_list(mut input: Input<'_>) -> bool {
    const SIZE: usize = 4 * PAGE as usize;
    let (command, length) = (input.get::<Command>(), usize::from(input.get::<u16>()) % SIZE);
    let (is_metadata, offset) = (input.byte() & 1 != 0, input.get::<u16>() as u64 % PAGE);
    let list = &input.0[..input.0.len().min((PAGE - offset) as usize)];
    let (file, mut memory) =
        (sealed_file("guest", BUFFERS as usize + SIZE).unwrap(), GuestMemory::default());
    file.write_all_at(list, offset).unwrap();
    memory.map(region(&file, 0, PAGE, false)).unwrap();
    memory.map(region(&file, BUFFERS, SIZE as u64, true)).unwrap();

    let cursor = match is_metadata {
        true => Ok(Cursor::metadata(&memory, &command, length)),
        false => Cursor::data(&memory, &command, length),
    };
    let outcome = cursor.and_then(|mut cursor| cursor.write(&vec![0xff; length]));

    let mut buffers = vec![0; SIZE];
    memory.read(BUFFERS, &mut buffers).unwrap();
    let mut excuse = |address: u64, length: u64| {
        let clip = |address: u64| address.saturating_sub(BUFFERS).min(SIZE as u64) as usize;
        buffers[clip(address)..clip(address.saturating_add(length))].fill(0);
    };
    let entries = [command.dptr.as_bytes(), &[0; 16], list, &[0; 16]].concat();
    for entry in entries.windows(16).map(|it| SglDescriptor::read_from_bytes(it).unwrap()) {
        match command.data_pointer().0 {
            0 => excuse(entry.address, PAGE - entry.address % PAGE),
            _ => excuse(entry.address, entry.length.into()),
        }
    }
    if is_metadata {
        excuse(command.mptr, length as u64);
    }
    assert!(buffers == [0; SIZE], "a byte was written that nothing names");
    outcome.is_ok()
}

fn lists() -> Vec<Seed> {
    let seed = |flags, dptr, is_metadata, offset: u16| {
        let command = Command { flags, dptr, ..Command::default() };
        Seed::default().put(command).put(9000u16).byte(is_metadata).put(offset)
    };
    let sgl = |kind, address, length| SglDescriptor { address, length, kind, reserved: [0; 3] };
    let data = |address| sgl(SglKind::DATA_BLOCK, address, 4500);
    let rest = [data(BUFFERS + 1), sgl(SglKind::LAST_SEGMENT, 48, 16), data(BUFFERS + 8000)];
    let first = sgl(SglKind::SEGMENT, 16, 32);
    vec![
        seed(0, [BUFFERS + 512, 4080], 0, 4080).put([BUFFERS + 3 * PAGE, BUFFERS + PAGE]),
        seed(0x40, zerocopy::transmute!(first), 0, 16).put(rest),
        seed(0x80, [0; 2], 1, 0).put(first).put(rest),
    ]
}
