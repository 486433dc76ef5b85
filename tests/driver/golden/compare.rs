//! Compares text with an expected file, or rewrites that file.

use std::io::Write;
use std::path::Path;
use std::process::Command;
use std::{env, fs};

use vhost_nvme_tests::harness::workspace;

const UPDATE_VARIABLE: &str = "VHOST_NVME_UPDATE_GOLDEN";

/// Requires `actual` to equal the file `name` of the folder `expected`.
#[track_caller]
pub fn assert_golden(name: &str, actual: &str) {
    assert_matches_file(&workspace().join("tests/driver/golden/expected").join(name), actual);
}

/// Requires `actual` to equal the file at `path`.
#[track_caller]
pub fn assert_matches_file(path: &Path, actual: &str) {
    if env::var_os(UPDATE_VARIABLE).is_some_and(|value| value == "1") {
        fs::write(path, actual).unwrap();
    }
    let expected = fs::read_to_string(path)
        .unwrap_or_else(|error| panic!("{path:?}: {error}; set {UPDATE_VARIABLE}=1 to make it"));
    assert!(
        expected == actual,
        "the output differs from {path:?}; if that is intended, set {UPDATE_VARIABLE}=1\n{}",
        diff(&expected, actual)
    );
}

/// A unified diff, in which each hunk names the last `##` heading before it.
pub fn diff(expected: &str, actual: &str) -> String {
    let files = [expected, actual].map(|text| {
        let mut file = tempfile::NamedTempFile::new().unwrap();
        file.write_all(text.as_bytes()).unwrap();
        file
    });
    let mut command = Command::new("diff");
    command.args(["--unified", "--show-function-line=^## ", "--label=expected", "--label=actual"]);
    let output = command.args(files.iter().map(|file| file.path())).output().unwrap();
    String::from_utf8_lossy(&output.stdout).into_owned()
}
