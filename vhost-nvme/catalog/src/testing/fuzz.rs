//! The catalog's records, one on each line after its key.

use uuid::Uuid;
use vhost_nvme_fuzz_kit::{Harness, Input, Seed};

use crate::{CatalogState, DeviceKind, DeviceRecord, ProcessId, Records};

/// Fuzzes the decoding and the encoding of stored records.
pub const RECORDS: Harness = Harness { name: "catalog records", seeds, run };

/// Checks that a state which is read can be used and changed, and is then stored faithfully.
fn run(input: Input<'_>) -> bool {
    let text = input.text();
    let lines = text.lines().filter_map(|line| line.split_once(' '));
    let mut records: Records = lines.map(|(key, value)| (key.into(), value.into())).collect();
    let Ok(old) = CatalogState::decode(1, &records) else { return false };
    for volume in old.volumes.values().filter(|volume| volume.rows() < 1000) {
        assert!(volume.size() <= volume.allocated());
        if let Ok(chunks) = volume.chunks() {
            assert!(chunks.iter().all(|chunk| old.targets.contains_key(&chunk.target)));
        }
    }
    let allocated = old.targets.keys().map(|&target| old.allocated_on(target)).max();
    let used = old.devices.values().map(|device| old.quota_used(device)).max();

    let mut new = old.clone();
    assert!(old.clone().next_epoch() > old.header.epoch);
    new.delete_volume("disk", ProcessId { host: Uuid::nil(), process: Uuid::nil() });
    for (key, value) in new.changes_since(&old).unwrap() {
        records.remove(&key);
        records.extend(value.map(|value| (key, value)));
    }
    let stored = CatalogState::decode(1, &records).unwrap();
    assert_eq!(stored.changes_since(&new).unwrap(), []);
    allocated > Some(0) && used > Some(0)
}

fn seeds() -> Vec<Seed> {
    let mut device =
        DeviceRecord { id: Uuid::nil(), ..DeviceRecord::new("d", Uuid::nil(), DeviceKind::Nvme) };
    let attachment =
        r#"{"volume":"disk","epoch":1,"read_only":false,"guests_own":true,"active":true}"#;
    device.namespaces.insert(1, serde_json::from_str(attachment).unwrap());
    let (id, salt) = (Uuid::nil().simple().to_string(), "00".repeat(16));
    let target = serde_json::json!({
        "namespace": id, "own": true, "native": true, "url": "falcon://a:1", "block_size": 512,
        "metadata": 16, "blocks": 1 << 30, "draining": false, "label_block": 0,
        "label_covered": false,
    });
    let volume = serde_json::json!({
        "name": "disk", "id": id, "state": "ready", "blocks": 4096, "protected": true, "format": 0,
        "geometry": { "block_shift": 9, "chunk_shift": 0, "stripe_shift": 0, "group_shift": 1 },
        "write_cache": true, "limits": crate::Limits::default(),
        "runs": [{ "target": 0, "owner": id, "first": 0, "count": 2, "row": 0, "step": 1 }],
    });
    let intent = serde_json::json!({
        "holder": { "host": id, "process": id }, "doomed": false,
        "shares": [{ "target": 0, "owner": id, "gibs": { "start": 2, "end": 3 } }],
    });
    let lines = [
        format!(r#"site {{"format":1,"id":"{id}","epoch":1}}"#),
        format!(r#"keys {{"salt":"{salt}","wrapped":{{"{id}":"00"}}}}"#),
        format!(r#"hosts/{id} {{"name":"a","process":"{id}"}}"#),
        format!("targets/0 {target}\nvolumes/disk {volume}\nintents/{id} {intent}"),
        format!("devices/d {}", serde_json::to_string(&device).unwrap()),
    ];
    vec![Seed::of(lines.join("\n"))]
}

#[test]
fn numbers_that_would_overflow_are_damage_or_saturate() {
    let seed = String::from_utf8(seeds().remove(0).0).unwrap();
    let is_taken = |from, to| run(Input(seed.replace(from, to).as_bytes()));
    assert!(!is_taken(r#""epoch":1}"#, r#""epoch":18446744073709551615}"#));
    assert!(!is_taken(r#""start":2"#, r#""start":4"#));
    assert!(is_taken(r#""end":3"#, r#""end":18446744073709551615"#));
}
