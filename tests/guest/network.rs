//! Data arrives intact over a network that loses, delays and reorders packets.

use vhost_nvme_tests::harness::{Disk, Network, Process, Target};

use crate::{job, no_complaints};

guest_test! {
    fn fio_verifies_while_nftables_drops_5_percent(transport) {
        let network = Network::new();
        let mut disk = Disk::new_in(&network, transport);
        network.lose(5);
        disk.start("--size 1G");
        no_complaints(&job("fio-mixed", &disk)?.run()?)?;
        // The job moves 80 MiB, in packets of at most 9,000 bytes.
        assert!(network.stop_losing() > 300);
        Ok(())
    }
}

guest_test! {
    fn fio_verifies_between_namespaces_with_delay_and_reordering(transport) {
        let near = Network::new();
        let far = near.neighbour();
        let mut line = near.command(env!("CARGO_BIN_EXE_delay-line"));
        let mut line = Process::spawn(line.args(["1000", "2000"]));
        line.ready();
        near.run(&format!("ip link set far netns {}", far.id()));
        // The MTU is the least that Falcon needs on IPv6.
        for (network, device, host) in [(&near, "near", 1), (&far, "far", 2)] {
            network.run(&format!(
                "ip link set {device} up mtu 4368; ip address add fd00::{host}/64 dev {device} nodad"
            ));
        }
        let target = Target::start_in(&far, "[fd00::2]", transport, "--capacity 1G --open");
        let mut disk = Disk::new_in(&near, transport);
        disk.start(&format!("--size 1G {}", target.flag()));
        no_complaints(&job("fio-mixed", &disk)?.run()?)
    }
}
