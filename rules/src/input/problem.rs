//! The one form of an error about the user's input: what is wrong, why, and the way out.

use std::fmt;
use std::path::Path;

/// An error for the user: the thing that is wrong, the cause, and the way out.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{what}\n  {why}\nhelp: {help}")]
pub struct Problem {
    pub what: String,
    pub why: String,
    pub help: String,
}

impl Problem {
    pub fn new(what: impl fmt::Display, why: impl fmt::Display, help: impl fmt::Display) -> Self {
        Self { what: what.to_string(), why: why.to_string(), help: help.to_string() }
    }

    pub fn unreadable(path: &Path, error: impl fmt::Display) -> Self {
        Self::new(format_args!("cannot read {}", path.display()), error, "check the path and its permissions")
    }
}

/// Writes the help of a [`Problem`] that names up to three of `known` for which `unknown` may be a typo.
pub fn suggest<'a>(unknown: &str, known: impl IntoIterator<Item = &'a str>) -> Option<String> {
    let last = |path: &'_ str| path.rsplit('/').next().unwrap_or_default().to_owned();
    // A name with the wrong directory, or with none, is a near miss too.
    let distance = |name: &str| {
        let of_last = strsim::damerau_levenshtein(&last(unknown), &last(name));
        strsim::damerau_levenshtein(unknown, name).min(of_last + 1)
    };
    let mut near: Vec<_> = known.into_iter().map(|name| (distance(name), name)).collect();
    near.retain(|&(distance, name)| !name.is_empty() && distance <= 2 + unknown.len() / 8);
    near.sort_unstable();
    near.dedup();
    let best = near.first()?.0;
    let names: Vec<_> =
        near.iter().take(3).filter(|(distance, _)| *distance == best).map(|&(_, name)| name).collect();
    Some(format!("did you mean {}?", names.join(" or ")))
}
