//! A real I/O queue for a simulation, on one end of a socket pair, which passes bytes on at once.

use std::io::IoSlice;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;

use fastrand::Rng;
use vhost_nvme_spec::Status;
use vhost_nvme_spec::fabrics::{self, Connect, ConnectData, Kind};
use zerocopy::{FromBytes, IntoBytes};

use crate::tcp::Digests;
use crate::tcp::host::io_queue::IoQueue;
use crate::tcp::host::limits::Limits;
use crate::tcp::host::namespace::Abilities;
use crate::tcp::host::queue::{Data, Queue};
use crate::tcp::host::stream::Stream;
use crate::tcp::pdu::Initialize;
use crate::tcp::wire::Wire;
use crate::{Connection, MAX_TCMD_BYTES, Span, TargetInfo};

/// What an NVMe/TCP connection is like.
#[derive(Clone, Copy, Debug)]
pub struct TcpOptions {
    digests: Digests,
    depth: u16,
    in_capsule: u32,
    /// The socket's room for sending.
    buffer: usize,
    /// The chance that a piece of the stream has a bit flipped. Only digests would notice.
    pub corruption: f32,
}

impl TcpOptions {
    pub fn random(random: &mut Rng) -> Self {
        let digests = Digests { header: random.bool(), data: random.bool() };
        Self {
            digests,
            depth: if random.bool() { 255 } else { random.u16(1..5) },
            in_capsule: [0, 8192, MAX_TCMD_BYTES][random.usize(..3)],
            buffer: 4096 << random.u8(..5),
            corruption: if digests.header && digests.data { 0.01 * random.f32() } else { 0.0 },
        }
    }
}

/// Greets and connects by `exchange`, which returns the target's answer to some bytes.
pub fn connect(
    socket: UnixStream,
    options: TcpOptions,
    mut names: ConnectData,
    info: TargetInfo,
    mut exchange: impl FnMut(&[u8]) -> Vec<u8>,
) -> Box<dyn Connection> {
    let response = exchange(Limits::request(options.digests).as_bytes());
    let response = Initialize::read_from_bytes(&response).unwrap();
    let mut queue =
        Queue::new(Limits::from_response(&response, options.digests).unwrap(), options.depth);

    let connect = Connect {
        opcode: fabrics::OPCODE,
        kind: Kind::CONNECT,
        qid: 1,
        sqsize_z: options.depth,
        cattr: Connect::DISABLE_SQ_FLOW_CONTROL,
        ..Connect::default()
    };
    let memory = names.as_mut_bytes();
    let data = Data::ToTarget(Span { offset: 0, length: memory.len() as u32 });
    queue.submit(0, zerocopy::transmute!(connect), data);
    queue.seal(memory);
    let mut slices = [IoSlice::new(&[]); 4];
    queue.output(memory, &mut slices);
    let request = slices.each_ref().map(|slice| &**slice).concat();
    queue.advance_output(request.len());
    let mut status = None;
    queue.input(0, &exchange(&request), memory, &mut |_, it| status = Some(it.status())).unwrap();
    assert_eq!(status, Some(Status::SUCCESS));

    queue.limits().in_capsule = options.in_capsule;
    rustix::net::sockopt::set_socket_send_buffer_size(&socket, options.buffer).unwrap();
    let mut stream = Stream::over(Wire::new(OwnedFd::from(socket).into()), queue);
    stream.stop_blocking().unwrap();
    let abilities = Abilities {
        nsid: 1,
        info,
        max_blocks: MAX_TCMD_BYTES / (info.block_size + info.metadata),
        max_zeroes: Some(1 << 16),
        zeroes_deallocate: true,
        max_deallocation: None,
        must_check_deallocation: false,
        checks: true,
        silent_cache: false,
        ana_group: None,
    };
    Box::new(IoQueue::new(stream, abilities, options.depth))
}
