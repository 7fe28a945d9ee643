//! Runs git on the user's repository, outside the sandbox. It only reads, but has a partial clone fetch what that lacks.

use std::ffi::OsStr;
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};

use bstr::ByteSlice;
use kbh_rules::Problem;
use parking_lot::Mutex;

use crate::model::error::{Error, Result};

/// The variables by which a hook, `git bisect run` or `git rebase --exec` would point git at another repository.
const REDIRECTING: [&str; 5] = ["GIT_DIR", "GIT_WORK_TREE", "GIT_COMMON_DIR", "GIT_PREFIX", "GIT_INDEX_FILE"];

/// What git printed on standard output if it succeeded, or else its own words for the failure.
pub(crate) type Answer = std::result::Result<Vec<u8>, String>;

/// Prepares git to run in `directory`, where it sees only what is committed.
pub(crate) fn command(directory: &Path) -> Command {
    let mut git = command_with_index(directory);
    git.env("GIT_INDEX_FILE", "/nonexistent/index");
    git
}

/// Like [`command`], for a question about the checkout.
pub(crate) fn command_with_index(directory: &Path) -> Command {
    let mut git = Command::new("git");
    // An id must stand for the same content in every repository, so replacement objects do not count. With its optional
    // locks, git would refresh the index.
    git.args(["--no-replace-objects", "--no-optional-locks", "-C"]).arg(directory).stdin(Stdio::null());
    REDIRECTING.iter().for_each(|name| _ = git.env_remove(name));
    git
}

pub(crate) fn run(git: &mut Command) -> Result<Answer> {
    let output = git.output().map_err(|error| {
        Error::Machine(Problem::new("cannot run git", error, "install it (on Debian: apt install git)"))
    })?;
    let why = || output.stderr.trim().to_str_lossy().trim_start_matches("fatal: ").replace('\n', "\n  ");
    Ok(if output.status.success() { Ok(output.stdout) } else { Err(why()) })
}

/// A git repository, as seen from the directory that the user has named as the source.
pub(crate) struct Repository {
    /// This path is canonical.
    pub(crate) source: PathBuf,
    /// The path of that directory from the top of the work tree. It is empty for a bare repository.
    prefix: PathBuf,
    pub(crate) is_shallow: bool,
    /// The `git cat-file` processes that no thread is using.
    readers: Mutex<Vec<Reader>>,
}

struct Reader(Child, BufReader<ChildStdout>);

impl Repository {
    pub(crate) fn around(source: &Path) -> Result<Self> {
        let refuse = |why: String| {
            let help = "run kbh in a clone, a worktree or a bare repository, or name one with -C DIR";
            Error::input(
                format_args!("{} is not in a git repository that can be read", source.display()),
                why,
                help,
            )
        };
        let source = source.canonicalize().map_err(|error| refuse(error.to_string()))?;
        let answer = run(command(&source).args(["rev-parse", "--is-shallow-repository", "--show-prefix"]))?
            .map_err(refuse)?;
        let (is_shallow, prefix) = answer.split_once_str("\n").unwrap_or_default();
        let prefix = OsStr::from_bytes(prefix.strip_suffix(b"\n").unwrap_or(prefix)).into();
        Ok(Self { source, prefix, is_shallow: is_shallow == b"true", readers: Mutex::default() })
    }

    pub(crate) fn ask<W: AsRef<OsStr>>(&self, words: impl IntoIterator<Item = W>) -> Result<Answer> {
        run(command(&self.source).args(words))
    }

    /// Returns the id of the object that `name` stands for. If there is none, `explain` makes the error from git's words.
    fn find(&self, name: &OsStr, explain: impl Fn(&str) -> Error) -> Result<String> {
        if name.as_bytes().starts_with(b"-") {
            return Err(explain("no revision begins with a dash"));
        }
        let answer = self.ask(["rev-parse".as_ref(), "--verify".as_ref(), "--quiet".as_ref(), name])?;
        let id = answer.map_err(|why| explain(&why))?.trim().to_str_lossy().into_owned();
        if id.bytes().all(|byte| byte.is_ascii_hexdigit()) { Ok(id) } else { Err(explain("")) }
    }

    /// Returns the full id of the commit that `revision` names.
    pub(crate) fn commit(&self, revision: &OsStr) -> Result<String> {
        let explain = |why: &str| self.unknown(revision, why);
        // The suffix cannot be put after every kind of name.
        let id = self.find(revision, explain)?;
        self.find(format!("{id}^{{commit}}").as_ref(), explain)
    }

    /// Returns the id of the tree that the commit with the id `commit` has for the source directory.
    pub(crate) fn tree(&self, commit: &str) -> Result<String> {
        let name = [commit.as_bytes(), b":", self.prefix.as_os_str().as_bytes()].concat();
        self.find(OsStr::from_bytes(&name), |_| {
            Error::input(
                format_args!("commit {commit:.12} has no files for {}", self.source.display()),
                format_args!(
                    "that directory is {:?} in its repository, and the commit has nothing there",
                    self.prefix
                ),
                "name a directory that the commit has with -C DIR",
            )
        })
    }

    /// Reports a revision or a range that git does not know. `why` has git's own words, if it gave any.
    pub(crate) fn unknown(&self, name: &OsStr, why: &str) -> Error {
        let why = why.lines().next().unwrap_or("the repository has no commit of that name");
        let what = format_args!("git cannot find {name:?} in {}", self.source.display());
        match self.is_shallow {
            true => Error::input(what, format_args!("{why}\n  this is a shallow clone"), DEEPEN),
            false => Error::input(what, why, "check the spelling, or fetch the branch that has it"),
        }
    }

    /// Has a partial clone fetch the files of `tree` in one go. git would otherwise ask the server for each by itself.
    pub(crate) fn fill_in(&self, tree: &str) -> Option<()> {
        let settings = self.ask(["config", "--get-regexp", r"^remote\..*\.promisor$", "true"]).ok()?.ok()?;
        let remote = ByteSlice::lines(&settings[..])
            .next()?
            .strip_prefix(b"remote.")?
            .strip_suffix(b".promisor true")?;
        // A clone that lacks trees too shows its missing files only once it has those.
        for _ in 0..2 {
            let objects = self.ask(["rev-list", "--objects", "--missing=print", tree]).ok()?.ok()?;
            let missing = objects.lines_with_terminator().filter_map(|line| line.strip_prefix(b"?"));
            let missing = Some(bstr::concat(missing)).filter(|ids| !ids.is_empty())?;
            let mut git = command(&self.source);
            git.args(["-c", "fetch.negotiationAlgorithm=noop", "fetch", "--quiet", "--no-tags", "--stdin"]);
            git.args(["--no-write-fetch-head", "--recurse-submodules=no", "--filter=blob:none", "--"]);
            let mut fetch = git.arg(OsStr::from_bytes(remote)).stdin(Stdio::piped()).spawn().ok()?;
            // If git has ended early, its status tells.
            let _ = fetch.stdin.take().map(|mut input| input.write_all(&missing));
            if !fetch.wait().ok()?.success() {
                return None;
            }
        }
        Some(())
    }

    /// Returns the content of the object `id`, or why it cannot be read.
    pub(crate) fn object(&self, id: &str) -> std::result::Result<Vec<u8>, String> {
        let idle = self.readers.lock().pop();
        let read = || {
            let mut reader = idle.map_or_else(|| Reader::start(&self.source), Some)?;
            let content = reader.read(id)?;
            self.readers.lock().push(reader);
            Some(content)
        };
        read().ok_or_else(|| format!("git cannot read the object {id}"))
    }
}

/// The remedy for a shallow clone.
pub(crate) const DEEPEN: &str =
    "run `git fetch --unshallow` or `git fetch --deepen=N`; in CI, set fetch-depth or GIT_DEPTH to 0";

impl Reader {
    fn start(directory: &Path) -> Option<Self> {
        let mut git = command(directory);
        git.args(["cat-file", "--batch"]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = git.spawn().ok()?;
        let output = BufReader::with_capacity(1 << 16, child.stdout.take()?);
        Some(Self(child, output))
    }

    fn read(&mut self, id: &str) -> Option<Vec<u8>> {
        self.0.stdin.as_ref()?.write_all(format!("{id}\n").as_bytes()).ok()?;
        // The answer is a line `ID KIND SIZE`, the content, and a newline.
        let (mut header, mut content) = (String::new(), Vec::new());
        self.1.read_line(&mut header).ok()?;
        let size: u64 = header.split_whitespace().nth(2)?.parse().ok()?;
        let read = self.1.by_ref().take(size.checked_add(1)?).read_to_end(&mut content).ok()?;
        (read as u64 > size && content.pop() == Some(b'\n')).then_some(content)
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        // Both fail only if the process is gone already.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
