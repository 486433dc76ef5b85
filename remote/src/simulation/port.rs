//! A real Falcon initiator, in place of the connection that gives it sockets and a clock.

use std::io::Stdin;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, Mutex};

use crate::falcon::MAX_PACKET;
use crate::falcon::endpoint::{Broken, Wire};
use crate::falcon::nvme::initiator::Initiator;
use crate::falcon::time::Ticks;
use crate::falcon::wire::ResyncCode;
use crate::initiator::{Connection, Error, Outcome, Tag, TargetResponse, Tcmd};

/// Keeps what is sent, with its path.
pub(crate) struct Tray {
    scratch: Vec<u8>,
    pub packets: Vec<(u8, Vec<u8>)>,
}

impl Default for Tray {
    fn default() -> Self {
        Self { scratch: vec![0; MAX_PACKET], packets: Vec::new() }
    }
}

impl Wire for Tray {
    fn buffer(&mut self) -> &mut [u8] {
        &mut self.scratch
    }

    fn send(&mut self, length: usize, path: u8) {
        self.packets.push((path, self.scratch[..length].to_vec()));
    }
}

/// Both ends are ours, so neither may ever find the other breaking the protocol.
pub(crate) fn assert_is_the_networks_fault(broken: Broken) {
    let expected =
        [Broken::Dead, Broken::PullFailed, Broken::Abandoned(ResyncCode::RETRIES_EXHAUSTED)];
    assert!(expected.contains(&broken), "{broken}");
}

pub(super) struct Port {
    pub engine: Initiator,
    pub now: Ticks,
    pub arrived: Vec<Vec<u8>>,
    pub leaving: Tray,
}

/// The link's end of a port. Nobody waits on its descriptor.
pub(super) struct Plug(pub Arc<Mutex<Port>>, pub Stdin);

impl AsFd for Plug {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.1.as_fd()
    }
}

impl Connection for Plug {
    fn has_room(&self) -> bool {
        self.0.lock().unwrap().engine.has_room()
    }

    fn submit(&mut self, tag: Tag, tcmd: &Tcmd) {
        self.0.lock().unwrap().engine.submit(tag, tcmd);
    }

    fn transmit(&mut self, memory: &[u8]) -> Result<bool, Error> {
        let Port { engine, now, leaving, .. } = &mut *self.0.lock().unwrap();
        engine.transmit(*now, memory, leaving);
        Ok(false)
    }

    fn receive(
        &mut self,
        memory: &mut [u8],
        done: &mut dyn FnMut(Tag, Outcome),
    ) -> Result<(), Error> {
        let Port { engine, now, arrived, .. } = &mut *self.0.lock().unwrap();
        let done = &mut |tag, response: TargetResponse| done(tag, response.outcome);
        let taken =
            arrived.drain(..).try_for_each(|mut it| engine.receive(*now, &mut it, memory, done));
        let result = taken.and_then(|()| engine.endpoint.expire(*now));
        Ok(result.inspect_err(|&broken| assert_is_the_networks_fault(broken))?)
    }
}
