//! What `kbh verify --release` answers.

use std::path::Path;

use bstr::{BString, ByteSlice};
use kbh_rules::limits;
use serde::Serialize;

use crate::commands::release::provenance::{Pinned, Provenance, escape};
use crate::model::path::CONFIG;

/// How a rebuild differs from a release.
#[derive(Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The files of the release that are not what its provenance says. If there are any, nothing was
    /// built.
    pub damaged: Vec<Change>,
    /// The files in the directory, and the claims of the provenance, that nothing vouches for.
    pub unchecked: Vec<Change>,
    /// The fields of the provenance that extend SLSA, which says to ignore them.
    pub ignored: Vec<String>,
    /// The public keys that have signed the provenance.
    pub signers: Vec<String>,
    pub taken: Taken,
    /// The rebuild ran to its end.
    pub built: bool,
    /// The sources, tools and secrets that differ.
    pub inputs: Vec<Change>,
    pub symbols: Vec<Change>,
    pub outputs: Vec<Change>,
    /// The actions whose output is random, so that no other store can repeat them.
    pub irreproducible: Vec<String>,
}

#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Change {
    pub name: String,
    /// The rest of a sentence that begins with the name.
    pub text: String,
}

/// What a rebuild takes from the release, and not from whoever verifies it. Each of the first five can change any code.
#[derive(Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Taken {
    pub targets: Vec<String>,
    pub variables: Vec<String>,
    pub install_variables: Vec<String>,
    /// The lines of the configuration that give a symbol a value.
    pub config: Vec<String>,
    /// The pins of the toolchain and the tools.
    pub toolchains: Vec<String>,
    pub source_date_epoch: Option<String>,
    pub commit: Option<String>,
    pub builder: String,
}

impl Report {
    pub fn is_identical(&self) -> bool {
        self.built
            && [&self.unchecked, &self.inputs, &self.symbols, &self.outputs]
                .iter()
                .all(|list| list.is_empty())
    }
}

impl Change {
    /// The name may be a stranger's, and so is kept from the terminal's controls.
    pub(super) fn new(name: impl ToString, text: impl ToString) -> Self {
        Self { name: name.to_string().replace(char::is_control, "?"), text: text.to_string() }
    }
}

impl Taken {
    pub(super) fn from(release: &Provenance, directory: &Path) -> Self {
        let words = |words: &[BString]| Vec::from_iter(words.iter().map(|word| escape(word)));
        let config = limits::read(&directory.join(CONFIG), limits::TEXT).unwrap_or_default();
        let values = config
            .lines()
            .map(<[u8]>::trim_ascii)
            .filter(|line| !(line.is_empty() || line.starts_with(b"#")));
        let pins = [&release.toolchain].into_iter().chain(&release.tools).flatten();
        Self {
            targets: words(&release.targets),
            variables: words(&release.variables),
            install_variables: words(&release.install_variables),
            config: values.map(escape).collect(),
            toolchains: pins.map(|pin| pin.text().replace(char::is_control, "?")).collect(),
            source_date_epoch: release.source_date_epoch.as_ref().map(|text| escape(text)),
            commit: release.commit.as_ref().map(ToString::to_string),
            builder: release.builder().into(),
        }
    }
}

impl Pinned {
    pub(super) fn text(&self) -> String {
        format!("{}@sha256:{}", self.address.as_deref().unwrap_or("FILE"), self.sha256)
    }
}
