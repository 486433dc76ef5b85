//! The OpenAPI document. Its expected file is the one in the manual.

use std::process::Command;

use vhost_nvme_tests::harness::{Process, binary, workspace};

use super::compare::assert_matches_file;

#[test]
fn the_openapi_document_is_unchanged() {
    let document = Process::spawn(Command::new(binary()).arg("openapi")).success();
    assert_matches_file(&workspace().join("docs/openapi.json"), &document);
}
