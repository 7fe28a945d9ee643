//! A release's provenance: an in-toto statement, version 1, with a SLSA provenance predicate, version 1.
//!
//! It holds no time, host or path of the machine, so it is as reproducible as its subjects.

use std::collections::BTreeMap;
use std::io::{self, Read};

use bstr::BString;
use kbh_rules::make::Environment;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::model::path::CONFIG;

const STATEMENT: &str = "https://in-toto.io/Statement/v1";
const PREDICATE: &str = "https://slsa.dev/provenance/v1";
/// The number at the end is the release's format.
const BUILD_TYPE: &str = "urn:kbh:release:1";
const BUILDER: &str = "urn:kbh:builder";

/// What a release is made of. Every name is [escaped](escape), and every file comes with its SHA-256.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Provenance {
    pub(super) subjects: BTreeMap<String, String>,
    /// The files that the build read, by their paths in the view.
    pub(super) inputs: BTreeMap<String, String>,
    pub(super) targets: Vec<BString>,
    pub(super) variables: Vec<BString>,
    pub(super) install_variables: Vec<BString>,
    pub(super) source_date_epoch: Option<BString>,
    pub(super) environment: Environment,
    /// Each secret's name, with the digest of the certificates beside the key if there are any.
    pub(super) secrets: BTreeMap<String, Option<String>>,
    /// A sentence for each key or seed that the build generated. With any of those, no other store gives
    /// the same release.
    pub(super) draws: Vec<String>,
}

impl Provenance {
    pub(super) fn encode(&self) -> Vec<u8> {
        let describe = |(name, sum): (&String, &String)| json!({ "name": name, "digest": { "sha256": sum } });
        let words = |words: &[BString]| Value::from_iter(words.iter().map(|word| escape(word)));
        let secret = |(name, sum)| json!({ "name": name, "certificateSha256": sum });
        let environment = self.environment.iter().map(|(name, value)| (escape(name), escape(value)));
        let statement = json!({
            "_type": STATEMENT,
            "subject": Value::from_iter(self.subjects.iter().map(describe)),
            "predicateType": PREDICATE,
            "predicate": {
                "buildDefinition": {
                    "buildType": BUILD_TYPE,
                    "externalParameters": {
                        "config": self.subjects.get_key_value(CONFIG).map(describe),
                        "targets": words(&self.targets),
                        "variables": words(&self.variables),
                        "installVariables": words(&self.install_variables),
                        "sourceDateEpoch": self.source_date_epoch.as_ref().map(|text| escape(text)),
                        "secrets": Value::from_iter(self.secrets.iter().map(secret)),
                    },
                    "internalParameters": { "environment": Value::from_iter(environment), "irreproducible": self.draws },
                    "resolvedDependencies": Value::from_iter(self.inputs.iter().map(describe)),
                },
                "runDetails": { "builder": { "id": BUILDER, "version": { "kbh": env!("CARGO_PKG_VERSION") } } },
            },
        });
        format!("{statement:#}\n").into_bytes()
    }

    /// Parses a statement. The error says why it is not the provenance of a kbh release.
    pub(super) fn decode(bytes: &[u8]) -> Result<Self, String> {
        let statement: Value =
            serde_json::from_slice(bytes).map_err(|error| format!("it is not JSON: {error}"))?;
        let definition = &statement["predicate"]["buildDefinition"];
        if statement["_type"] != STATEMENT || statement["predicateType"] != PREDICATE {
            return Err("it is not an in-toto statement of SLSA provenance, version 1".into());
        }
        if definition["buildType"] != BUILD_TYPE {
            return Err(format!(
                "its build type is {}, and this kbh knows {BUILD_TYPE}",
                definition["buildType"]
            ));
        }
        Self::from_json(&statement["subject"], definition)
            .ok_or_else(|| "a field is missing or malformed".into())
    }

    fn from_json(subjects: &Value, definition: &Value) -> Option<Self> {
        fn each<T, C: FromIterator<T>>(list: &Value, read: impl Fn(&Value) -> Option<T>) -> Option<C> {
            list.as_array()?.iter().map(read).collect()
        }
        let text = |value: &Value| value.as_str().map(String::from);
        let word = |value: &Value| Some(unescape(value.as_str()?)).filter(|word| !word.contains(&0));
        let described = |value: &Value| text(&value["name"]).zip(text(&value["digest"]["sha256"]));
        let is_plain =
            |(name, _): &(String, _)| !name.contains(['/', '\0']) && !["", ".", ".."].contains(&&**name);
        let (given, own) = (&definition["externalParameters"], &definition["internalParameters"]);
        let variable = |(name, value): (&String, &Value)| Some((unescape(name), word(value)?));
        Some(Self {
            subjects: each(subjects, |value| described(value).filter(is_plain))?,
            inputs: each(&definition["resolvedDependencies"], described)?,
            targets: each(&given["targets"], word)?,
            variables: each(&given["variables"], word)?,
            install_variables: each(&given["installVariables"], word)?,
            source_date_epoch: word(&given["sourceDateEpoch"]),
            environment: own["environment"].as_object()?.iter().map(variable).collect::<Option<_>>()?,
            secrets: each(&given["secrets"], |value| {
                Some((text(&value["name"])?, text(&value["certificateSha256"])))
            })?,
            draws: each(&own["irreproducible"], text)?,
        })
    }
}

/// JSON holds only text, so `%`, control characters and bytes that are no UTF-8 become `%XX`.
pub(super) fn escape(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            if c == '%' || c.is_ascii_control() {
                text += percent_encoding::percent_encode_byte(c as u8)
            } else {
                text.push(c)
            }
        }
        text.extend(chunk.invalid().iter().map(|&byte| percent_encoding::percent_encode_byte(byte)));
    }
    text
}

pub(super) fn unescape(text: &str) -> BString {
    percent_encoding::percent_decode_str(text).collect()
}

pub(crate) fn sha256(mut content: impl Read) -> io::Result<String> {
    let (mut hasher, mut buffer) = (Sha256::new(), vec![0; 64 << 10]);
    while let count @ 1.. = content.read(&mut buffer)? {
        hasher.update(&buffer[..count]);
    }
    Ok(hasher.finalize().iter().map(|byte| format!("{byte:02x}")).collect())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::properties::mutants;

    #[test]
    fn any_bytes_survive_escaping_and_no_subject_leaves_the_folder() {
        let mut sample = Provenance::default();
        sample.subjects.insert("vmlinux".into(), "00".into());
        sample.secrets.insert("key.pem".into(), None);
        for word in mutants(&["KCFLAGS=-DX=100%25 é"], 500).filter(|word| !word.contains(&0)) {
            sample.variables = vec![word.into()];
            assert_eq!(Provenance::decode(&sample.encode()).as_ref(), Ok(&sample));
        }
        let decoded: Vec<_> =
            mutants(&[sample.encode()], 5000).filter_map(|bytes| Provenance::decode(&bytes).ok()).collect();
        assert!(!decoded.is_empty());
        assert!(decoded.iter().flat_map(|one| one.subjects.keys()).all(|name| !name.contains('/')));
    }
}
