//! How far a file or a result may travel, given the secrets that went into it.

use serde::{Deserialize, Serialize};

/// How far a file or a result may travel. What is made from several is as private as the most private.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Privacy {
    Open,
    /// It stems from a record of the first release, which did not keep track.
    #[default]
    Unknown,
    /// Made from a secret. It may be released, as a signed module is, but is never shared as a result.
    Derived,
    Secret,
}

impl Privacy {
    /// Of what is made from something with this privacy.
    pub(crate) fn passed_on(self) -> Self {
        self.min(Self::Derived)
    }
}
