//! Turns a range of commits, or some patches, into the source trees that are to be built.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use kbh_rules::{Base, Problem, series};
use kbh_store::{Digest, KeyHasher};

use crate::disk::git::{DEEPEN, Repository};
use crate::model::error::{Error, Result};
use crate::settings::invocation::Invocation;
use crate::settings::revision::Exporter;

/// The base of a series, or the tree after one of its commits.
pub(super) struct Step {
    pub(super) base: Base,
    pub(super) id: Option<String>,
    pub(super) patch: Option<PathBuf>,
    pub(super) subject: String,
    /// The files that the commit adds, removes or gives other content.
    pub(super) touched: Vec<PathBuf>,
    /// This stands for what the commit does, and stays the same when it is reworded or rebased.
    pub(super) change: Digest,
}

/// A commit as `git rev-list` gives it.
struct Listed {
    id: String,
    parents: Vec<String>,
    subject: String,
}

/// Returns the parent of the first commit in `range`, and then each commit.
pub(super) fn of_range(exporter: &Exporter<'_>, source: &Path, range: &OsStr) -> Result<Vec<Step>> {
    let repository = Repository::around(source)?;
    let commits =
        list(&repository, &["--reverse".as_ref(), "--topo-order".as_ref(), checked(&repository, range)?])?;
    let parent = first_parent(&repository, range, &commits)?;
    let step = |commit: &Listed, change: &[u8], touched| {
        Ok(Step {
            base: exporter.base_at(&repository, &commit.id)?,
            id: Some(commit.id.clone()),
            patch: None,
            subject: commit.subject.clone(),
            touched,
            change: KeyHasher::new("commit").bytes(change).finish(),
        })
    };
    let of_commit = |commit: &Listed| {
        let words = [
            "diff-tree",
            "-r",
            "-z",
            "--raw",
            "--no-abbrev",
            "--no-renames",
            "--no-commit-id",
            "--relative",
            &commit.id,
        ];
        let raw = repository.ask(words)?.map_err(|why| repository.unknown(commit.id.as_ref(), &why))?;
        // Each file has two fields: `:MODE MODE ID ID STATUS`, and its path.
        let fields = Vec::from_iter(raw.split_str("\0"));
        let edited =
            fields.as_chunks().0.iter().filter(|[ids, _]| ids.fields().nth(2) != ids.fields().nth(3));
        step(commit, &raw, edited.map(|[_, path]| OsStr::from_bytes(path).into()).collect())
    };
    // The base comes first, so that it is the one to be written out whole.
    let base = list(&repository, &["--max-count=1".as_ref(), parent.as_ref()])?;
    let base = base.iter().map(|base| step(base, repository.tree(&base.id)?.as_bytes(), Vec::new()));
    base.chain(commits.iter().map(of_commit)).collect()
}

/// Refuses a word that git would take for an option, or for all of history.
fn checked<'a>(repository: &Repository, range: &'a OsStr) -> Result<&'a OsStr> {
    let text = range.as_bytes();
    if !text.starts_with(b"-") && ["..", "^!", "^-"].iter().any(|mark| text.contains_str(mark)) {
        return Ok(range);
    }
    repository.commit(range)?;
    let range = range.display();
    Err(Error::input(
        format_args!("{range} is one commit, and no range"),
        "git would take it for all the history up to there",
        format_args!("write {range}.. for the commits after it, or '{range}^!' for that commit alone"),
    ))
}

/// The last of `words` is the range.
fn list(repository: &Repository, words: &[&OsStr]) -> Result<Vec<Listed>> {
    let options = ["rev-list", "--parents", "--encoding=UTF-8", "--format=>%s"].map(OsStr::new);
    let answer = repository.ask([&options[..], words, &["--".as_ref()]].concat())?;
    let text = answer.map_err(|why| repository.unknown(words[words.len() - 1], &why))?;
    let lines = Vec::from_iter(text.lines().map(|line| line.to_str_lossy()));
    let commit = |[ids, subject]: &[std::borrow::Cow<'_, str>; 2]| {
        let mut ids = ids.split(' ').skip(1).map(String::from);
        Some(Listed { id: ids.next()?, parents: ids.collect(), subject: subject.strip_prefix('>')?.into() })
    };
    Ok(lines.as_chunks().0.iter().filter_map(commit).collect())
}

/// Checks that each of `commits` follows the one before it, and returns the commit that the first one follows.
fn first_parent<'a>(repository: &Repository, range: &OsStr, commits: &'a [Listed]) -> Result<&'a str> {
    let refuse = |why: String, help: &str| {
        Err(Error::input(format_args!("{} cannot be checked", range.display()), why, help))
    };
    if let Some(Listed { id, subject, .. }) = commits.iter().rfind(|commit| commit.parents.len() > 1) {
        let help =
            format!("rebase the series onto one base, or check the commits after the merge with {id:.12}..");
        return refuse(
            format!("it holds the merge {id:.12} {subject:?}, and a series is a single line of commits"),
            &help,
        );
    }
    match commits.iter().find(|commit| commit.parents.is_empty()) {
        Some(Listed { id, .. }) if repository.is_shallow => {
            return refuse(format!("this is a shallow clone, and it lacks the parent of {id:.12}"), DEEPEN);
        }
        Some(Listed { id, .. }) => {
            return refuse(
                format!("{id:.12} has no parent to be compared with"),
                &format!("begin after it, with {id:.12}.."),
            );
        }
        None => {}
    }
    match (commits.first(), commits.array_windows().find(|[one, next]| next.parents[0] != one.id)) {
        (None, _) => {
            refuse("it holds no commit".into(), "write the older end first, as in origin/master..HEAD")
        }
        (_, Some([one, next])) => {
            let why = format!("{:.12} and {:.12} are on different branches", one.id, next.id);
            refuse(why, "write the range with two dots, as BASE..TIP")
        }
        (Some(first), None) => Ok(&first.parents[0]),
    }
}

/// Returns the base tree of `invocation`, and then the tree after each patch in `paths`.
pub(super) fn of_patches(
    exporter: &Exporter<'_>,
    invocation: &Invocation,
    paths: &[PathBuf],
) -> Result<Vec<Step>> {
    let files = paths.iter().map(|path| series::read(path)).collect::<std::result::Result<Vec<_>, _>>()?;
    let mut warnings = Vec::new();
    let patches = series::mails(&Vec::from_iter(files.into_iter().flatten()), &mut warnings)?;
    warnings.iter().for_each(|warning| exporter.reporter.warning(warning));
    let id = invocation.revision.as_ref().map(|id| id.to_string_lossy().into_owned());
    let (change, subject) =
        (Digest::of(id.as_deref().unwrap_or_default().as_bytes()), invocation.source.display().to_string());
    let mut steps = vec![Step {
        base: exporter.base_of(invocation)?,
        id,
        patch: None,
        subject,
        touched: Vec::new(),
        change,
    }];
    for patch in patches {
        let name = patch.file().file_name().unwrap_or_default().to_string_lossy();
        let subject = patch.subject().unwrap_or(&name).to_owned();
        let before = &steps[steps.len() - 1].base;
        let (base, mut touched) =
            patch.apply(before, invocation.fuzz.unwrap_or(0).into()).map_err(|problem| Problem {
                help: format!("{}\n  --rev REV names the commit that the series is based on", problem.help),
                ..problem
            })?;
        let mut change = KeyHasher::new("patch");
        for path in &touched {
            change
                .bytes(path.as_os_str().as_bytes())
                .digest(&Digest::of(&base.text(path).unwrap_or_default()));
        }
        if !touched.is_empty() {
            touched.retain(|path| base.text(path).is_none_or(|text| Some(text) != before.text(path)));
            steps.push(Step {
                base,
                id: None,
                patch: Some(patch.file().into()),
                subject,
                touched,
                change: change.finish(),
            });
        }
    }
    if steps.len() == 1 {
        let what = format_args!(
            "{} cannot be checked",
            paths.first().map_or(Path::new("nothing"), PathBuf::as_path).display()
        );
        return Err(Error::input(
            what,
            "no patch in it changes a file",
            "give the output of `git format-patch`, `b4 am` or `git diff`",
        ));
    }
    Ok(steps)
}
