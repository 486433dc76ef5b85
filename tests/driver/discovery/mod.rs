//! Discovery controllers, central and direct, and the daemons that use them.

mod daemon;
mod foreign;
mod logs;
mod registration;
mod state;
mod targets;
mod zoning;

use vhost_nvme_tests::discovery::{Host, subsystem};
use vhost_nvme_tests::harness::{Central, Target, Transport, eventually};

/// The two events, as dword 0 of a completion.
const LOG_CHANGED: u32 = 0x70_f002;
const HOSTS_CHANGED: u32 = 0x71_f102;

// The Discovery log's options.
const EXTENDED: u8 = 1;
const PORT_LOCAL: u8 = 2;
const EVERYTHING: u8 = 4;

// Statuses.
const INVALID_FIELD: u16 = 0x002;
const NO_ROOM: u16 = 0x132;
const DENIED: u16 = 0x286;

/// A host that is told of changes.
fn listener(address: &str, nqn: &str) -> Host {
    let mut host = Host::connect(address, nqn);
    host.listen();
    host
}

/// A direct controller that has registered one path to the subsystem `nqn.NAME`.
fn array(central: &Central, name: &str, address: &str) -> Host {
    let mut array = Host::connect(&central.address, &format!("nqn.array-{name}"));
    array.manage(0, &[subsystem(&format!("nqn.{name}"), address, 1)]).unwrap();
    array
}

fn registering(transport: Transport, central: &Central, flags: &str) -> Target {
    Target::start(transport, &format!("--capacity 4G --register {} {flags}", central.address))
}

#[track_caller]
fn wait_for_event(host: &mut Host, event: u32) {
    eventually("an event", || host.events().contains(&event));
}
