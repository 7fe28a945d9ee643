//! All that kbh knows about make and Kbuild. It runs nothing, and holds no table of kernel
//! versions, architectures or compiler flags.

pub mod command;
pub mod config;
mod declarative;
pub mod external;
mod flatten;
pub mod goals;
pub mod includes;
pub mod kbuild;
pub mod limits;
mod lineage;
pub mod make;
mod merged;
pub mod needs;
mod patch;
mod programs;
#[cfg(test)]
mod properties;
mod script;
pub mod secrets;
mod shadow;
pub mod symbols;

use std::fmt;
use std::path::Path;

pub use merged::{Merged, Node, Role};

/// Something wrong, told as the thing, the cause and the way out.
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

/// Up to three of `known` that `unknown` may be a slip for, as the help of a [`Problem`].
pub fn suggest<'a>(unknown: &str, known: impl IntoIterator<Item = &'a str>) -> Option<String> {
    let last = |path: &'_ str| path.rsplit('/').next().unwrap_or_default().to_owned();
    // A name with the wrong folder, or with none, is a near miss too.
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

/// Reads a file that people type, without its byte-order mark.
pub fn read_text(path: &Path) -> Result<Vec<u8>, Problem> {
    plain_text(path, limits::read(path, limits::TEXT)?)
}

fn plain_text(path: &Path, bytes: Vec<u8>) -> Result<Vec<u8>, Problem> {
    if bytes.contains(&0) {
        return Err(Problem::new(
            format_args!("{} is not plain text", path.display()),
            "it holds NUL bytes, as a file saved as UTF-16 does",
            "save it as UTF-8",
        ));
    }
    Ok(bytes.strip_prefix("\u{feff}".as_bytes()).map(<[u8]>::to_vec).unwrap_or(bytes))
}
