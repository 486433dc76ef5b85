//! The small part of HTTP/1.1 that the API needs: one request and one response on each connection.

use std::io::{ErrorKind, Read, Write};

use anyhow::{Context, Result, ensure};
use httparse::{EMPTY_HEADER, Header, Status};

pub(crate) const JSON: &str = "application/json";
const MAX_HEAD: usize = 16 << 10;
const MAX_BODY: usize = 1 << 20;
const CANCEL_ON_CLOSE: &str = "Cancel-On-Close";
const HEADERS: usize = 64;

pub(crate) struct Response {
    pub(crate) status: u16,
    pub(crate) content_type: &'static str,
    pub(crate) body: Vec<u8>,
}

pub(crate) struct Request {
    pub(crate) method: String,
    /// The path, without its query string.
    pub(crate) path: String,
    pub(crate) body: Vec<u8>,
    /// Whether the client cancels it by closing its side of the connection.
    pub(crate) cancel_on_close: bool,
}

impl Request {
    /// Makes a request of the command line's, which is cancelled when its connection closes.
    pub(crate) fn new(method: &str, path: &str, body: Vec<u8>) -> Self {
        Self { method: method.into(), path: path.into(), body, cancel_on_close: true }
    }
}

fn header<'a>(headers: &[Header<'a>], name: &str) -> Option<&'a [u8]> {
    headers.iter().find(|it| it.name.eq_ignore_ascii_case(name)).map(|it| it.value)
}

fn body_length(headers: &[Header<'_>]) -> Result<usize> {
    ensure!(header(headers, "transfer-encoding").is_none(), "give the body a Content-Length");
    let length = header(headers, "content-length").unwrap_or(b"0");
    str::from_utf8(length)
        .ok()
        .and_then(|it| it.trim().parse().ok())
        .context("Content-Length is no number")
}

pub(crate) fn read_request(stream: &mut (impl Read + Write)) -> Result<Request> {
    let mut bytes = vec![0; MAX_HEAD];
    let mut filled = 0;
    loop {
        ensure!(filled < MAX_HEAD, "the request's head is over 16 KiB");
        let count = match stream.read(&mut bytes[filled..]) {
            // A read with a timeout fails in this way when the process is stopped and continued.
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            read => read.context("the request did not come whole")?,
        };
        ensure!(count > 0, "the request did not come whole");
        filled += count;
        let mut headers = [EMPTY_HEADER; HEADERS];
        let mut head = httparse::Request::new(&mut headers);
        let Status::Complete(end) = head.parse(&bytes[..filled]).context("it is not HTTP")? else {
            continue;
        };
        let length = body_length(head.headers)?;
        ensure!(length <= MAX_BODY, "the request's body is over 1 MiB");
        if header(head.headers, "expect").is_some() {
            stream.write_all(b"HTTP/1.1 100 Continue\r\n\r\n")?;
        }
        let mut body = vec![0; length];
        bytes[end..filled]
            .chain(stream)
            .read_exact(&mut body)
            .context("the body did not come whole")?;
        let path = head.path.unwrap_or_default().split('?').next().unwrap_or_default();
        return Ok(Request {
            method: head.method.unwrap_or_default().into(),
            path: path.into(),
            body,
            cancel_on_close: header(head.headers, CANCEL_ON_CLOSE) == Some(b"true"),
        });
    }
}

fn send(
    stream: &mut impl Write,
    first_line: &str,
    content_type: &str,
    body: &[u8],
) -> std::io::Result<()> {
    let length = body.len();
    let head = format!(
        "{first_line}\r\nContent-Type: {content_type}\r\nContent-Length: {length}\r\nConnection: close\r\n\r\n"
    );
    stream.write_all(&[head.as_bytes(), body].concat())
}

pub(crate) fn write_response(
    stream: &mut impl Write,
    Response { status, content_type, body }: &Response,
) -> std::io::Result<()> {
    let reason = http::StatusCode::from_u16(*status).ok().and_then(|it| it.canonical_reason());
    send(stream, &format!("HTTP/1.1 {status} {}", reason.unwrap_or_default()), content_type, body)
}

/// Sends a request, and waits for the answer however long that takes.
pub(crate) fn send_request(
    stream: &mut (impl Read + Write),
    request: &Request,
) -> Result<Response> {
    let Request { method, path, body, cancel_on_close } = request;
    let line = format!(
        "{method} {path} HTTP/1.1\r\nHost: localhost\r\n{CANCEL_ON_CLOSE}: {cancel_on_close}"
    );
    send(stream, &line, JSON, body)?;
    let mut bytes = Vec::new();
    let mut headers = [EMPTY_HEADER; HEADERS];
    stream.read_to_end(&mut bytes)?;
    let mut head = httparse::Response::new(&mut headers);
    let end = match head.parse(&bytes)? {
        Status::Complete(end) if bytes.len() - end == body_length(head.headers)? => end,
        _ => anyhow::bail!("its answer was cut short"),
    };
    Ok(Response {
        status: head.code.unwrap_or_default(),
        content_type: JSON,
        body: bytes[end..].to_vec(),
    })
}
