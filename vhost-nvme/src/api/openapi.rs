//! The OpenAPI document, made from the routes and their types.

use schemars::generate::SchemaSettings;
use serde_json::{Value, json};

use super::routes::ROUTES;
use super::types::Failure;

/// The OpenAPI document, as JSON.
pub fn document() -> String {
    let settings = SchemaSettings::draft2020_12()
        .with(|it| it.definitions_path = "/components/schemas".into());
    let mut schemas = settings.into_generator();
    let mut paths = json!({});
    let content = |schema| json!({ "application/json": { "schema": schema } });
    let failure = json!({
        "description": "400: the body is wrong. 404: there is no such thing. 409: it was refused, \
                        or a target or the catalog failed.",
        "content": content(schemas.subschema_for::<Failure>()),
    });
    for route in ROUTES.iter() {
        let done = json!({ "description": "It is done.", "content": content((route.answer)(&mut schemas)) });
        let mut operation = json!({
            "operationId": route.id,
            "summary": route.summary,
            "responses": { "200": done, "4XX": { "$ref": "#/components/responses/Failure" } },
        });
        if let Some(request) = route.request {
            operation["requestBody"] = json!({ "content": content(request(&mut schemas)) });
        }
        if route.path.contains("{name}") {
            operation["parameters"] = json!([{ "$ref": "#/components/parameters/name" }]);
        }
        paths[route.path][route.method.to_lowercase()] = operation;
    }
    let name = json!({
        "name": "name",
        "in": "path",
        "required": true,
        "description": "A name. For a target, its number or URL; for a job, its id.",
        "schema": { "type": "string" },
    });
    let document = json!({
        "openapi": "3.1.0",
        "info": {
            "title": "vhost-nvme",
            "version": "1",
            "description": "Served on api.sock in the daemon's directory. Later releases may add \
                            routes and members under /v1, but change none. A request with the header \
                            `Cancel-On-Close: true` is cancelled when its client closes the \
                            connection, or shuts down its own side to await the outcome.",
        },
        "paths": paths,
        "components": {
            "schemas": Value::Object(schemas.take_definitions(true)),
            "parameters": { "name": name },
            "responses": { "Failure": failure },
        },
    });
    format!("{document:#}\n")
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_manual_has_this_document() {
        let is_current = super::document() == include_str!("../../../docs/openapi.json");
        assert!(is_current, "run `vhost-nvme openapi > docs/openapi.json`");
    }
}
