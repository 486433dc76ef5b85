//! Falcon between the real host and the real target, on loopback sockets.

use std::io::{Read, Write};
use std::net::{TcpStream, UdpSocket};
use std::time::{Duration, Instant};

use uuid::Uuid;
use vhost_nvme_remote::falcon::{Fleet, HostCertificate, Psp, Rejected, TargetCertificate};
use vhost_nvme_remote::initiator::{
    Allocation, Connection, Control, Error, FalconAccess, Host, Op, Route, Span, TargetUrl, Tcmd,
};
use vhost_nvme_remote::poller::{Interest, Poller};
use vhost_nvme_remote::target::{Config, Storage, Target};
use vhost_nvme_spec::Status;

const HOST: Host = Host { name: Uuid::from_u128(1), id: Uuid::from_u128(2) };

struct Rig {
    fleet: Fleet,
    /// Falcon's, then NVMe/TCP's.
    urls: Vec<TargetUrl>,
}

/// Runs `test` beside a target that admits only [`HOST`], and returns what the target rejected.
fn with_target(address: &str, test: impl FnOnce(&Rig) + Send) -> Rejected {
    let (fleet, dir) = (Fleet::generate().unwrap(), tempfile::tempdir().unwrap());
    let certificate = TargetCertificate::from_pem(fleet.target.as_bytes()).unwrap();
    let mut target = Target::open(Config {
        storage: Storage::Files(dir.path().into()),
        capacity: Some(4 << 30),
        block_size: None,
        metadata: Some(0),
        nqn: None,
        allowed_hosts: vec![HOST.nqn()],
        tcp: vec![address.parse().unwrap()],
        open: false,
        security: Default::default(),
        falcon: Some((address.parse().unwrap(), certificate)),
    })
    .unwrap();
    let rig = Rig { fleet, urls: target.urls() };
    std::thread::scope(|scope| {
        let tester = scope.spawn(|| test(&rig));
        while !tester.is_finished() {
            target.turn(Duration::from_millis(10)).unwrap();
        }
    });
    target.rejected()
}

fn access(pem: &str, psp: Psp) -> FalconAccess {
    FalconAccess { certificate: HostCertificate::from_pem(pem.as_bytes()).unwrap(), psp }
}

fn connect(
    url: &TargetUrl,
    host: Host,
    falcon: Option<FalconAccess>,
) -> Result<Box<dyn Control>, Error> {
    Route {
        url: url.clone(),
        host,
        namespace: Uuid::nil(),
        falcon,
        tcp: Default::default(),
        discovered: None,
    }
    .connect()
}

impl Rig {
    fn connect(&self, url: &TargetUrl, psp: Psp) -> Box<dyn Control> {
        connect(url, HOST, Some(access(&self.fleet.host, psp))).unwrap()
    }

    fn address(&self) -> String {
        self.urls[0].to_string().replace("falcon://", "")
    }
}

fn run(connection: &mut dyn Connection, write: bool, memory: &mut [u8]) -> Result<(), Error> {
    let (data, protected) = (Span { offset: 0, length: memory.len() as u32 }, false);
    let op =
        if write { Op::Write { data, protected, fua: true } } else { Op::Read { data, protected } };
    connection.submit(0, &Tcmd { op, blocks: data.length / 4096, ..Tcmd::FLUSH });
    let (poller, start, mut status) = (Poller::new()?, Instant::now(), None);
    poller.add(&*connection, 0, Interest::READ)?;
    while status.is_none() {
        assert!(start.elapsed() < Duration::from_secs(60), "the command is stuck");
        connection.transmit(memory)?;
        poller.wait(Duration::from_millis(100))?;
        connection.receive(memory, &mut |_, outcome| status = Some(outcome.status))?;
    }
    assert_eq!(status, Some(Status::SUCCESS));
    Ok(())
}

fn round_trip(connection: &mut dyn Connection, seed: u64) {
    let (mut data, mut found) = (vec![0; 256 << 10], vec![0; 256 << 10]);
    fastrand::Rng::with_seed(seed).fill(&mut data);
    run(connection, true, &mut data).unwrap();
    run(connection, false, &mut found).unwrap();
    assert!(found == data);
}

#[test]
fn every_cipher_works_on_ipv4_and_ipv6() {
    // A target that listens on every address must answer from the one that it was asked on.
    for (listen, reach) in [("0.0.0.0", "127.0.0.2"), ("[::1]", "[::1]"), ("[::]", "127.0.0.3")] {
        let rejected = with_target(&format!("{listen}:0"), |rig| {
            let url = rig.urls[0].to_string().replace(listen, reach).parse().unwrap();
            for psp in Psp::ALL {
                let mut control = rig.connect(&url, psp);
                round_trip(&mut *control.open().unwrap(), psp as u64);
            }
        });
        assert_eq!(rejected, Rejected { stale: rejected.stale, ..Rejected::default() });
    }
}

#[test]
fn a_hosts_associations_fence_each_other_across_transports() {
    with_target("127.0.0.1:0", |rig| {
        for (epoch, [old, new]) in (1..).step_by(2).zip([[0, 0], [0, 1], [1, 0]]) {
            let [first, second] = [old, new].map(|url| &rig.urls[url]);
            let mut old = rig.connect(first, Psp::default());
            old.fence(epoch).unwrap();
            let mut fenced = old.open().unwrap();
            let mut new = rig.connect(second, Psp::default());
            new.fence(epoch + 1).unwrap();
            assert!(run(&mut *fenced, true, &mut [0xbb; 4096]).is_err());
            assert!(old.keep_alive().is_err());
            assert!(matches!(
                rig.connect(first, Psp::default()).fence(epoch),
                Err(Error::Superseded)
            ));

            let mut found = [0xff; 4096];
            new.keep_alive().unwrap();
            run(&mut *new.open().unwrap(), false, &mut found).unwrap();
            assert_eq!(found, [0; 4096]);
        }
    });
}

#[test]
fn the_connection_manager_describes_allocates_and_releases() {
    with_target("127.0.0.1:0", |rig| {
        let [mut falcon, tcp] = [0, 1].map(|url| rig.connect(&rig.urls[url], Psp::default()));
        assert_eq!(falcon.info(), tcp.info());
        let owner = Uuid::from_u128(3);
        assert_eq!(falcon.allocate(owner, 0, 3).unwrap(), Allocation::Granted(0));
        assert_eq!(falcon.allocate(owner, 0, 2).unwrap(), Allocation::Longest(1));
        falcon.release(owner).unwrap();
        assert_eq!(falcon.allocate(owner, 1, 2).unwrap(), Allocation::Granted(0));
        let _only = falcon.open().unwrap();
        assert!(matches!(falcon.open(), Err(Error::Refused { .. })), "its keys are taken");
    });
}

#[test]
fn only_the_fleets_hosts_are_admitted() {
    with_target("127.0.0.1:0", |rig| {
        let refusal = |pem: &str, host| {
            connect(&rig.urls[0], host, Some(access(pem, Psp::default())))
                .err()
                .unwrap()
                .to_string()
        };
        let other = Fleet::generate().unwrap();
        let authority = &rig.fleet.host[rig.fleet.host.rfind("-----BEGIN").unwrap()..];
        assert!(refusal(&other.host, HOST).contains("the target's"));
        assert!(refusal(&(other.host.to_string() + authority), HOST).contains("this host's"));
        assert!(refusal(&rig.fleet.target, HOST).contains("this host's"));
        assert!(refusal(&rig.fleet.host, Host { name: HOST.id, ..HOST }).contains("--allow-host"));
        assert!(matches!(connect(&rig.urls[0], HOST, None), Err(Error::NoCertificate)));
    });
}

#[test]
fn noise_on_either_port_is_counted_and_harms_no_connection() {
    let rejected = with_target("127.0.0.1:0", |rig| {
        let mut control = rig.connect(&rig.urls[0], Psp::default());
        let mut connection = control.open().unwrap();
        let (udp, mut noise) = (UdpSocket::bind("127.0.0.1:0").unwrap(), [0; 100]);
        fastrand::Rng::with_seed(1).fill(&mut noise);
        for length in 1..=50 {
            udp.send_to(&noise[..length], rig.address()).unwrap();
        }
        let mut tcp = TcpStream::connect(rig.address()).unwrap();
        tcp.write_all(&noise).unwrap();
        assert!(tcp.read_to_end(&mut Vec::new()).is_ok_and(|alert| alert < 100));
        round_trip(&mut *connection, 1);
    });
    assert_eq!((rejected.truncated, rejected.forged, rejected.malformed), (39, 0, 0));
    assert!(rejected.stale >= 11);
}
