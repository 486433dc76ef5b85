//! One suite, for both backends.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::Arc;

use vhost_nvme_tests::harness;

use crate::*;

/// Makes another connection to one catalog, as another process would.
type Connect<'a> = &'a (dyn Fn() -> Arc<dyn Backend> + Sync);

const SUITE: [fn(Connect<'_>); 5] = [
    a_commit_is_whole_and_only_on_its_revision,
    changes_at_once_are_all_applied_and_a_refused_one_leaves_nothing,
    a_process_is_alive_from_its_announcement_until_it_leaves,
    a_newer_format_is_refused_untouched,
    a_record_that_makes_no_sense_is_damage,
];

#[test]
fn sqlite_passes_the_suite() {
    for test in SUITE {
        let dir = tempfile::tempdir().unwrap();
        test(&|| Arc::new(Sqlite::open(&dir.path().join("catalog")).unwrap()));
    }
}

#[test]
fn etcd_passes_the_suite() {
    let cluster = harness::Etcd::start(3);
    for (index, test) in SUITE.into_iter().enumerate() {
        // The first endpoint refuses connections, and each prefix starts the next.
        let endpoints = [vec!["http://127.0.0.1:1".into()], cluster.endpoints()].concat();
        let config =
            serde_json::json!({ "endpoints": endpoints, "prefix": "/t".repeat(index + 1) });
        test(&|| Arc::new(Etcd::new(&serde_json::from_value(config.clone()).unwrap()).unwrap()));
    }
}

/// A client of a server that gives every request the same answer.
fn etcd_that_answers(body: &'static str) -> Etcd {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let endpoint = format!("http://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for stream in listener.incoming() {
            let mut stream = BufReader::new(stream.unwrap());
            stream.skip_until(b'{').unwrap();
            let head = "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length";
            write!(stream.get_mut(), "{head}: {}\r\n\r\n{body}", body.len()).unwrap();
            // Closing with part of the request unread would reset the connection.
            let _ = stream.read_to_end(&mut Vec::new());
        }
    });
    let config = serde_json::json!({ "endpoints": [endpoint] });
    Etcd::new(&serde_json::from_value(config).unwrap()).unwrap()
}

#[test]
fn a_malformed_answer_from_etcd_is_an_error_and_not_a_zero() {
    let me = ProcessId { host: Uuid::nil(), process: Uuid::nil() };
    let sound = etcd_that_answers(r#"{"header":{},"kvs":[{"mod_revision":"7"}]}"#);
    assert_eq!(sound.revision().unwrap(), 7);
    for body in [
        r#"{"header":{},"kvs":[{"mod_revision":"7x"}]}"#,
        r#"{"header":{},"kvs":[{"mod_revision":"-7"}]}"#,
        r#"{"header":{},"kvs":[{}]}"#,
        r#"{"header":{},"kvs":7}"#,
        "{}",
    ] {
        assert!(etcd_that_answers(body).revision().is_err(), "{body}");
    }
    for body in ["{}", r#"{"header":{},"kvs":[{"value":7}]}"#] {
        assert!(etcd_that_answers(body).is_alive(me).is_err(), "{body}");
    }
    let empty = etcd_that_answers(r#"{"header":{}}"#);
    assert!(empty.load().is_err(), "the catalog passes for empty");
    assert!(empty.announce(me).is_err(), "the host is alive under no lease, and so for ever");
    let unnumbered = etcd_that_answers(r#"{"header":{"revision":"x"},"ID":"1","succeeded":true}"#);
    assert!(unnumbered.commit(1, &[]).is_err(), "the change would be made a second time");
}

fn open(connect: Connect<'_>) -> Result<Catalog> {
    Catalog::open(connect(), Uuid::new_v4())
}

fn put(backend: &dyn Backend, key: &str, value: &str) {
    backend
        .commit(backend.revision().unwrap(), &[(key.into(), Some(value.into()))])
        .unwrap()
        .unwrap();
}

fn a_commit_is_whole_and_only_on_its_revision(connect: Connect<'_>) {
    let (backend, odd) = (connect(), "a/'\"; DROP TABLE records; é");
    assert_eq!(backend.load().unwrap(), (0, Records::new()));
    let first = [(odd.into(), Some(odd.into())), ("b".into(), Some("1".into()))];
    let revision = backend.commit(0, &first).unwrap().unwrap();
    let second = [("b".into(), None), ("c".into(), Some("2".into()))];
    assert_eq!(connect().commit(0, &second).unwrap(), None);
    assert_eq!((backend.revision().unwrap(), backend.load().unwrap().1.len()), (revision, 2));
    let revision = connect().commit(revision, &second).unwrap().unwrap();
    let expected = [(odd, odd), ("c", "2")].map(|(key, value)| (key.into(), value.into()));
    assert_eq!(backend.load().unwrap(), (revision, expected.into()));
}

fn changes_at_once_are_all_applied_and_a_refused_one_leaves_nothing(connect: Connect<'_>) {
    let count = |state: &mut CatalogState| {
        state.header.epoch += 1;
        Ok(state.header.epoch)
    };
    let counts = std::thread::scope(|scope| {
        let run = || {
            let catalog = open(connect).unwrap();
            [(); 10].map(|()| catalog.change(count).unwrap())
        };
        [(); 4].map(|()| scope.spawn(run)).map(|thread| thread.join().unwrap())
    });
    let mut counts = counts.concat();
    counts.sort_unstable();
    assert_eq!(counts, Vec::from_iter(1..=40));
    let catalog = open(connect).unwrap();
    assert!(catalog.change(|state| count(state).and(state.volume("none")).map(drop)).is_err());
    assert_eq!(catalog.refresh().unwrap().header.epoch, 40);
}

fn a_process_is_alive_from_its_announcement_until_it_leaves(connect: Connect<'_>) {
    let [one, other] = [(); 2].map(|()| open(connect).unwrap());
    assert!(!other.is_alive(one.me).unwrap());
    one.announce().unwrap();
    other.announce().unwrap();
    assert!(!one.announce().unwrap().lapsed);
    assert!(other.is_alive(one.me).unwrap());
    assert!(!other.is_alive(ProcessId { process: Uuid::new_v4(), ..one.me }).unwrap());
    one.leave();
    assert!(!other.is_alive(one.me).unwrap());
}

fn a_newer_format_is_refused_untouched(connect: Connect<'_>) {
    put(&*connect(), "site", r#"{"format":3,"all":"different"}"#);
    let before = connect().load().unwrap();
    assert!(format!("{:#}", open(connect).err().unwrap()).contains("use a newer one"));
    assert_eq!(connect().load().unwrap(), before);
}

fn a_record_that_makes_no_sense_is_damage(connect: Connect<'_>) {
    let (catalog, backend) = (open(connect).unwrap(), connect());
    let mut device = DeviceRecord::new("d", Uuid::nil(), DeviceKind::Nvme);
    let volume = "lost".to_owned();
    let attachment =
        Attachment { volume, epoch: 0, read_only: false, guest_created: false, active: true };
    device.namespaces.insert(1, attachment);
    assert!(catalog.change(|state| Ok(state.devices.insert("d".into(), device.clone()))).is_err());
    for value in ["", "{}", &serde_json::to_string(&device).unwrap()] {
        put(&*backend, "devices/d", value);
        assert!(format!("{:#}", catalog.refresh().unwrap_err()).contains("is damaged"), "{value}");
    }
}

#[test]
fn a_file_that_is_newer_or_another_programs_is_refused_untouched() {
    for (pragma, cause) in
        [("user_version", "use a newer one"), ("application_id", "another program")]
    {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("catalog");
        drop(Sqlite::open(&path).unwrap());
        rusqlite::Connection::open(&path).unwrap().pragma_update(None, pragma, 2).unwrap();
        let before = std::fs::read(&path).unwrap();
        assert!(format!("{:#}", Sqlite::open(&path).err().unwrap()).contains(cause));
        assert!(std::fs::read(&path).unwrap() == before);
    }
}

#[test]
fn a_replaced_key_is_nowhere_in_the_file() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("catalog");
    let catalog = Catalog::open(Arc::new(Sqlite::open(&path).unwrap()), Uuid::nil()).unwrap();
    for key in ["5ec2e7".repeat(2000), "00".into()] {
        catalog.change(|state| Ok(state.keys.wrapped.insert(Uuid::nil(), key.clone()))).unwrap();
    }
    assert!(!std::fs::read(&path).unwrap().windows(6).any(|bytes| bytes == b"5ec2e7"));
}

/// **Never make the fixture again.**
#[test]
fn a_catalog_of_format_2_opens_whole() {
    let fixture = include_str!("../../../../tests/fixtures/catalog-2.json");
    let fixture: serde_json::Map<_, _> = serde_json::from_str(fixture).unwrap();
    let records = fixture.into_iter().map(|(key, value)| (key, value.to_string())).collect();
    let state = CatalogState::decode(1, &records).unwrap();
    assert_eq!((state.header.format, state.block_format()), (2, Some((512, 128))));
    assert!(state.volume("disk").unwrap().protected);
}
