//! Replaces what differs from one run to the next with placeholders.

use serde_json::Value;

const UUID_LENGTH: usize = 36;

fn is_uuid(text: &str) -> bool {
    text.split('-').map(str::len).eq([8, 4, 4, 4, 12])
        && text.chars().all(|character| character == '-' || character.is_ascii_hexdigit())
}

/// Replaces every UUID in `text` with `<uuid>`.
pub fn uuids(text: &str) -> String {
    let mut masked = String::new();
    let mut rest = text;
    while let Some(character) = rest.chars().next() {
        if rest.get(..UUID_LENGTH).is_some_and(is_uuid) {
            masked.push_str("<uuid>");
            rest = &rest[UUID_LENGTH..];
        } else {
            masked.push(character);
            rest = &rest[character.len_utf8()..];
        }
    }
    masked
}

/// Replaces the value of every member with one of `names`, at any depth, with its type.
pub fn members(value: &mut Value, names: &[&str]) {
    match value {
        Value::Array(items) => {
            for item in items {
                members(item, names);
            }
        }
        Value::Object(object) => {
            for (name, member) in object {
                if names.contains(&name.as_str()) {
                    *member = type_of(member).into();
                } else {
                    members(member, names);
                }
            }
        }
        _ => {}
    }
}

/// The placeholder for a value's type.
fn type_of(value: &Value) -> &'static str {
    match value {
        Value::Null => "<null>",
        Value::Bool(_) => "<boolean>",
        Value::Number(number) if number.is_f64() => "<float>",
        Value::Number(_) => "<integer>",
        Value::String(_) => "<string>",
        Value::Array(_) => "<array>",
        Value::Object(_) => "<object>",
    }
}
