//! The text of a `kbh.toml`: where its paths lead, and errors that point at one of its lines.

use std::ops::{Deref, Range};
use std::path::{Path, PathBuf};

use kbh_engine::{Problem, Toolchain};
use serde::Deserialize;
use toml::Spanned;

/// A path in the file, in which a leading `~` has become the user's home directory.
#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct TypedPath(PathBuf);

impl TryFrom<String> for TypedPath {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let Some(rest) = text.strip_prefix('~').filter(|rest| rest.is_empty() || rest.starts_with('/'))
        else {
            return Ok(Self(text.into()));
        };
        let home = std::env::home_dir().ok_or("~ has no meaning, since you have no home directory")?;
        let mut path = std::path::absolute(home).map_err(|_| "$HOME is no path")?.into_os_string();
        path.push(rest);
        Ok(Self(path.into()))
    }
}

impl Deref for TypedPath {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.0
    }
}

impl AsRef<Path> for TypedPath {
    fn as_ref(&self) -> &Path {
        self
    }
}

pub(super) struct Source<'a> {
    pub(super) file: &'a Path,
    pub(super) text: &'a str,
}

impl Source<'_> {
    /// Returns the directory at which relative paths start.
    pub(super) fn directory(&self) -> &Path {
        self.file.parent().unwrap_or(Path::new(""))
    }

    /// Reads a toolchain. A path in it is relative to the file.
    pub(super) fn toolchain(&self, text: &Spanned<TypedPath>) -> Result<Toolchain, Problem> {
        let refuse = |why| {
            self.problem(text.span(), format_args!("that is no toolchain: {why}"), "see docs/toolchains.md")
        };
        Toolchain::parse(text.get_ref(), self.directory()).map_err(|problem| refuse(problem.why))
    }

    pub(super) fn syntax_problem(&self, error: &toml::de::Error) -> Problem {
        let (span, message) = (error.span().unwrap_or_default(), error.message().trim_end());
        // serde says: unknown field `x`, expected one of `a`, `b`
        let mut quoted = message.split('`').skip(1).step_by(2);
        match quoted.next().filter(|_| message.starts_with("unknown field")) {
            Some(key) => self.problem(span, format_args!("unknown key `{key}`"), suggest(key, quoted)),
            None => self.problem(span, message, "correct that line; docs/variants.md describes the file"),
        }
    }

    pub(super) fn problem(
        &self,
        span: Range<usize>,
        why: impl std::fmt::Display,
        help: impl std::fmt::Display,
    ) -> Problem {
        let line = 1 + self.text.bytes().take(span.start).filter(|&byte| byte == b'\n').count();
        Problem::new(format_args!("{}:{line} is not valid", self.file.display()), why, help)
    }
}

pub(super) fn suggest<'a>(unknown: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let nearest = known.into_iter().min_by_key(|name| strsim::damerau_levenshtein(unknown, name));
    nearest.map_or_else(|| "remove it".into(), |name| format!("did you mean `{name}`?"))
}
