//! Hosts that each ask for a queue for every one of their 64 cores.

use vhost_nvme_spec::admin::{Feature, Opcode};
use vhost_nvme_spec::{Command, fabrics};

use crate::host::{Rig, admin_command, connect};

#[test]
fn later_hosts_are_granted_fewer_queues_and_can_connect_them_all() {
    let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    let raised = rustix::process::Rlimit { current: limit.maximum, ..limit };
    rustix::process::setrlimit(rustix::process::Resource::Nofile, raised).unwrap();
    let rig = Rig::memory();
    let set_queues = admin_command(Opcode::SET_FEATURES, 0, Feature::NUMBER_OF_QUEUES.0.into());
    let ask_for_64 = Command { cdw11: 0x3f_003f, ..set_queues };

    // They all ask before any connects an I/O queue, as after a restart of the target.
    let mut hosts = Vec::new();
    for host in 0..24 {
        let (mut admin, controller) = rig.admin(host, 0);
        let granted = admin.run(ask_for_64, &[], 0).ok().outcome().1 as u16 + 1;
        hosts.push((admin, rig.connect_data(host, controller), granted));
    }
    let grants: Vec<_> = hosts.iter().map(|host| host.2).collect();
    assert_eq!(grants[..8], [64, 64, 63, 53, 44, 36, 30, 25]);
    assert_eq!(grants[23], 1);

    let mut queues = Vec::new();
    for (_, names, granted) in &hosts {
        for qid in 1..=*granted {
            let mut queue = rig.dial().initialize(false, 0);
            queue.connect(connect(qid), *names).ok();
            queues.push(queue);
        }
    }
    let (_, names, granted) = &hosts[23];
    let mut extra = rig.dial().initialize(false, 0);
    assert_eq!(
        extra.connect(connect(granted + 1), *names).outcome().0,
        fabrics::INVALID_PARAMETERS
    );
    queues.last_mut().unwrap().read(0, 1).ok();
}
