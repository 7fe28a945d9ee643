//! What a check has found. These types are also the layout of `kbh check --json`.

use std::ops::{Add, Sub};

use kbh_rules::diagnostics::Diagnostic;
use serde::Serialize;

use crate::commands::test::TestResult;
use crate::model::report::Counts;

#[derive(Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The names of the variants, in the order of each commit's builds.
    pub variants: Vec<String>,
    /// Nothing was linked.
    pub objects_only: bool,
    pub base: Commit,
    pub commits: Vec<Commit>,
}

/// One commit or patch of the series, or its base.
#[derive(Serialize)]
#[non_exhaustive]
pub struct Commit {
    /// The full id, if it is a commit of git's.
    pub id: Option<String>,
    /// The file that it comes from, if it is a patch.
    pub patch: Option<String>,
    pub subject: String,
    /// The source files that it changes, and that no variant compiled.
    pub not_compiled: Vec<String>,
    /// The lines that it changes, and that no variant compiled.
    pub untested: Vec<Untested>,
    pub builds: Vec<Build>,
}

/// Changed lines in a row that no variant compiled. A removal counts as the line that follows it.
#[derive(Serialize)]
#[non_exhaustive]
pub struct Untested {
    pub file: String,
    pub first_line: usize,
    pub last_line: usize,
    pub cause: UntestedCause,
    /// The directive that hid the lines, or for a file that is not built, those of its Makefiles' symbols that are not set.
    pub conditions: Vec<String>,
}

/// The causes are in the order in which they stand between a build and a line.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum UntestedCause {
    /// No compile has read the file.
    NotBuilt,
    /// A shadow or a patch takes the lines away.
    Shadow,
    Condition,
}

/// One variant's build of one commit.
#[derive(Default, Serialize)]
#[non_exhaustive]
pub struct Build {
    pub variant: String,
    pub ok: bool,
    pub errors: Vec<Message>,
    /// How many distinct warnings it printed, old ones included.
    pub warnings: usize,
    /// The last commit before it that builds, counted from 1, or 0 for the base. All changes below are from that one.
    pub compared_with: Option<usize>,
    pub new_warnings: Vec<Message>,
    pub gone_warnings: Vec<Message>,
    /// The sum over `objects`.
    pub size: Size,
    pub objects: Vec<ObjectChange>,
    /// The changed objects that are no ELF files, as under LTO, and so have no sizes.
    pub unmeasured: Vec<String>,
    pub exports: Vec<ExportChange>,
    pub same_binary: bool,
    /// The BLAKE3 digest of `vmlinux`.
    pub vmlinux: Option<String>,
    pub actions: Counts,
    /// The results of the variant's tests, if they were asked for and the commit builds.
    pub tests: Vec<TestResult>,
}

/// A warning or an error.
#[derive(Serialize)]
#[non_exhaustive]
pub struct Message {
    /// A file of the base tree is named from the top of that tree.
    pub file: Option<String>,
    pub line: Option<usize>,
    pub message: String,
    /// All that the tool printed for it.
    pub text: String,
}

/// A change in bytes, divided as `size` of the binutils does.
#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Size {
    pub text: i64,
    pub data: i64,
    pub bss: i64,
}

#[derive(Serialize)]
#[non_exhaustive]
pub struct ObjectChange {
    pub path: String,
    #[serde(flatten)]
    pub size: Size,
    /// The largest change is first.
    pub symbols: Vec<SymbolChange>,
}

#[derive(Serialize)]
#[non_exhaustive]
pub struct SymbolChange {
    pub name: String,
    #[serde(flatten)]
    pub size: Size,
}

/// An exported symbol with its versions. One of them is missing if the export is new or gone.
#[derive(Serialize)]
#[non_exhaustive]
pub struct ExportChange {
    pub symbol: String,
    pub before: Option<String>,
    pub after: Option<String>,
}

impl Message {
    pub(super) fn of(Diagnostic { place, message, text, .. }: &Diagnostic) -> Self {
        let (file, line) = place.as_ref().map(|place| (place.file.to_string(), place.line)).unzip();
        Self { file, line, message: message.to_string(), text: text.to_string() }
    }
}

impl Size {
    pub fn is_zero(self) -> bool {
        self == Self::default()
    }

    pub(super) fn magnitude(self) -> u64 {
        [self.text, self.data, self.bss]
            .into_iter()
            .fold(0, |sum, part| sum.saturating_add(part.unsigned_abs()))
    }

    /// A damaged object may claim any size, so no sum may overflow.
    fn combine(self, other: Self, with: fn(i64, i64) -> i64) -> Self {
        Self {
            text: with(self.text, other.text),
            data: with(self.data, other.data),
            bss: with(self.bss, other.bss),
        }
    }
}

impl Add for Size {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        self.combine(other, i64::saturating_add)
    }
}

impl Sub for Size {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self.combine(other, i64::saturating_sub)
    }
}
