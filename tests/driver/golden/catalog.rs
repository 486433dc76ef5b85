//! The catalog's records, and the tables that hold them.

use serde_json::{Map, Value};
use vhost_nvme_tests::harness::{Host, sql};

use super::compare::{assert_golden, diff};
use super::mask;
use super::sample_catalog::{HOST, SampleCatalog, sample_records, stored_records};

/// The records without what every change of the catalog may renew.
fn lasting_part(mut records: Map<String, Value>) -> String {
    mask::members(&mut records["site"], &["epoch"]);
    mask::members(&mut records[&format!("hosts/{HOST}")], &["name", "process"]);
    format!("{:#}\n", Value::Object(records))
}

/// Only a record that changes is written, so each pair of commands changes one and changes it back.
/// A unit test of the catalog does the same for the records that no command can restore.
#[test]
fn records_with_every_optional_field_are_rewritten_without_loss() {
    let sample = SampleCatalog::new();
    for [change, undo] in [
        ["volume limit full --iops 1", "volume limit full --iops 1000"],
        ["volume limit plain --iops 1", "volume limit plain --iops 0"],
        ["device quota controller 8G", "device quota controller 4G"],
    ] {
        let before = lasting_part(stored_records(&sample.file()));
        sample.run(change);
        assert_ne!(lasting_part(stored_records(&sample.file())), before, "{change}");
        sample.run(undo);
    }
    let expected = lasting_part(sample_records());
    let actual = lasting_part(stored_records(&sample.file()));
    assert!(expected == actual, "the records changed:\n{}", diff(&expected, &actual));
}

#[test]
fn the_tables_and_records_of_a_new_catalog_are_unchanged() {
    let mut host = Host::serve(&[], "name = 'alpha'");
    host.run("volume create disk --size 64M; device create vm --quota 1G");
    host.stop();
    let file = host.path("dir/catalog.sqlite");

    let mut text = String::new();
    for query in [
        "PRAGMA application_id",
        "PRAGMA user_version",
        "SELECT t.name, c.name, c.type, c.pk FROM sqlite_schema t, pragma_table_info(t.name) c \
         ORDER BY t.name, c.cid",
    ] {
        text += &format!("## {query}\n{}", sql(&file, query));
    }
    for (key, mut record) in stored_records(&file) {
        if let Some(Value::Object(wrapped_keys)) = record.get_mut("wrapped") {
            for wrapped in wrapped_keys.values_mut() {
                *wrapped = format!("<{} digits>", wrapped.as_str().unwrap().len()).into();
            }
        }
        // Whether a target has stamped the chunks yet depends on timing.
        record.as_object_mut().unwrap().remove("stamps");
        let varying = ["epoch", "salt", "url", "socket", "target", "powered_nanoseconds"];
        mask::members(&mut record, &varying);
        text += &format!("## {key}\n{record:#}\n");
    }
    assert_golden("new-catalog.txt", &mask::uuids(&text));
}
