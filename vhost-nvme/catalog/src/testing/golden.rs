//! Reads and writes the golden tests' sample catalog, which has every kind of record and every
//! optional field. Stored catalogs have these names, so a renaming must leave them as they are.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::{CatalogState, Records};

const SAMPLE: &str = include_str!("../../../../tests/driver/golden/catalog.json");

#[test]
fn every_record_of_the_sample_catalog_is_written_back_without_loss() {
    let sample: BTreeMap<String, Value> = serde_json::from_str(SAMPLE).unwrap();
    let records: Records =
        sample.iter().map(|(key, record)| (key.clone(), record.to_string())).collect();
    let state = CatalogState::decode(1, &records).unwrap();

    // Every record differs from those of a new catalog, so all of them are written.
    let mut first_records = Records::new();
    for (key, text) in CatalogState::first_records().unwrap() {
        first_records.insert(key, text.unwrap());
    }
    let empty = CatalogState::decode(0, &first_records).unwrap();
    let written = BTreeMap::from_iter(state.changes_since(&empty).unwrap());

    assert_eq!(Vec::from_iter(written.keys()), Vec::from_iter(sample.keys()));
    for (key, text) in written {
        let record: Value = serde_json::from_str(&text.unwrap()).unwrap();
        assert_eq!(record, sample[&key], "record {key}");
    }
}
