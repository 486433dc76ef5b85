//! What a relay records of a vhost-user connection: the last message that set each thing. When they
//! are replayed, a new worker sees what a VMM sends when it reconnects.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, OwnedFd};

use vhost::vhost_user::message::{FrontendReq as Request, MAX_MSG_SIZE};
use vhost_nvme_frontend::vfio_user::Hangup;
use zerocopy::{FromBytes, IntoBytes};

use super::protocol::{Protocol, RelayError, ReplaySink};

const VERSION: u32 = 1;
/// The size of a message's header: the request, the flags and the size of the body.
const HEADER: usize = 12;

/// The messages that are kept, in the order of their replay.
const KEPT: [Request; 17] = [
    Request::GET_FEATURES,
    Request::SET_OWNER,
    Request::GET_PROTOCOL_FEATURES,
    Request::SET_PROTOCOL_FEATURES,
    Request::SET_BACKEND_REQ_FD,
    Request::SET_INFLIGHT_FD,
    Request::SET_FEATURES,
    Request::SET_MEM_TABLE,
    Request::ADD_MEM_REG,
    Request::SET_LOG_BASE,
    Request::SET_VRING_NUM,
    Request::SET_VRING_BASE,
    Request::SET_VRING_ADDR,
    Request::SET_VRING_CALL,
    Request::SET_VRING_ERR,
    Request::SET_VRING_KICK,
    Request::SET_VRING_ENABLE,
];

/// Says what a kept message sets. Keys sort in the order of the replay.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    /// The request's index in [`KEPT`].
    rank: usize,
    /// The ring or the guest address that the message is about, or else zero.
    subject: u64,
}

impl Key {
    fn new(request: Request, subject: u64) -> Self {
        Self { rank: rank(request), subject }
    }
}

struct KeptMessage {
    bytes: Vec<u8>,
    fds: Vec<OwnedFd>,
}

/// The state of one vhost-user connection.
#[derive(Default)]
pub(crate) struct VhostUser {
    kept: BTreeMap<Key, KeptMessage>,
    is_established: bool,
}

/// Reads the value at `offset`, or gives zero if the message is too short.
fn field<T: FromBytes + Default>(bytes: &[u8], offset: usize) -> T {
    let value = bytes.get(offset..).and_then(|rest| T::read_from_prefix(rest).ok());
    value.map(|(value, _)| value).unwrap_or_default()
}

/// The index of `request` in [`KEPT`], or that array's length if the request is not kept.
fn rank(request: Request) -> usize {
    KEPT.iter().position(|&kept| kept == request).unwrap_or(KEPT.len())
}

impl VhostUser {
    fn has(&self, request: Request) -> bool {
        self.kept.keys().any(|key| key.rank == rank(request))
    }

    fn forget(&mut self, request: Request) {
        self.kept.retain(|key, _| key.rank != rank(request));
    }

    /// Takes the region at `address` out of the kept memory table, if that has it.
    fn remove_from_table(&mut self, address: u64) {
        const REGIONS: usize = HEADER + 8;
        const REGION: usize = 32;
        let key = Key::new(Request::SET_MEM_TABLE, 0);
        let Some(KeptMessage { bytes: table, fds }) = self.kept.get_mut(&key) else { return };
        let found =
            (0..fds.len()).find(|nth| field::<u64>(table, REGIONS + nth * REGION) == address);
        let Some(nth) = found else { return };
        fds.remove(nth);
        table.drain(REGIONS + nth * REGION..REGIONS + (nth + 1) * REGION);
        let size_and_count = [(table.len() - HEADER) as u32, fds.len() as u32];
        table[8..16].copy_from_slice(size_and_count.as_bytes());
        if fds.is_empty() {
            self.kept.remove(&key);
        }
    }
}

impl Protocol for VhostUser {
    /// The answer to Get Vring Base waits for the targets, and the VMM waits for that.
    const WORKER_TICKS: Option<u32> = None;

    fn length(bytes: &[u8]) -> Result<Option<usize>, Hangup> {
        let Ok(([_, flags, size], _)) = <[u32; 3]>::read_from_prefix(bytes) else {
            return Ok(None);
        };
        if flags & 0b11 != VERSION || size as usize > MAX_MSG_SIZE {
            return Err(Hangup::Other("it does not speak vhost-user; use a vhost-user-blk device"));
        }
        Ok(Some(HEADER + size as usize))
    }

    fn prepare(_: &mut [u8]) -> Option<bool> {
        Some(true)
    }

    fn sentinel(request: &[u8]) -> Option<&'static [u8]> {
        static GET_FEATURES: [u32; 3] = [Request::GET_FEATURES as u32, VERSION, 0];
        (field::<u32>(request, 0) != GET_FEATURES[0]).then_some(GET_FEATURES.as_bytes())
    }

    fn record(&mut self, bytes: &[u8], fds: Vec<OwnedFd>, answer: &[u8]) -> Result<(), RelayError> {
        self.is_established = true;
        let Ok(request) = Request::try_from(field::<u32>(bytes, 0)) else { return Ok(()) };
        let ring = u64::from(field::<u8>(bytes, HEADER));
        let address: u64 = field(bytes, HEADER + 8);
        let mut subject = if rank(request) >= rank(Request::SET_VRING_NUM) { ring } else { 0 };
        match request {
            Request::RESET_OWNER => self.forget(Request::SET_VRING_ENABLE),
            Request::SET_MEM_TABLE => self.forget(Request::ADD_MEM_REG),
            Request::ADD_MEM_REG => subject = address,
            Request::REM_MEM_REG => {
                self.kept.remove(&Key::new(Request::ADD_MEM_REG, address));
                self.remove_from_table(address);
            }
            Request::GET_VRING_BASE => {
                // This stops the ring. A new worker must leave it stopped, at the same position.
                self.kept.remove(&Key::new(Request::SET_VRING_KICK, ring));
                let base = [
                    Request::SET_VRING_BASE as u32,
                    VERSION,
                    8,
                    ring as u32,
                    field(answer, HEADER + 4),
                ];
                self.kept.insert(
                    Key::new(Request::SET_VRING_BASE, ring),
                    KeptMessage { bytes: base.as_bytes().into(), fds: Vec::new() },
                );
            }
            _ => {}
        }
        if rank(request) < KEPT.len() {
            self.kept
                .insert(Key::new(request, subject), KeptMessage { bytes: bytes.to_vec(), fds });
        }
        Ok(())
    }

    fn is_established(&self) -> bool {
        self.is_established
    }

    fn replay(&self, sink: &mut ReplaySink<'_>) -> Result<(), RelayError> {
        if self.has(Request::SET_VRING_KICK) && !self.has(Request::SET_INFLIGHT_FD) {
            let reason = "it keeps no list of requests in flight, so it must connect again";
            return Err(Hangup::Other(reason).into());
        }
        for message in self.kept.values() {
            let fds: Vec<_> = message.fds.iter().map(AsFd::as_fd).collect();
            sink(&message.bytes, &fds)?;
        }
        Ok(())
    }
}
