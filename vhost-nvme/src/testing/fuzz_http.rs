//! Fuzzes the API's HTTP parsers, for requests and for responses.

use std::io::{self, Read, Write};

use vhost_nvme_catalog::Limits;
use vhost_nvme_fuzz_kit::{Harness, Input, Seed};

use crate::api::types::{
    Attach, Detach, Export, Import, LimitChanges, NewDevice, NewTargets, NewVolume,
};
use crate::api::{dispatch, http, routes};

pub const HTTP: Harness = Harness { name: "the API's HTTP", seeds, run };

/// A peer that sends its bytes some at a time.
struct Peer<'a> {
    bytes: &'a [u8],
    /// The most that one read returns.
    piece: usize,
}

impl Read for Peer<'_> {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        let length = bytes.len().min(self.piece);
        self.bytes.read(&mut bytes[..length])
    }
}

impl Write for Peer<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Checks that a request reads the same however it is cut.
fn run(mut input: Input<'_>) -> bool {
    let piece = usize::from(input.byte()) + 16;
    let read = |piece| {
        let request = http::read_request(&mut Peer { bytes: input.0, piece }).ok()?;
        Some((request.method, request.path, request.body))
    };
    let request = read(piece);
    assert_eq!(request, read(usize::MAX));
    let Some((_, path, body)) = request else {
        let request = http::Request::new("GET", "/", Vec::new());
        return http::send_request(&mut Peer { bytes: input.0, piece }, &request).is_ok();
    };
    let limits = serde_json::from_slice::<LimitChanges>(&body).map(|changes| {
        let mut limits = Limits::default();
        changes.apply(&mut limits);
        limits.check()
    });
    let understood = matches!(limits, Ok(Ok(())))
        | serde_json::from_slice::<NewVolume>(&body).is_ok()
        | serde_json::from_slice::<Import>(&body).is_ok()
        | serde_json::from_slice::<Attach>(&body).is_ok()
        | serde_json::from_slice::<Detach>(&body).is_ok()
        | serde_json::from_slice::<Export>(&body).is_ok()
        | serde_json::from_slice::<NewDevice>(&body).is_ok()
        | serde_json::from_slice::<NewTargets>(&body).is_ok();
    understood && routes::ROUTES.iter().any(|route| dispatch::name_in(route.path, &path).is_some())
}

fn seeds() -> Vec<Seed> {
    let message = |(line, body): (&str, &str)| {
        let length = body.len();
        Seed::of(format!(
            "\0{line}\r\nExpect: 100-continue\r\nContent-Length: {length}\r\n\r\n{body}"
        ))
    };
    [
        ("POST /v1/targets HTTP/1.1", r#"{"urls":["falcon://a:1"],"overwrite":true}"#),
        ("PATCH /v1/volumes/a%20b/limits?x HTTP/1.1", r#"{"iops":100}"#),
        ("HTTP/1.1 200 OK", "{}"),
    ]
    .map(message)
    .into()
}
