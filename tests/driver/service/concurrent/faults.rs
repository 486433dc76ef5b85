//! What goes wrong while the commands run. Each fault has been mended by the end of its round.

use std::thread::sleep;
use std::time::Duration;

use fastrand::Rng;
use rustix::process::Signal;
use vhost_nvme_tests::harness::Process;

use super::{Rig, TARGETS};

#[derive(Clone, Copy, Debug)]
pub(super) enum Fault {
    None,
    KillWorker,
    FreezeDaemon(Duration),
    Upgrade,
    KillTarget(usize, Duration),
    FreezeTarget(usize, Duration),
    /// The worker is killed while the target is frozen, and so with commands in flight.
    KillWorkerWhileFrozen(usize, Duration),
    SignalCommand(Signal),
}

impl Fault {
    pub(super) fn random(rng: &mut Rng) -> Self {
        let (target, length) = (rng.usize(..TARGETS), Duration::from_millis(rng.u64(..400)));
        match rng.u8(..12) {
            0 | 10.. => Self::None,
            1..3 => Self::KillWorker,
            3 => Self::FreezeDaemon(length),
            4..6 => Self::Upgrade,
            6 => Self::KillTarget(target, length),
            7 => Self::FreezeTarget(target, length),
            8 => Self::KillWorkerWhileFrozen(target, length),
            9 => Self::SignalCommand([Signal::INT, Signal::TERM, Signal::KILL][rng.usize(..3)]),
        }
    }

    pub(super) fn signals_command(self) -> bool {
        matches!(self, Self::SignalCommand(_))
    }

    pub(super) fn inject(self, rig: &mut Rig, command: &mut Process) {
        match self {
            Self::None => {}
            Self::KillWorker => rig.host.daemon().kill_worker(),
            Self::FreezeDaemon(length) => {
                rig.host.daemon().freeze();
                sleep(length);
                rig.host.daemon().thaw();
            }
            // One of the commands may be an upgrade too, and a second is refused meanwhile.
            Self::Upgrade => rig.insist("upgrade"),
            Self::KillTarget(target, length) => {
                rig.targets[target].kill();
                sleep(length);
                rig.targets[target].start_again();
            }
            Self::FreezeTarget(target, length) | Self::KillWorkerWhileFrozen(target, length) => {
                rig.targets[target].process().freeze();
                sleep(length);
                if matches!(self, Self::KillWorkerWhileFrozen(..)) {
                    rig.host.daemon().kill_worker();
                    sleep(length);
                }
                rig.targets[target].process().thaw();
            }
            Self::SignalCommand(signal) => command.signal_if_running(signal),
        }
    }
}
