//! A controller that sends what it likes to the host's queue, and says what it likes of itself.

use std::io::IoSlice;

use rustix::net::{AddressFamily, SendFlags, Shutdown, SocketFlags, SocketType, send, socketpair};
use uuid::Uuid;
use vhost_nvme_fuzz_kit::{Harness, Input, Seed};
use vhost_nvme_spec::identify::{Controller, Namespace};
use vhost_nvme_spec::{Command, Status};
use zerocopy::{FromBytes, IntoBytes};

use crate::tcp::Digests;
use crate::tcp::digests::digest;
use crate::tcp::host::limits::Limits;
use crate::tcp::host::namespace;
use crate::tcp::host::namespace::Choice;
use crate::tcp::host::queue::{Data, Queue};
use crate::tcp::host::stream::Stream;
use crate::tcp::pdu::{Header, Initialize, Kind, ResponseCapsule, Terminate, Transfer};
use crate::tcp::wire::Wire;
use crate::{MAX_TCMD_BYTES, Op, Span, Tcmd};

pub const QUEUE: Harness = Harness { name: "NVMe/TCP at the host", seeds, run };
pub const IDENTIFY: Harness =
    Harness { name: "a target's Identify data", seeds: identities, run: identify };

const DEPTH: usize = 4;
/// Each command has this much of the memory, and a buffer at the start of that.
const ROOM: usize = 2048;
const UNTOUCHED: u8 = 0xa5;

// The steps of an input. The first two are followed by the buffer's length, in dwords.
const READ: u8 = 0;
const WRITE: u8 = 1;
const SEND: u8 = 2;
const ARRIVE: u8 = 3;

fn response(digests: u8) -> Initialize {
    let header = Header::bare::<Initialize>(Kind::IC_RESP);
    Initialize { header, digests, limit: 512, ..Initialize::default() }
}

/// Checks that each command ends once, and that only the buffer of a read in flight changes.
fn run(mut input: Input<'_>) -> bool {
    let greeting = input.sparse();
    let start = Terminate::read_from_prefix(&greeting).unwrap_or_default().0;
    let response = Initialize::read_from_prefix(&greeting).unwrap_or_default().0;
    let limits = Limits::from_response(&response, Digests { header: true, data: true });
    let Ok(limits) = Limits::check_start(&start).and(limits) else { return false };
    let mut queue = Queue::new(Limits { in_capsule: 256, ..limits }, DEPTH as u16);
    let mut memory = [UNTOUCHED; DEPTH * ROOM];
    // For each command in flight, how many bytes may arrive.
    let (mut flying, mut succeeded) = ([None; DEPTH], false);
    while let Some(step) = input.step() {
        match (step % 4, flying.iter().position(Option::is_none)) {
            (step @ (READ | WRITE), Some(tag)) => {
                let length = 4 * (u32::from(input.byte()) + 1);
                let span = Span { offset: (tag * ROOM) as u32, length };
                let data = if step == READ { Data::FromTarget(span) } else { Data::ToTarget(span) };
                queue.submit(tag as u16, Command::default(), data);
                flying[tag] = Some(if step == READ { length as usize } else { 0 });
            }
            (ARRIVE, _) => {
                let (bytes, before) = (input.sparse(), flying);
                let awaited = &mut memory[queue.awaited().range()];
                let placed = awaited.len().min(bytes.len()).min(usize::from(step / 4));
                awaited[..placed].copy_from_slice(&bytes[..placed]);
                let taken = queue.input(placed, &bytes[placed..], &mut memory, &mut |tag, end| {
                    flying[usize::from(tag)].take().expect("a command ends twice");
                    succeeded |= end.status() == Status::SUCCESS;
                });
                for (room, length) in memory.chunks_mut(ROOM).zip(before) {
                    room[..length.unwrap_or(0)].fill(UNTOUCHED);
                }
                assert!(memory == [UNTOUCHED; _], "data landed outside its buffer");
                if let Err(fatal) = taken {
                    assert!(queue.termination(&fatal).is_none_or(|request| request.len() <= 152));
                    return false;
                }
            }
            _ => {
                queue.seal(&memory);
                let mut slices = [IoSlice::new(&[]); 16];
                let count = queue.output(&memory, &mut slices);
                let length: usize = slices[..count].iter().map(|slice| slice.len()).sum();
                queue.advance_output(length.saturating_sub(usize::from(step / 4)));
            }
        }
    }
    succeeded
}

/// The C2HData that ends command 0.
fn all_data(data: &[u8], digests: Digests) -> Vec<u8> {
    let length = data.len() as u32;
    let mut header = digests.header::<Transfer>(Kind::C2H_DATA, length, 0);
    header.flags |= Header::LAST | Header::SUCCESS;
    let head = Transfer { header, length, ..Transfer::default() };
    let (_, first, second) = digests.of_pdu(true);
    [head.as_bytes(), &digest(head.as_bytes())[..first], data, &digest(data)[..second]].concat()
}

fn seeds() -> Vec<Seed> {
    let start = |digests, step, dwords_z| {
        Seed::default().sparse(response(digests).as_bytes()).byte(step).byte(dwords_z).byte(SEND)
    };
    let read = |digests| {
        start(digests, READ, 7)
            .byte(ARRIVE)
            .sparse(&all_data(&[1; 32], Digests::from_field(digests)))
    };
    let r2t = Transfer {
        header: Header::bare::<Transfer>(Kind::R2T),
        length: 1024,
        ..Default::default()
    };
    let header = Header::bare::<ResponseCapsule>(Kind::CAPSULE_RESP);
    let write = start(0, WRITE, 255).byte(ARRIVE).sparse(r2t.as_bytes()).byte(SEND).byte(ARRIVE);
    vec![
        read(0),
        read(3),
        write.sparse(ResponseCapsule { header, ..Default::default() }.as_bytes()),
    ]
}

/// Checks that a namespace which is taken can be sent commands that each get somewhere.
fn identify(mut input: Input<'_>) -> bool {
    // This kind of socket gives one answer to each read, as a controller's turns would.
    let (ours, theirs) =
        socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None).unwrap();
    let (cap, mut controller) = (input.get::<u64>().into(), Controller::default());
    let choice = Choice { id: Uuid::from_u128(input.byte().into()), nsid: None };
    input.patch(controller.as_mut_bytes());
    while let Some(pages) = input.step().filter(|_| input.0.len() > 1) {
        let mut data = vec![0; 4096 << (pages & 1)];
        input.patch(&mut data);
        if send(&theirs, &all_data(&data, Digests::default()), SendFlags::DONTWAIT).is_err() {
            break;
        }
    }
    rustix::net::shutdown(&theirs, Shutdown::Write).unwrap();
    let limits = Limits::from_response(&response(0), Digests::default()).unwrap();
    let mut stream = Stream::over(Wire::new(ours.into()), Queue::new(limits, 1));

    let Ok(abilities) = namespace::find(&mut stream, cap, &controller, choice) else {
        return false;
    };
    let stride = abilities.info.block_size + abilities.info.metadata;
    let blocks = MAX_TCMD_BYTES / stride;
    let data = Span { offset: 0, length: blocks * stride };
    for op in [Op::Read { data, protected: true }, Op::WriteZeroes { fua: false }, Op::Deallocate] {
        let (.., rest) = abilities.encode(Tcmd { op, blocks, ..Tcmd::FLUSH });
        assert!(rest.is_none_or(|rest| rest.blocks < blocks));
    }
    namespace::access(&mut stream, 1).is_ok()
}

fn identities() -> Vec<Seed> {
    // A patch is a sparse message without its length.
    let patch = |seed: Seed, bytes: &[u8]| {
        Seed([seed.0, Seed::default().sparse(bytes).0.split_off(2)].concat())
    };
    let controller =
        Controller { mdts: 5, ver: 0x2_0000, oncs: 8, cmic: 8, ..Controller::default() };
    let mut namespace = Namespace { nsze: 9, ..Namespace::default() };
    // The first format's LBADS.
    namespace.as_mut_bytes()[130] = 9;
    let answers: [&[u8]; 4] = [&[1], namespace.as_bytes(), &[3, 16, 0, 0, 1], &[0, 4]];
    let seed = patch(Seed::default().put(0u64).byte(0), controller.as_bytes());
    let seed = answers.into_iter().fold(seed, |seed, answer| patch(seed.byte(0), answer));
    vec![patch(seed.byte(1), [0u32, 0, 1, 0, 1, 0, 0, 0, 1].as_bytes())]
}
