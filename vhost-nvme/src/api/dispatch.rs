//! Finds the route of a request, and turns its outcome into a response.

use std::sync::Arc;

use percent_encoding::percent_decode_str;
use vhost_nvme_catalog::Missing;

use super::http::{JSON, Response};
use super::routes::{Malformed, ROUTES};
use super::types::Failure;
use super::{metrics, openapi};
use crate::service::Service;

/// Matches `path` against a route's pattern, and returns the part that stands for `{name}`. That is
/// empty if the pattern has none.
pub(crate) fn name_in<'a>(pattern: &str, path: &'a str) -> Option<&'a str> {
    let Some((before, after)) = pattern.split_once("{name}") else {
        return (pattern == path).then_some("");
    };
    path.strip_prefix(before)?.strip_suffix(after).filter(|name| !name.contains('/'))
}

/// A response that reports an error.
pub(super) fn failure(status: u16, error: String) -> Response {
    Response {
        status,
        content_type: JSON,
        body: serde_json::to_vec(&Failure { error }).unwrap_or_default(),
    }
}

/// Carries out one request.
pub(super) fn respond(service: &Arc<Service>, method: &str, path: &str, body: &[u8]) -> Response {
    match (method, path) {
        ("GET", "/metrics") => return metrics::page(service),
        ("GET", "/v1/openapi.json") => {
            return Response {
                status: 200,
                content_type: JSON,
                body: openapi::document().into_bytes(),
            };
        }
        _ => {}
    }
    let mut fitting = ROUTES.iter().filter_map(|it| Some((it, name_in(it.path, path)?))).peekable();
    let status = if fitting.peek().is_some() { 405 } else { 404 };
    let Some((route, name)) = fitting.find(|(route, _)| route.method == method) else {
        return failure(
            status,
            format!("there is no {method} {path}; GET /v1/openapi.json lists what there is"),
        );
    };
    match route.handle(service, &percent_decode_str(name).decode_utf8_lossy(), body) {
        Ok(body) => Response { status: 200, content_type: JSON, body },
        Err(error) if error.is::<Malformed>() => failure(400, error.to_string()),
        Err(error) if error.is::<Missing>() => failure(404, error.to_string()),
        Err(error) => failure(409, format!("{error:#}")),
    }
}
