//! Finds what a provenance says beyond what kbh has read of it, by comparing it with the statement that kbh would write.

use serde_json::Value;

/// SLSA has a reader ignore fields that it does not know. That is safe only in these objects, since a new field
/// anywhere else would say something of what was built, or from what.
const EXTENSIBLE: [&str; 5] = [
    "",
    ".predicate",
    ".predicate.buildDefinition",
    ".predicate.runDetails",
    ".predicate.runDetails.builder",
];
/// These fields are SLSA's own, and kbh can check none of them.
const UNCHECKABLE: [&str; 3] = ["metadata", "byproducts", "builderDependencies"];

/// The paths of fields, as `jq` spells them.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Unread {
    pub(super) unchecked: Vec<String>,
    pub(super) extensions: Vec<String>,
}

/// To SLSA, a field that is null or empty is the same as one that is not there.
pub(super) fn is_unset(value: &Value) -> bool {
    match value {
        Value::String(text) => text.is_empty(),
        Value::Array(items) => items.is_empty(),
        Value::Object(fields) => fields.values().all(is_unset),
        other => other.is_null(),
    }
}

impl Unread {
    pub(super) fn find(given: &Value, understood: &Value) -> Self {
        let mut unread = Self::default();
        unread.compare(given, understood, "");
        unread
    }

    fn compare(&mut self, given: &Value, understood: &Value, path: &str) {
        match (given, understood) {
            _ if given == understood || is_unset(given) => {}
            (Value::Object(fields), Value::Object(known)) => {
                for (name, value) in fields.iter().filter(|(_, value)| !is_unset(value)) {
                    let is_extension = !known.contains_key(name)
                        && EXTENSIBLE.contains(&path)
                        && !UNCHECKABLE.contains(&&**name);
                    let path = format!("{path}.{}", name.escape_debug());
                    if is_extension {
                        self.extensions.push(path)
                    } else {
                        self.compare(value, &understood[name], &path)
                    }
                }
            }
            (Value::Array(items), Value::Array(known)) => {
                for (at, item) in items.iter().enumerate() {
                    // kbh sorts files and secrets by their names, and another tool need not keep that order.
                    let by_name = || {
                        known
                            .binary_search_by_key(&Some(item["name"].as_str()?), |own| own["name"].as_str())
                            .ok()
                    };
                    let own = known
                        .get(at)
                        .filter(|own| own["name"] == item["name"])
                        .or_else(|| known.get(by_name()?));
                    self.compare(item, own.unwrap_or(&Value::Null), &format!("{path}[{at}]"));
                }
            }
            _ => self.unchecked.push(path.into()),
        }
    }
}
