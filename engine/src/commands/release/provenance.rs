//! A release's provenance: an in-toto statement, version 1, with a SLSA provenance predicate, version 1.
//!
//! It holds no time, host or path of the machine, so it is as reproducible as its subjects.

use std::collections::BTreeMap;
use std::io::{self, Read};

use bstr::BString;
use kbh_rules::make::Environment;
use kbh_store::ResultOrigin;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::commands::release::unread::{Unread, is_unset};
use crate::disk::commit::Commit;
use crate::model::path::CONFIG;

const STATEMENT: &str = "https://in-toto.io/Statement/v1";
const PREDICATE: &str = "https://slsa.dev/provenance/v1";
/// The number at the end is the release's format.
const BUILD_TYPE: &str = "urn:kbh:release:1";
/// SLSA wants another builder for each mode that has to be trusted in another way.
const BUILDERS: [(ResultOrigin, &str); 4] = [
    (ResultOrigin::Here, "urn:kbh:builder"),
    (ResultOrigin::Cluster, "urn:kbh:builder:cluster"),
    (ResultOrigin::SignedCache, "urn:kbh:builder:signed-cache"),
    (ResultOrigin::UnsignedCache, "urn:kbh:builder:unsigned-cache"),
];
/// A toolchain that is only a directory has this for a name, and no digest.
const UNPINNED: &str = "unpinned";

/// A pinned toolchain. One that was a file of the releasing machine's has no address.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Pinned {
    pub(super) address: Option<String>,
    pub(super) sha256: String,
}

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
    /// A sentence for each action whose output is random. With any of those, no other store gives the same release.
    pub(super) draws: Vec<String>,
    pub(super) commit: Option<Commit>,
    pub(super) toolchain: Option<Pinned>,
    /// It is empty unless one of the tools is pinned.
    pub(super) tools: Vec<Option<Pinned>>,
    pub(super) origin: ResultOrigin,
    /// The version of the kbh that made the release.
    pub(super) version: String,
}

impl Provenance {
    pub(super) fn builder(&self) -> &'static str {
        BUILDERS.iter().find(|(origin, _)| *origin >= self.origin).map_or("", |(_, id)| id)
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        format!("{:#}\n", self.to_json()).into_bytes()
    }

    fn to_json(&self) -> Value {
        let describe = |(name, sum): (&String, &String)| json!({ "name": name, "digest": { "sha256": sum } });
        let words = |words: &[BString]| Value::from_iter(words.iter().map(|word| escape(word)));
        let secret = |(name, sum)| json!({ "name": name, "certificateSha256": sum });
        let environment = self.environment.iter().map(|(name, value)| (escape(name), escape(value)));
        let mut statement = json!({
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
                "runDetails": { "builder": { "id": self.builder(), "version": { "kbh": self.version } } },
            },
        });
        let pin = |pinned: &Option<Pinned>| match pinned {
            Some(Pinned { address: Some(uri), sha256 }) => {
                json!({ "uri": uri, "digest": { "sha256": sha256 } })
            }
            Some(Pinned { address: None, sha256 }) => json!({ "digest": { "sha256": sha256 } }),
            None => json!({ "name": UNPINNED }),
        };
        let source = |commit: &Commit| json!({ "digest": { "gitCommit": commit.id }, "annotations": { "dirty": commit.is_dirty } });
        let optional = [
            ("source", self.commit.as_ref().map(source)),
            ("toolchain", self.toolchain.is_some().then(|| pin(&self.toolchain))),
            ("tools", (!self.tools.is_empty()).then(|| self.tools.iter().map(pin).collect())),
        ];
        for (name, value) in optional.into_iter().filter_map(|(name, value)| Some((name, value?))) {
            statement["predicate"]["buildDefinition"]["externalParameters"][name] = value;
        }
        statement
    }

    /// Parses a statement, and finds what else it says. The error says why it is not the provenance of a kbh release.
    pub(super) fn decode(bytes: &[u8]) -> Result<(Self, Unread), String> {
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
        let provenance = Self::from_json(&statement).ok_or("a field is missing or malformed")?;
        let unread = Unread::find(&statement, &provenance.to_json());
        Ok((provenance, unread))
    }

    fn from_json(statement: &Value) -> Option<Self> {
        fn each<T, C: FromIterator<T>>(list: &Value, read: impl Fn(&Value) -> Option<T>) -> Option<C> {
            let items = if is_unset(list) { &[][..] } else { list.as_array()? };
            items.iter().map(read).collect()
        }
        let (subjects, definition) = (&statement["subject"], &statement["predicate"]["buildDefinition"]);
        let builder = &statement["predicate"]["runDetails"]["builder"];
        let digits = |value: &Value| {
            value
                .as_str()
                .filter(|text| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_hexdigit()))
                .map(String::from)
        };
        let pinned = |value: &Value| {
            let address = value["uri"].as_str().filter(|uri| !uri.is_empty()).map(String::from);
            Some(Pinned { address, sha256: digits(&value["digest"]["sha256"])? })
        };
        let text = |value: &Value| value.as_str().filter(|text| !text.is_empty()).map(String::from);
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
            source_date_epoch: word(&given["sourceDateEpoch"]).filter(|text| !text.is_empty()),
            environment: own["environment"]
                .as_object()
                .into_iter()
                .flatten()
                .map(variable)
                .collect::<Option<_>>()?,
            secrets: each(&given["secrets"], |value| {
                Some((text(&value["name"])?, text(&value["certificateSha256"])))
            })?,
            draws: each(&own["irreproducible"], text)?,
            commit: digits(&given["source"]["digest"]["gitCommit"])
                .map(|id| Commit { id, is_dirty: given["source"]["annotations"]["dirty"] == true }),
            toolchain: pinned(&given["toolchain"]),
            tools: each(&given["tools"], |value| Some(pinned(value)))?,
            // An unknown builder is then found as something unread.
            origin: BUILDERS
                .iter()
                .find(|(_, id)| builder["id"] == *id)
                .map_or(ResultOrigin::UnsignedCache, |known| known.0),
            version: text(&builder["version"]["kbh"]).unwrap_or_default(),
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
    fn any_bytes_survive_escaping_and_no_subject_leaves_the_directory() {
        let mut sample = Provenance::default();
        sample.subjects.insert("vmlinux".into(), "00".into());
        sample.secrets.insert("key.pem".into(), None);
        for word in mutants(&["KCFLAGS=-DX=100%25 é"], 500).filter(|word| !word.contains(&0)) {
            sample.variables = vec![word.into()];
            let (decoded, unread) = Provenance::decode(&sample.encode()).unwrap();
            assert_eq!((&decoded, unread), (&sample, Unread::default()));
        }
        let decoded: Vec<_> =
            mutants(&[sample.encode()], 5000).filter_map(|bytes| Provenance::decode(&bytes).ok()).collect();
        assert!(!decoded.is_empty());
        assert!(decoded.iter().flat_map(|(one, _)| one.subjects.keys()).all(|name| !name.contains('/')));
    }
}
