//! Fuzzes both front ends with a VMM that sends arbitrary messages, through what a relay records of
//! the connection. The worker may be replaced at any time, and the guest may write anywhere.

use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use rustix::event::{EventfdFlags, eventfd};
use rustix::net::SendFlags;
use uuid::Uuid;
use vhost::vhost_user::message::FrontendReq;
use vhost_nvme_catalog::DeviceKind;
use vhost_nvme_frontend::nvme::{Controller, NamespaceVisibility, Nvme};
use vhost_nvme_frontend::testing::blk::{Descriptor, NEXT, WRITE};
use vhost_nvme_frontend::vfio_user::Inbox;
use vhost_nvme_frontend::vfio_user::message::{DmaMap, Header, Request};
use vhost_nvme_frontend::{FrontEnd, Health, PollerHandle, VmmConnection};
use vhost_nvme_fuzz_kit::{Harness, Input, Seed};
use vhost_nvme_spec::Command;
use vhost_nvme_spec::registers::Register;
use vhost_nvme_sys::poller::Poller;
use vhost_nvme_sys::shared_memory::sealed_file;
use vhost_nvme_volume::testing::Volumes;
use zerocopy::{FromBytes, IntoBytes};

use crate::supervisor::channel::send_with;
use crate::supervisor::messages::SocketSpec;
use crate::supervisor::protocol::{Protocol, RelayError};
use crate::supervisor::vfio_user::VfioUser;
use crate::supervisor::vhost_user::VhostUser;

pub const VFIO_USER: Harness =
    Harness { name: "vfio-user", seeds: vfio_user_seeds, run: converse::<VfioUser> };
pub const VHOST_USER: Harness = Harness {
    name: "vhost-user and virtqueues",
    seeds: vhost_user_seeds,
    run: converse::<VhostUser>,
};

const MEMORY: u64 = 1 << 16;

// The steps of an input.
const MESSAGE: u8 = 0;
const POKE: u8 = 1;
const ANSWER: u8 = 2;
const RESTART: u8 = 3;
const POKE_OTHER: u8 = 4;

// The descriptors that a message can bring.
const GUEST: u8 = 0;
const OTHER: u8 = 1;
const EVENTFD: u8 = 2;
const SOCKET: u8 = 3;

trait Fuzzed: Protocol + Sized {
    /// The offset of the size field in a header, and how many bytes of a message that size leaves
    /// out.
    const SIZE: (usize, usize);

    fn new(choice: u8) -> Self;
    fn front_end() -> Box<dyn FrontEnd>;
    /// Checks an answer, and returns whether it reports success.
    fn check(request: &[u8], answer: &[u8]) -> bool;
}

impl Fuzzed for VfioUser {
    const SIZE: (usize, usize) = (4, 0);

    fn new(choice: u8) -> Self {
        let (device, path, poll) = (Uuid::nil(), String::new(), choice & 1 != 0);
        Self::new(&SocketSpec { device, path, kind: DeviceKind::Nvme, poll }).unwrap()
    }

    fn front_end() -> Box<dyn FrontEnd> {
        let view = Mutex::new(NamespaceVisibility::new(false));
        Box::new(Nvme::new(Controller::new(Uuid::nil(), Health::default()), view.into()))
    }

    fn check(request: &[u8], answer: &[u8]) -> bool {
        let [request, answer] = [request, answer].map(|it| Header::read_from_prefix(it).unwrap().0);
        assert_eq!((request.id, request.request), (answer.id, answer.request));
        answer.flags & Header::ERROR == 0
    }
}

impl Fuzzed for VhostUser {
    const SIZE: (usize, usize) = (8, 12);

    fn new(_: u8) -> Self {
        Self::default()
    }

    fn front_end() -> Box<dyn FrontEnd> {
        Box::new(vhost_nvme_frontend::testing::blk::device())
    }

    fn check(request: &[u8], answer: &[u8]) -> bool {
        assert!(answer.is_empty() || answer[..4] == request[..4]);
        true
    }
}

struct Worker {
    front_end: Box<dyn FrontEnd>,
    volumes: Volumes,
    socket: UnixStream,
    inbox: Inbox,
}

impl Worker {
    fn start<P: Fuzzed>(protocol: &P) -> Self {
        let ((socket, theirs), mut front_end) = (UnixStream::pair().unwrap(), P::front_end());
        let files = protocol.files().into_iter().map(|fd| fd.try_clone_to_owned().unwrap().into());
        let connection = VmmConnection {
            socket: theirs,
            files: files.collect(),
            is_resumed: protocol.is_established(),
        };
        let watcher = PollerHandle { poller: Arc::new(Poller::new().unwrap()), first_token: 0 };
        front_end.attach(connection, watcher).unwrap();
        Self { front_end, volumes: Volumes::new(), socket, inbox: Inbox::default() }
    }

    fn poll(&mut self) -> bool {
        let progress = self.front_end.poll(&mut self.volumes.engine, Instant::now());
        self.front_end.enable_notifications();
        progress
    }

    /// Returns the answer, which may be empty.
    fn ask<P: Fuzzed>(
        &mut self,
        request: &[u8],
        fds: &[BorrowedFd<'_>],
    ) -> Result<Vec<u8>, RelayError> {
        assert!(P::length(request).is_ok_and(|length| length == Some(request.len())));
        send_with(&self.socket, request, fds, SendFlags::empty()).unwrap();
        self.front_end.handle_event(0, &mut self.volumes.engine).map_err(|_| RelayError::Closed)?;
        if P::WORKER_TICKS.is_none() && request[0] == FrontendReq::GET_VRING_BASE as u8 {
            // Its answer waits for the requests in flight, which may keep making more.
            let _ = (0..64).all(|_| self.volumes.answer(0) | self.poll());
            self.front_end
                .handle_event(0, &mut self.volumes.engine)
                .map_err(|_| RelayError::Closed)?;
            self.inbox.fill(&self.socket)?;
            if self.inbox.is_empty() {
                return Err(RelayError::Closed);
            }
        }
        self.inbox.fill(&self.socket)?;
        let answer = self.inbox.take_sized(P::length).unwrap().map(|(bytes, _)| bytes.to_vec());
        assert!(self.inbox.is_empty(), "a request got more than one whole answer");
        Ok(answer.unwrap_or_default())
    }
}

struct Vmm<P> {
    protocol: P,
    worker: Worker,
    files: [File; 2],
    has_been_refused: bool,
}

impl<P: Fuzzed> Vmm<P> {
    fn descriptor(&self, choice: u8) -> OwnedFd {
        match choice % 4 {
            EVENTFD => eventfd(0, EventfdFlags::CLOEXEC).unwrap(),
            SOCKET => UnixStream::pair().unwrap().0.into(),
            file => self.files[usize::from(file)].try_clone().unwrap().into(),
        }
    }

    fn send(&mut self, input: &mut Input<'_>) -> Result<(), RelayError> {
        let (count, kinds, mut request) = (input.byte() % 4, input.byte(), input.bytes().to_vec());
        let fds: Vec<_> = (0..count).map(|nth| self.descriptor(kinds >> (2 * nth))).collect();
        // The size as given must upset nothing, but only a right one gets further.
        let _ = P::length(&request);
        let size = request.len().checked_sub(P::SIZE.1).ok_or(RelayError::Closed)? as u32;
        request
            .get_mut(P::SIZE.0..P::SIZE.0 + 4)
            .ok_or(RelayError::Closed)?
            .copy_from_slice(size.as_bytes());
        P::length(&request)?.ok_or(RelayError::Closed)?;
        if P::prepare(&mut request).is_some() {
            let borrowed: Vec<_> = fds.iter().map(AsFd::as_fd).collect();
            let answer = self.worker.ask::<P>(&request, &borrowed)?;
            self.has_been_refused |= !P::check(&request, &answer);
            self.protocol.record(&request, fds, &answer)?;
        }
        Ok(())
    }

    fn step(&mut self, step: u8, input: &mut Input<'_>) -> Result<(), RelayError> {
        match step % 5 {
            MESSAGE => self.send(input)?,
            ANSWER => drop(self.worker.volumes.answer(input.byte())),
            RESTART => {
                // The old worker ends first, and so lets go of the files.
                self.worker.front_end = P::front_end();
                self.worker = Worker::start(&self.protocol);
                self.protocol.replay(&mut |request, fds| {
                    let answer = self.worker.ask::<P>(request, fds)?;
                    assert!(P::check(request, &answer), "a new worker refuses what the last took");
                    Ok(())
                })?;
            }
            poke => {
                // The seal refuses a write past the end.
                let (file, at) = (&self.files[usize::from(poke == POKE_OTHER)], input.get::<u16>());
                let _ = file.write_at(input.bytes(), at.into());
            }
        }
        self.worker.poll();
        Ok(())
    }
}

/// The input is accepted if nothing is refused, and the guest's memory starts with an answer.
fn converse<P: Fuzzed>(mut input: Input<'_>) -> bool {
    let protocol = P::new(input.byte());
    let files = [(); 2].map(|()| sealed_file("guest", MEMORY as usize).unwrap());
    let mut vmm =
        Vmm { worker: Worker::start(&protocol), protocol, files, has_been_refused: false };
    while let Some(step) = input.step() {
        if vmm.step(step, &mut input).is_err() {
            vmm.has_been_refused = true;
            break;
        }
    }
    let Worker { mut front_end, mut volumes, .. } = vmm.worker;
    front_end.detach(&mut volumes.engine);
    volumes.finish();
    let mut start = [0; 16];
    vmm.files[0].read_exact_at(&mut start, 0).unwrap();
    !vmm.has_been_refused && start != [0; 16]
}

fn message(seed: Seed, fd: Option<u8>, header: &[u32], body: &[u8]) -> Seed {
    let seed = seed.byte(MESSAGE).byte(fd.is_some().into()).byte(fd.unwrap_or(0));
    seed.bytes(&[header.as_bytes(), body].concat())
}

fn poke(seed: Seed, at: u16, bytes: &[u8]) -> Seed {
    seed.byte(POKE).put(at).bytes(bytes)
}

fn vfio_user_seeds() -> Vec<Seed> {
    let say = |seed, Request(request), fd, body: &[u32]| {
        message(seed, fd, &[u32::from(request) << 16, 0, 0, 0], body.as_bytes())
    };
    let set =
        |seed, Register(at), value| say(seed, Request::REGION_WRITE, None, &[at, 0, 0, 4, value]);
    let identify = Command { opcode: 6, cdw10: 1, dptr: [0x2000, 0], ..Command::default() };
    let seeds = [0, 1].map(|mapped| {
        let mut seed = say(Seed::of([mapped]), Request::VERSION, None, &[0]);
        let map = [32, DmaMap::WRITE | 1, 0, 0, 0, 0, MEMORY as u32, 0];
        seed = say(seed, Request::DMA_MAP, Some(GUEST), &map);
        seed = say(seed, Request::DEVICE_GET_INFO, None, &[16, 0, 0, 0]);
        seed = say(seed, Request::DEVICE_GET_REGION_INFO, None, &[64, 0, 0, 0, 0, 0, 0, 0]);
        seed = say(seed, Request::DEVICE_GET_IRQ_INFO, None, &[16, 0, 2, 0]);
        seed = say(seed, Request::DEVICE_SET_IRQS, Some(EVENTFD), &[20, 0x24, 2, 0, 1]);
        seed = set(set(seed, Register::AQA, 0x7_0007), Register::ASQ, 0x1000);
        seed = poke(set(seed, Register::CC, 0x46_0001), 0x1000, identify.as_bytes());
        seed = set(seed.byte(RESTART), Register(0x1000), 1);
        seed = say(seed, Request::REGION_READ, None, &[0, 0, 7, 64]);
        seed = say(seed, Request::DMA_UNMAP, None, &[24, 0, 0, 0, 4096, 0]);
        say(seed, Request::DEVICE_RESET, None, &[])
    });
    seeds.into()
}

fn vhost_user_seeds() -> Vec<Seed> {
    use FrontendReq as R;
    let say = |seed, request: R, fd, body: &[u32]| {
        message(seed, fd, &[request as u32, 1, 0], body.as_bytes())
    };
    // The used ring is at 0, the table at 0x1000 and the available ring at 0x2000.
    let running = |features: u32| {
        let region = [0, 0, MEMORY as u32, 0, 0, 0, 0, 0];
        let messages: [(R, Option<u8>, &[u32]); 15] = [
            (R::GET_FEATURES, None, &[]),
            (R::SET_FEATURES, None, &[1 << 30 | 1 << 28 | features, 1]),
            (R::SET_PROTOCOL_FEATURES, None, &[0x922b, 0]),
            (R::SET_BACKEND_REQ_FD, Some(SOCKET), &[]),
            (R::GET_CONFIG, None, &[0, 4, 0, 0]),
            (R::GET_INFLIGHT_FD, None, &[0, 0, 0, 0, 8 << 16 | 1, 0]),
            (R::SET_INFLIGHT_FD, Some(OTHER), &[1792, 0, 0, 0, 8 << 16 | 1, 0]),
            (R::SET_MEM_TABLE, Some(GUEST), &[&[1, 0], &region[..]].concat()),
            (R::SET_LOG_BASE, Some(OTHER), &[4096, 0, 8192, 0]),
            (R::SET_VRING_NUM, None, &[0, 8]),
            (R::SET_VRING_BASE, None, &[0, 0]),
            (R::SET_VRING_ADDR, None, &[0, 0, 0x1000, 0, 0, 0, 0x2000, 0, 0, 0]),
            (R::SET_VRING_CALL, Some(EVENTFD), &[0, 0]),
            (R::SET_VRING_KICK, Some(EVENTFD), &[0, 0]),
            (R::SET_VRING_ENABLE, None, &[0, 1]),
        ];
        messages.into_iter().fold(Seed::of([0]), |seed, (it, fd, body)| say(seed, it, fd, body))
    };
    let request = |features, kind: u32, length, flags| {
        let entry = |address, length, flags, next| Descriptor { address, length, flags, next };
        let chain = [
            entry(0x3000, 16, NEXT, 1),
            entry(0x3010, length, NEXT | flags, 2),
            entry(0x4000, 1, WRITE, 0),
        ];
        let seed = poke(running(features), 0x1000, chain.as_bytes());
        let seed = poke(seed, 0x3000, [kind, 0, 511, 0, 8, 0, 8, 0].as_bytes());
        poke(seed, 0x2000, [0u16, 1, 0].as_bytes())
    };
    let kinds =
        [(0, 1024, WRITE), (1, 1024, 0), (4, 0, 0), (8, 20, WRITE), (11, 16, 0), (13, 16, 0)];
    let mut seeds: Vec<_> = kinds
        .map(|(kind, length, flags)| request(1 << 9, kind, length, flags).byte(ANSWER).byte(0))
        .into();
    let region = [0, 0, 0, 0, MEMORY as u32, 0, 0, 0, 0, 0];
    let seed = say(request(1 << 29 | 1 << 26, 0, 512, WRITE), R::REM_MEM_REG, None, &region);
    let seed = say(seed, R::ADD_MEM_REG, Some(GUEST), &region).byte(RESTART);
    let seed = say(seed, R::SET_CONFIG, None, &[32, 4, 0, 0]);
    seeds.push(
        say(seed, R::GET_VRING_BASE, None, &[0, 0]).byte(POKE_OTHER).put(1600u16).bytes(&[1; 32]),
    );
    seeds
}
