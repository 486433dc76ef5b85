//! A real Falcon initiator, in place of the connection that gives it sockets and a clock.

use std::io::Stdin;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, Mutex};

use vhost_nvme_transport::falcon::endpoint::Broken;
use vhost_nvme_transport::falcon::nvme::initiator::Initiator;
use vhost_nvme_transport::falcon::time::Ticks;
use vhost_nvme_transport::falcon::wire::ResyncCode;
use vhost_nvme_transport::testing::falcon::Tray;
use vhost_nvme_transport::{Connection, Error, Outcome, Tag, TargetResponse, Tcmd};

/// Both ends are ours, so neither may ever find the other breaking the protocol.
pub(crate) fn assert_is_the_networks_fault(broken: Broken) {
    let expected =
        [Broken::Dead, Broken::PullFailed, Broken::Abandoned(ResyncCode::RETRIES_EXHAUSTED)];
    assert!(expected.contains(&broken), "{broken}");
}

/// A Falcon initiator, its time, and the packets on their way in and out.
pub(super) struct InitiatorState {
    pub engine: Initiator,
    pub now: Ticks,
    pub arrived: Vec<Vec<u8>>,
    pub leaving: Tray,
}

/// The link's handle on an [`InitiatorState`]. Its descriptor is a dummy, on which nobody waits.
pub(super) struct SimulatedConnection(pub Arc<Mutex<InitiatorState>>, pub Stdin);

impl AsFd for SimulatedConnection {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.1.as_fd()
    }
}

impl Connection for SimulatedConnection {
    fn has_room(&self) -> bool {
        self.0.lock().unwrap().engine.has_room()
    }

    fn submit(&mut self, tag: Tag, tcmd: &Tcmd) {
        self.0.lock().unwrap().engine.submit(tag, tcmd);
    }

    fn transmit(&mut self, memory: &[u8]) -> Result<bool, Error> {
        let InitiatorState { engine, now, leaving, .. } = &mut *self.0.lock().unwrap();
        engine.transmit(*now, memory, leaving);
        Ok(false)
    }

    fn receive(
        &mut self,
        memory: &mut [u8],
        done: &mut dyn FnMut(Tag, Outcome),
    ) -> Result<(), Error> {
        let InitiatorState { engine, now, arrived, .. } = &mut *self.0.lock().unwrap();
        let done = &mut |tag, response: TargetResponse| done(tag, response.outcome);
        let taken =
            arrived.drain(..).try_for_each(|mut it| engine.receive(*now, &mut it, memory, done));
        let result = taken.and_then(|()| engine.endpoint.expire(*now));
        Ok(result.inspect_err(|&broken| assert_is_the_networks_fault(broken))?)
    }
}
