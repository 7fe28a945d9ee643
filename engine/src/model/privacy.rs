//! How far a file or a result may travel, given the secrets that went into it.

use serde::{Deserialize, Serialize};

/// The variants go from least to most private. What is made from several inputs is as private as the most
/// private of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Privacy {
    /// No secret went into it, so it may be uploaded and sent to a cluster.
    Open,
    /// It stems from a record that was written before kbh kept track of secrets.
    #[default]
    Unknown,
    /// It was made from a secret. It may be released, as a signed module is, but is never shared as a
    /// result.
    Derived,
    /// It is a secret itself, such as a private key or a random seed.
    Secret,
}

impl Privacy {
    /// Returns the privacy of something that is made from an input of this privacy.
    pub(crate) fn passed_on(self) -> Self {
        self.min(Self::Derived)
    }
}
