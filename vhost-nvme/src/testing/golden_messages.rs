//! The literal form of each message between a supervisor and its worker. The two may be of
//! different releases, so a renaming in the source must leave these texts as they are.

use serde::Serialize;
use serde::de::DeserializeOwned;
use uuid::Uuid;
use vhost_nvme_catalog::DeviceKind;

use crate::supervisor::handover;
use crate::supervisor::messages::{SocketSpec, StartupMessage, VmmConnected, WorkerMessage};

/// Requires `message` to be written as `json`, and `json` to be read without loss.
#[track_caller]
fn assert_form<T: Serialize + DeserializeOwned>(message: &T, json: &str) {
    assert_eq!(serde_json::to_string(message).unwrap(), json);
    let read: T = serde_json::from_str(json).unwrap();
    assert_eq!(serde_json::to_string(&read).unwrap(), json);
}

#[test]
fn the_messages_to_a_worker_are_unchanged() {
    assert_form(&StartupMessage::Kept("config".into()), r#"{"Keepsake":"config"}"#);
    assert_form(&StartupMessage::Start(2), r#"{"Start":2}"#);
    assert_form(&VmmConnected { is_resumed: true }, r#"{"is_resumed":true}"#);
}

#[test]
fn the_messages_from_a_worker_are_unchanged() {
    let device = Uuid::from_u128(1);
    assert_form(&WorkerMessage::Keep("daemon.lock".into()), r#"{"Keep":"daemon.lock"}"#);
    assert_form(
        &WorkerMessage::Listen(SocketSpec {
            device,
            path: "/a".into(),
            kind: DeviceKind::Nvme,
            poll: true,
        }),
        r#"{"Listen":{"device":"00000000-0000-0000-0000-000000000001","path":"/a","kind":"nvme","poll":true}}"#,
    );
    assert_form(&DeviceKind::Blk, r#""blk""#);
    assert_form(
        &WorkerMessage::Retain(vec![device]),
        r#"{"Retain":["00000000-0000-0000-0000-000000000001"]}"#,
    );
    assert_form(
        &WorkerMessage::Ready { greeting: "ready\n".into(), restartable: true },
        r#"{"Ready":{"greeting":"ready\n","restartable":true}}"#,
    );
}

/// The tests of the binary see the other names, which every worker uses.
#[test]
fn the_name_under_which_a_store_migration_is_handed_over_is_unchanged() {
    assert_eq!(handover::REQUESTER_NAME, "handover");
}
