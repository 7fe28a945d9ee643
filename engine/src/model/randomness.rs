//! The ways in which an action is seen to put random numbers into its output.

use kbh_rules::secrets;
use serde::{Deserialize, Serialize};

/// Random data that an action put into its output, which makes that output unique to this store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Randomness {
    Key,
    Seed,
    /// The compiler made up numbers, as the plugin for latent entropy has it do. Unlike the others, they are no secret.
    Constants,
}

impl Randomness {
    /// What the action does, and how to have it do the same every time.
    pub(crate) fn advice(self) -> &'static str {
        match self {
            Self::Key => secrets::Draw::Key.advice(),
            Self::Seed => secrets::Draw::Seed.advice(),
            Self::Constants => {
                "has the compiler draw random numbers, so another store gives another kernel; to pin them, add \
                 KCFLAGS=-frandom-seed=NUMBER"
            }
        }
    }

    pub(crate) fn is_secret(self) -> bool {
        self != Self::Constants
    }
}
