//! Runs one command at a time on a stream that blocks.

use std::time::{Duration, Instant};

use vhost_nvme_spec::identify::Cns;
use vhost_nvme_spec::{Command, Completion, Status, admin};
use zerocopy::{FromBytes, IntoBytes};

use super::queue::Data;
use super::stream::Stream;
use crate::extension::{QUICK, bare, succeeded};
use crate::{Error, Span};

/// How long a target has to answer a Keep Alive.
pub(super) const PROMPT: Duration = Duration::from_secs(6);
/// How often a Keep Alive is sent during a longer wait.
const PROBE_INTERVAL: Duration = Duration::from_secs(2);
/// How often a command is sent if its data keeps failing its digest.
const ATTEMPTS: usize = 4;

/// The tag of an Asynchronous Event Request, which outlasts other commands.
pub(super) const EVENT: u16 = 2;

fn whole(bytes: &[u8]) -> Span {
    Span { offset: 0, length: bytes.len() as u32 }
}

impl Stream {
    /// Runs a command that has no data, and must succeed.
    pub(super) fn run(
        &mut self,
        name: &'static str,
        command: Command,
    ) -> Result<Completion, Error> {
        succeeded(name, self.exchange(command, Data::None, &mut [], QUICK)?)
    }

    /// Runs a command that sends `data`. The caller checks its status.
    pub(super) fn put(&mut self, command: Command, data: &mut [u8]) -> Result<Completion, Error> {
        self.exchange(command, Data::ToTarget(whole(data)), data, QUICK)
    }

    /// Runs a command that fills `data`, and must succeed.
    pub(super) fn get(
        &mut self,
        name: &'static str,
        command: Command,
        data: &mut [u8],
    ) -> Result<(), Error> {
        succeeded(name, self.exchange(command, Data::FromTarget(whole(data)), data, QUICK)?)
            .map(drop)
    }

    /// Reads the Identify structure that `cns` selects.
    pub(super) fn identify<T: FromBytes + IntoBytes>(
        &mut self,
        cns: Cns,
        nsid: u32,
    ) -> Result<T, Error> {
        let command = Command { nsid, cdw10: cns.0.into(), ..bare(admin::Opcode::IDENTIFY) };
        let mut structure = T::new_zeroed();
        self.get("Identify", command, structure.as_mut_bytes()).map(|()| structure)
    }

    /// Sends one command and waits up to `limit` for its completion. If its data fails a digest, it
    /// is sent again, up to [`ATTEMPTS`] times in all.
    pub(super) fn exchange(
        &mut self,
        command: Command,
        data: Data,
        memory: &mut [u8],
        limit: Duration,
    ) -> Result<Completion, Error> {
        let mut attempts = 1;
        loop {
            let completion = self.attempt(command, data, memory, limit)?;
            if completion.status() != Status::TRANSIENT_TRANSPORT_ERROR || attempts == ATTEMPTS {
                return Ok(completion);
            }
            attempts += 1;
        }
    }

    /// Sends a command once. If `limit` is longer than [`QUICK`], Keep Alives are sent during the
    /// wait, so that neither end gives up on a live peer or waits long for a dead one.
    fn attempt(
        &mut self,
        command: Command,
        data: Data,
        memory: &mut [u8],
        limit: Duration,
    ) -> Result<Completion, Error> {
        const COMMAND: u16 = 0;
        const KEEP_ALIVE: u16 = 1;
        self.queue.submit(COMMAND, command, data);
        let start = Instant::now();
        let mut answer = None;
        let mut heard = start;
        let mut probing = false;
        loop {
            self.send(memory)?;
            let mut event = self.event;
            self.receive(memory, &mut |tag, completion| match tag {
                COMMAND => answer = Some(completion),
                EVENT => event = Some(completion),
                _ => {
                    heard = Instant::now();
                    probing = false;
                }
            })?;
            self.event = event;
            // Wait for the Keep Alive too, since unanswered ones would fill the queue.
            if !probing && let Some(completion) = answer {
                return Ok(completion);
            }
            if heard.elapsed() >= QUICK || start.elapsed() >= limit {
                return Err(Error::Silent(limit.min(QUICK).as_secs()));
            }
            if limit > QUICK && !probing && heard.elapsed() >= PROBE_INTERVAL {
                self.queue.submit(KEEP_ALIVE, bare(admin::Opcode::KEEP_ALIVE), Data::None);
                probing = true;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::net::TcpListener;

    use super::*;
    use crate::tcp::HostOptions;
    use crate::tcp::pdu::{Header, Initialize, Kind, ResponseCapsule};

    #[test]
    fn a_slow_command_leaves_no_keep_alive_unanswered() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let target = std::thread::spawn(move || {
            let (mut socket, _) = listener.accept().unwrap();
            let header = Header::bare::<Initialize>(Kind::IC_RESP);
            let greeting = Initialize { header, limit: 4096, ..Initialize::default() };
            socket.write_all(greeting.as_bytes()).unwrap();
            // The ICReq, the command and a Keep Alive. Only the command is answered.
            socket.read_exact(&mut [0; 128 + 2 * 72]).unwrap();
            let header = Header::bare::<ResponseCapsule>(Kind::CAPSULE_RESP);
            socket.write_all(ResponseCapsule { header, ..Default::default() }.as_bytes()).unwrap();
        });
        let socket = crate::address::connect(address).unwrap();
        let mut stream = Stream::open(socket, 2, &HostOptions::default(), None).unwrap();
        let answer =
            stream.exchange(Command::default(), Data::None, &mut [], crate::extension::SLOW);
        assert!(matches!(answer, Err(Error::Closed)), "{answer:?}");
        target.join().unwrap();
    }
}
