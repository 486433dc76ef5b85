//! Addresses as real networks have them: wildcards, link-local ones, names with several, and paths
//! that pass only some packets.

use std::thread;

use vhost_nvme_tests::harness::Transport::{Falcon, Tcp};
use vhost_nvme_tests::harness::{
    Central, Disk, Fate, Network, Pdu, Process, Proxy, Target, Transport, binary, eventually,
};
use vhost_nvme_tests::{assert_same, pattern};

use crate::{BLOCK, SIZE};

on_both_transports!(
    silent_addresses_of_a_name_are_not_waited_for,
    silent_addresses_of_a_url_are_not_waited_for,
    a_name_is_followed_to_the_address_that_has_the_volume,
    a_link_local_address_takes_its_interface_by_name,
    a_wildcard_listener_lists_the_address_that_a_host_came_by,
    a_ready_line_has_an_address_that_another_machine_can_use,
);

const OPEN: &str = "--capacity 4G --open";

/// Two machines on one link, each with its own name for the interface.
struct Link {
    /// It has 198.51.100.1 and fe80::1, on `toStore`.
    host: Network,
    /// It has 198.51.100.2 and fe80::2, on `uplink`.
    store: Network,
}

impl Link {
    fn new() -> Self {
        let host = Network::new();
        let store = host.neighbour();
        let peer = format!("peer name uplink mtu 9000 netns {}", store.id());
        host.run(&format!("ip link add toStore mtu 9000 type veth {peer}"));
        for (network, name, last) in [(&host, "toStore", 1), (&store, "uplink", 2)] {
            network.run(&format!(
                "ip link set {name} addrgenmode none
                 ip address add 198.51.100.{last}/24 dev {name}
                 ip address add fe80::{last}/64 dev {name} nodad
                 ip link set {name} up"
            ));
        }
        eventually("the link to be up", || {
            host.run("ip link show toStore").contains("state UP")
                && store.run("ip link show uplink").contains("state UP")
        });
        Self { host, store }
    }

    /// Gives the store more addresses than a log has room for, which sort first and are out of reach.
    fn crowd_the_store(&self) {
        self.store.run("for i in $(seq 9); do ip address add 192.0.2.$i/32 dev lo; done");
    }
}

fn port(address: &str) -> &str {
    address.rsplit(':').next().unwrap()
}

/// The flags for `target`, with other hosts in place of the one in its `ready` line.
fn flag_at(target: &Target, hosts: &[&str]) -> String {
    let port = port(target.address());
    let addresses: Vec<_> = hosts.iter().map(|host| format!("{host}:{port}")).collect();
    target.flag().replace(target.address(), &addresses.join(","))
}

/// Starts a daemon in `network`, and checks that its disk works.
fn working_disk(network: &Network, flags: &str) -> Disk {
    let mut disk = Disk::new_in(network, Tcp);
    disk.start(&format!("{SIZE} {flags}"));
    let (mut driver, data) = (disk.connect(), pattern(1, 16 * BLOCK));
    driver.write_durably(0, &data);
    assert_same(&driver.read(0, 16), &data);
    disk
}

fn stored_url(disk: &Disk) -> String {
    disk.status()["targets"][0]["url"].as_str().unwrap().to_owned()
}

/// In turn, at 5 s each, these addresses would outlast the harness's patience.
fn silent_addresses_of_a_name_are_not_waited_for(transport: Transport) {
    let silent = (1..=14).map(|last| format!("2001:db8::{last} store\n"));
    let network = Network::new().with_hosts(&(String::from_iter(silent) + "127.0.0.1 store\n"));
    network.run("for i in $(seq 14); do ip address add 2001:db8::$i/128 dev lo nodad; done");
    let target = Target::start_in(&network, "127.0.0.1", transport, OPEN);
    network.drop_packets("meta nfproto ipv6");
    working_disk(&network, &flag_at(&target, &["store"]));
    assert!(network.stop_losing() > 0, "no silent address was tried");
}

/// So would these, over the several connections that a first start makes.
fn silent_addresses_of_a_url_are_not_waited_for(transport: Transport) {
    let network = Network::new();
    let target = Target::start_in(&network, "127.0.0.1", transport, OPEN);
    network.drop_packets("ip daddr 127.0.1.0/24");
    let hosts = ["127.0.1.1", "127.0.1.2", "127.0.1.3", "127.0.1.4", "127.0.1.5", "127.0.0.1"];
    working_disk(&network, &flag_at(&target, &hosts));
    assert!(network.stop_losing() > 0, "no silent address was tried");
}

/// A stale record of a name leads to another target, which answers first.
fn a_name_is_followed_to_the_address_that_has_the_volume(transport: Transport) {
    let network = Network::new().with_hosts("127.0.0.1 store\n127.0.0.2 store\n");
    let target = Target::start_in(&network, "127.0.0.2", transport, OPEN);
    let mut disk = working_disk(&network, &flag_at(&target, &["store"]));
    disk.stop();
    let port = target.address().rsplit(':').next().unwrap();
    let listener = format!("--{} 127.0.0.1:{port}", transport.name());
    let mut stranger = network.command(binary());
    let dir = tempfile::tempdir().unwrap();
    stranger.args(["target", "--capacity", "4G", "--dir"]).arg(dir.path());
    stranger.args(listener.split(' '));
    match transport {
        Tcp => stranger.args(["--nqn", target.urls()[0].rsplit('/').next().unwrap()]),
        _ => stranger.arg("--certificates").arg(target.fleet()),
    };
    let mut stranger = Process::spawn(&mut stranger);
    stranger.ready();
    disk.start("");
    disk.connect().write_durably(0, &pattern(2, BLOCK));
}

#[test]
fn falcon_takes_ipv4_where_ipv6_passes_only_tcp() {
    let network = Network::new().with_hosts("::1 store\n127.0.0.1 store\n");
    let target = Target::start_in(&network, "[::]", Falcon, OPEN);
    for hosts in [&["store"][..], &["[::1]", "127.0.0.1"]] {
        network.drop_packets("meta nfproto ipv6 meta l4proto udp");
        working_disk(&network, &flag_at(&target, hosts));
        assert!(network.stop_losing() > 0, "IPv6 was not tried");
    }
    network.drop_packets("meta l4proto udp");
    let flags = format!("{SIZE} {}", flag_at(&target, &["store"]));
    let refusal = Disk::new_in(&network, Tcp).spawn_up(&flags).refusal();
    assert!(refusal.contains("open UDP port"), "{refusal}");
}

fn a_link_local_address_takes_its_interface_by_name(transport: Transport) {
    let link = Link::new();
    let target = Target::start_in(&link.store, "[fe80::2%uplink]", transport, OPEN);
    working_disk(&link.host, &flag_at(&target, &["[fe80::2%toStore]"]));
    for (host, cure) in [("[fe80::2]", "%eth0"), ("[fe80::2%uplink]", "no interface \"uplink\"")] {
        let flags = format!("{SIZE} {}", flag_at(&target, &[host]));
        let refusal = Disk::new_in(&link.host, Tcp).spawn_up(&flags).refusal();
        assert!(refusal.contains(cure), "{refusal}");
    }
}

#[test]
fn a_link_local_entry_gets_the_interface_by_which_its_controller_is_reached() {
    let link = Link::new();
    for way in ["", "--pull"] {
        let central = Central::start_in(Some(&link.host), "[fe80::1%toStore]", "--open");
        let port_there = port(&central.address);
        let flags = format!("{OPEN} --register [fe80::1%uplink]:{port_there} {way}");
        let target = Target::start_in(&link.store, "[fe80::2%uplink]", Tcp, &flags);
        let port_of_target = port(target.address());
        central.wait_for(&[&format!("[fe80::2]:{port_of_target}")]);
        let disk = working_disk(&link.host, &format!("--discovery [fe80::1%toStore]:{port_there}"));
        let url = stored_url(&disk);
        assert!(url.starts_with(&format!("tcp://[fe80::2%toStore]:{port_of_target}/")), "{url}");
    }
}

fn a_wildcard_listener_lists_the_address_that_a_host_came_by(transport: Transport) {
    let link = Link::new();
    link.crowd_the_store();
    for (wildcard, came_by) in
        [("0.0.0.0", "198.51.100.2"), ("[::]", "198.51.100.2"), ("[::]", "[fe80::2%toStore]")]
    {
        let flags = format!("{OPEN} --discovery-listen {wildcard}:8009");
        let target = Target::start_in(&link.store, wildcard, transport, &flags);
        let flags = format!("--discovery {came_by} {}", target.certificates());
        let url = stored_url(&working_disk(&link.host, &flags));
        assert!(url.starts_with(&format!("{}://{came_by}:", transport.name())), "{url}");
    }
}

#[test]
fn a_wildcard_listener_registers_the_address_by_which_it_meets_the_controller() {
    let link = Link::new();
    link.crowd_the_store();
    for way in ["", "--pull"] {
        let central = Central::start_in(Some(&link.host), "198.51.100.1", "--open");
        let flags = format!("{OPEN} --register {} {way}", central.address);
        let target = Target::start_in(&link.store, "[::]", Tcp, &flags);
        let hosts = (1..=7).map(|last| format!("192.0.2.{last}")).chain(["198.51.100.2".into()]);
        let listed: Vec<_> = hosts.map(|ip| format!("{ip}:{}", port(target.address()))).collect();
        central.wait_for(&Vec::from_iter(listed.iter().map(String::as_str)));
    }
}

fn a_ready_line_has_an_address_that_another_machine_can_use(transport: Transport) {
    let link = Link::new();
    link.crowd_the_store();
    link.store.run("ip route add default via 198.51.100.1");
    for wildcard in ["0.0.0.0", "[::]"] {
        let flags = format!("{OPEN} --discovery-listen {wildcard}:8009");
        let target = Target::start_in(&link.store, wildcard, transport, &flags);
        assert_eq!(target.urls()[1], "discovery=198.51.100.2:8009");
        working_disk(&link.host, &target.flag());
    }
    let flags = format!("{OPEN} --advertise 192.0.2.9");
    let target = Target::start_in(&link.store, "0.0.0.0", transport, &flags);
    assert!(target.address().starts_with("192.0.2.9:"), "{}", target.address());
    let central = Central::start_in(Some(&link.store), "0.0.0.0", "");
    assert!(central.address.starts_with("198.51.100.2:"), "{}", central.address);
}

#[test]
fn a_target_that_admits_only_loopback_has_that_in_its_ready_line() {
    let link = Link::new();
    let target = Target::start_in(&link.store, "0.0.0.0", Tcp, "--capacity 4G");
    assert!(target.address().starts_with("127.0.0.1:"), "{}", target.address());
    working_disk(&link.store, &target.flag());
}

#[test]
fn tcp_names_the_mtu_when_large_packets_vanish() {
    let network = Network::new();
    let target = Target::start_in(&network, "127.0.0.1", Tcp, OPEN);
    let disk = working_disk(&network, &target.flag());
    let (mut driver, data) = (disk.connect(), pattern(2, 16 * BLOCK));
    network.drop_packets("meta length > 1500");
    thread::scope(|scope| {
        scope.spawn(|| {
            let line = disk.daemon().wait_for_log("Keep Alives arrive, but data does not");
            assert!(line.contains("MTU of 9000"), "{line}");
            network.stop_losing();
        });
        driver.write(0, &data);
    });
    assert_same(&driver.read(0, 16), &data);

    network.drop_packets("meta length > 1500");
    let flags = format!("{SIZE} {}", target.flag());
    let refusal = Disk::new_in(&network, Tcp).spawn_up(&flags).refusal();
    assert!(refusal.contains("MTU of 9000"), "{refusal}");
}

#[test]
fn a_url_needs_no_nqn_where_there_is_one_subsystem() {
    let mut target = Target::start(Tcp, "--capacity 4G --nqn nqn.only");
    let flag = format!("--target tcp://{}", target.address());
    let mut disk = crate::disk(&flag);
    disk.connect().write_durably(0, &pattern(1, BLOCK));
    assert_eq!(stored_url(&disk), target.urls()[0]);

    // The same flag is then known for that target, which therefore need not be up.
    disk.stop();
    target.stop();
    disk.start(&flag);
    target.start_again();
    assert_same(&disk.connect().read(0, 1), &pattern(1, BLOCK));

    // A new name is found too.
    disk.stop();
    target.stop();
    let mut renamed = std::process::Command::new(binary());
    renamed.args(["target", "--nqn", "nqn.renamed", "--tcp", target.address(), "--dir"]);
    let mut renamed = Process::spawn(renamed.arg(target.dir()));
    renamed.ready();
    disk.start(&flag);
    assert_same(&disk.connect().read(0, 1), &pattern(1, BLOCK));
}

#[test]
fn a_url_without_an_nqn_is_refused_with_the_names_to_choose_from() {
    let refusal = |address: &str| {
        Disk::new(Tcp).spawn_up(&format!("{SIZE} --target tcp://{address}")).refusal()
    };
    // The proxy renames the second of the log's two entries.
    let target = Target::start(Tcp, "--capacity 4G --nqn nqn.a --tcp 127.0.0.2:0");
    let proxy = Proxy::start(target.address().split(',').next().unwrap());
    proxy.meddle(|pdu| {
        if pdu.kind() == Pdu::C2H_DATA && pdu.data().len() == 2 * 1024 {
            pdu.data()[1024 + 256..][..5].copy_from_slice(b"nqn.b");
        }
        Fate::Pass
    });
    let message = refusal(proxy.address());
    assert!(message.contains("add /NQN") && message.contains("nqn.a, nqn.b"), "{message}");

    let central = Central::start("--open");
    let message = refusal(&central.address);
    assert!(message.contains("--discovery"), "{message}");
}
