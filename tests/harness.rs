//! A scratch directory in which tests write files and run the real kbh, and plain make beside it.

#![allow(dead_code)] // Each test program uses its own part.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs;
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};

use serde_json::Value;

pub(crate) const KBH: &str = env!("CARGO_BIN_EXE_kbh");

pub(crate) fn repository(path: &str) -> String {
    format!("{}/../{path}", env!("CARGO_MANIFEST_DIR"))
}

/// By default the sources are in `src`, the object tree is `out`, and the store is `store`.
pub(crate) struct Space(tempfile::TempDir);

pub(crate) struct Run {
    pub(crate) code: Option<i32>,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
    pub(crate) summary: Value,
    pub(crate) actions: Vec<Value>,
}

impl Space {
    pub(crate) fn empty() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// With a Makefile that, like Kbuild's, goes on in the object tree. `>` starts a recipe line.
    pub(crate) fn new(rules: &str) -> Self {
        let space = Self::empty();
        space.makefile(rules);
        space
    }

    pub(crate) fn makefile(&self, rules: &str) {
        let enter = "ifneq ($(CURDIR),/obj)\nMAKEFLAGS += -r\n.PHONY: enter $(MAKECMDGOALS)\nenter:\n\
                     > @$(MAKE) -C /obj -f /src/Makefile $(MAKECMDGOALS)\n$(MAKECMDGOALS): enter ; @:\n\
                     else\nVPATH = /src\n";
        let lines = [enter, rules, "\nendif"].concat();
        let line =
            |line: &str| line.trim_start().replacen("> ", "\t", line.trim_start().starts_with("> ").into());
        self.write("src/Makefile", lines.lines().map(|text| line(text) + "\n").collect::<String>());
    }

    pub(crate) fn path(&self, path: impl AsRef<Path>) -> PathBuf {
        self.0.path().join(path)
    }

    pub(crate) fn write(&self, path: impl AsRef<Path>, content: impl AsRef<[u8]>) {
        let path = self.path(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }

    pub(crate) fn script(&self, path: &str, body: &str) {
        self.write(path, format!("#!/bin/sh\nset -e\n{body}\n"));
        fs::set_permissions(self.path(path), fs::Permissions::from_mode(0o755)).unwrap();
    }

    pub(crate) fn append(&self, path: &str, text: &str) {
        self.write(path, self.read(path) + text);
    }

    #[track_caller]
    pub(crate) fn read(&self, path: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.path(path)).expect(path)).into_owned()
    }

    pub(crate) fn exists(&self, path: &str) -> bool {
        self.path(path).symlink_metadata().is_ok()
    }

    pub(crate) fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        // With `KBH_SANDBOX`, the same tests run in the other kind of sandbox.
        let is_users = |name: &OsStr| {
            [b"KBH_", b"AWS_"].iter().any(|start| name.as_encoded_bytes().starts_with(*start))
                && name != "KBH_SANDBOX"
        };
        for (name, _) in std::env::vars_os().filter(|(name, _)| is_users(name)) {
            command.env_remove(name);
        }
        command.current_dir(self.path("")).env("KBH_STORE", self.path("store")).stdin(Stdio::null());
        // No test may use the credentials of whoever runs it, or ask the machine's metadata service for any.
        let files = [
            ("XDG_CONFIG_HOME", "settings"),
            ("NETRC", "netrc"),
            ("AWS_CONFIG_FILE", "aws-config"),
            ("AWS_SHARED_CREDENTIALS_FILE", "aws-credentials"),
        ];
        command
            .envs(files.map(|(name, file)| (name, self.path(file))))
            .env("AWS_EC2_METADATA_DISABLED", "true");
        for role in ["AUTHOR", "COMMITTER"] {
            command
                .env(format!("GIT_{role}_NAME"), "test")
                .env(format!("GIT_{role}_EMAIL"), "test@example.com");
        }
        command.env("GIT_CONFIG_GLOBAL", "/dev/null");
        for name in [
            "SOURCE_DATE_EPOCH",
            "KBUILD_OBJTREE",
            "ARCH",
            "CROSS_COMPILE",
            "MAKEFLAGS",
            "MAKELEVEL",
            "PYTHONPATH",
        ] {
            command.env_remove(name);
        }
        command
    }

    #[track_caller]
    pub(crate) fn sh(&self, script: &str) -> String {
        Run::of(self.command("sh").args(["-ec", script]).output().unwrap()).ok().stdout
    }

    /// Runs a script that may fail, in which `kbh` is a command.
    pub(crate) fn try_sh(&self, script: &str) -> Run {
        // `kbh make` would use the tester's own programs, and their keys are not those of `kbh build`.
        let path = format!(
            "{}:/usr/bin:/bin:{}",
            Path::new(KBH).parent().unwrap().display(),
            std::env::var("PATH").unwrap()
        );
        Run::of(self.command("sh").args(["-ec", script]).env("PATH", path).output().unwrap())
    }

    pub(crate) fn kbh(&self, arguments: &[&str]) -> Run {
        Run::of(self.command(KBH).args(arguments).output().unwrap())
    }

    /// A script for an ordinary user, who owns `directory` and has `./kbh` and a store there. Root becomes
    /// `user` for it; anyone else stays who they are.
    pub(crate) fn as_user(&self, user: u32, directory: &str, script: &str) -> Command {
        use std::os::unix::process::CommandExt;
        let is_root = rustix::process::geteuid().is_root();
        self.sh(&format!(
            "chmod 755 .; mkdir -p {directory}; [ -e {directory}/kbh ] || cp '{KBH}' {directory}/kbh"
        ));
        let mut command = self.command("sh");
        command
            .args(["-ec", script])
            .current_dir(self.path(directory))
            .env("KBH_STORE", self.path(directory).join("store"));
        if is_root {
            self.sh(&format!("chown -R {user} {directory}"));
            command.uid(user).gid(user);
        }
        command
    }

    /// The JSON answer about `out`.
    #[track_caller]
    pub(crate) fn query(&self, arguments: &[&str]) -> Value {
        let run = self.kbh(&[&["query", "--json", "-o", "out"], arguments].concat()).ok();
        serde_json::from_str(&run.stdout).unwrap()
    }

    pub(crate) fn build_command(&self, arguments: &[&str]) -> Command {
        let mut command = self.command(KBH);
        command.args(["build", "--summary", "summary.json"]).args(with_defaults(arguments));
        command
    }

    /// Runs a build that may fail.
    pub(crate) fn try_build(&self, arguments: &[&str]) -> Run {
        self.finish(self.build_command(arguments).output().unwrap(), arguments)
    }

    pub(crate) fn finish(&self, output: Output, arguments: &[&str]) -> Run {
        let out = arguments.iter().skip_while(|&&word| word != "-o").nth(1).unwrap_or(&"out");
        let actions = self.kbh(&["query", "actions", "--json", "-o", out]).stdout;
        let summary = serde_json::from_slice(&fs::read(self.path("summary.json")).unwrap_or_default());
        Run {
            summary: summary.unwrap_or_default(),
            actions: serde_json::from_str(&actions).unwrap_or_default(),
            ..Run::of(output)
        }
    }

    #[track_caller]
    pub(crate) fn build(&self, arguments: &[&str]) -> Run {
        self.try_build(arguments).ok()
    }

    /// Starts a build in which each [`gate`] holds its recipe until the test opens it.
    pub(crate) fn start_gated(&self, arguments: &[&str]) -> Child {
        self.write("src/gated", "");
        self.build_command(arguments).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
    }

    /// Waits until a recipe of the running `build` has made this file.
    #[track_caller]
    pub(crate) fn wait_for_staged(&self, build: &mut Child, name: &str) {
        while !self.exists(&format!("out/.kbh/stage/{name}")) {
            assert_eq!(build.try_wait().unwrap(), None, "the build has ended without making {name}");
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
    }

    pub(crate) fn open_gate(&self, name: &str) {
        self.write(format!("out/.kbh/stage/gates/{name}"), "");
    }

    /// Runs a build, and for each of `steps` waits for a file and then opens a gate.
    #[track_caller]
    pub(crate) fn build_with_gates(&self, mut command: Command, steps: &[(&str, &str)]) -> Run {
        self.write("src/gated", "");
        let mut build = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        for (awaited, gate) in steps {
            self.wait_for_staged(&mut build, awaited);
            self.open_gate(gate);
        }
        self.finish(build.wait_with_output().unwrap(), &[]).ok()
    }

    /// Does `work` while no gate holds a recipe.
    pub(crate) fn without_gates<T>(&self, work: impl FnOnce() -> T) -> T {
        fs::remove_file(self.path("src/gated")).unwrap();
        let result = work();
        self.write("src/gated", "");
        result
    }

    /// Lists the files at and below `paths` that hold `text`, be it as it is or in a zstd frame.
    pub(crate) fn files_with(&self, text: &str, paths: &[&str]) -> Vec<PathBuf> {
        let has_text = |bytes: &[u8]| bytes.windows(text.len()).any(|window| window == text.as_bytes());
        let is_in_frame = |rest: &[u8]| {
            let mut expanded = Vec::new();
            let _ = zstd::Decoder::with_buffer(rest).unwrap().single_frame().read_to_end(&mut expanded);
            has_text(&expanded)
        };
        let is_holder = |path: &PathBuf| {
            let bytes = fs::read(path).unwrap();
            let mut frames =
                (0..bytes.len()).map(|at| &bytes[at..]).filter(|rest| rest.starts_with(b"\x28\xb5\x2f\xfd"));
            has_text(&bytes) || frames.any(is_in_frame)
        };
        let entries =
            paths.iter().flat_map(|path| walkdir::WalkDir::new(self.path(path))).map(Result::unwrap);
        entries
            .filter(|entry| entry.file_type().is_file())
            .map(|entry| entry.into_path())
            .filter(is_holder)
            .collect()
    }

    /// Checks that no file at or below `paths` holds `text`.
    #[track_caller]
    pub(crate) fn assert_nowhere(&self, text: &str, paths: &[&str]) {
        assert_eq!(self.files_with(text, paths), [] as [PathBuf; 0]);
    }

    /// `options` are those of `tests/plain-make`, and `words` are make's.
    pub(crate) fn make_command(&self, options: &[&str], words: &[&str]) -> Command {
        let mut command = self.command(repository("tests/plain-make"));
        command.args(with_defaults(options)).arg("--").args(words);
        command
    }

    #[track_caller]
    pub(crate) fn make(&self, options: &[&str], words: &[&str]) -> Run {
        Run::of(self.make_command(options, words).output().unwrap()).ok()
    }

    /// Checks `out` against plain make in an empty directory that holds only `out`'s `.config`.
    #[track_caller]
    pub(crate) fn assert_matches_make(&self, out: &str, options: &[&str], words: &[&str]) {
        let _ = fs::remove_dir_all(self.path("clean"));
        if let Ok(config) = fs::read(self.path(out).join(".config")) {
            self.write("clean/.config", config);
        }
        self.make(&[options, &["-o", "clean"]].concat(), words);
        self.assert_same(out, "clean");
    }

    /// Compares every path, byte and mode, but for the two files that lead to the source tree, and returns the
    /// first paths that differ.
    #[track_caller]
    pub(crate) fn differences(&self, a: &str, b: &str) -> Vec<PathBuf> {
        let [a, b] = [a, b].map(|root| listing(&self.path(root), Path::new("")));
        assert!(!a.is_empty(), "there is nothing to compare");
        a.keys().chain(b.keys()).filter(|path| a.get(*path) != b.get(*path)).take(20).cloned().collect()
    }

    #[track_caller]
    pub(crate) fn assert_same(&self, a: &str, b: &str) {
        let differing = self.differences(a, b);
        assert!(differing.is_empty(), "the trees differ in {differing:?}");
    }
}

/// Returns a command for a recipe, which waits until the test opens the gate `name`. That orders events without any job
/// looking at a file of another's.
pub(crate) fn gate(name: &str) -> String {
    format!("until test -e gates/{name} -o ! -e /src/gated; do sleep .02; done")
}

fn with_defaults<'a>(arguments: &[&'a str]) -> Vec<&'a str> {
    let defaults =
        [["-C", "src"], ["-o", "out"]].into_iter().filter(|[option, _]| !arguments.contains(option));
    defaults.flatten().chain(arguments.iter().copied()).collect()
}

fn listing(root: &Path, directory: &Path) -> BTreeMap<PathBuf, (u32, Vec<u8>)> {
    let mut found = BTreeMap::new();
    for entry in fs::read_dir(root.join(directory)).unwrap().map(Result::unwrap) {
        let (path, meta) = (directory.join(entry.file_name()), entry.metadata().unwrap());
        if [".kbh", "source", "Makefile"].iter().any(|name| path == Path::new(name)) {
            continue;
        }
        let content = if meta.is_dir() {
            found.extend(listing(root, &path));
            (0, Vec::new())
        } else if let Ok(target) = fs::read_link(entry.path()) {
            (1, target.into_os_string().into_encoded_bytes())
        } else {
            (meta.permissions().mode(), fs::read(entry.path()).unwrap())
        };
        found.insert(path, content);
    }
    found
}

impl Drop for Space {
    /// With `KEEP_FAILED` set, the directory of a test that fails is left for a look at it.
    fn drop(&mut self) {
        if std::thread::panicking() && std::env::var_os("KEEP_FAILED").is_some() {
            eprintln!("the test's files are kept in {}", self.0.path().display());
            self.0.disable_cleanup(true);
        }
    }
}

impl Run {
    pub(crate) fn of(output: Output) -> Self {
        let [stdout, stderr] =
            [output.stdout, output.stderr].map(|text| String::from_utf8_lossy(&text).into_owned());
        Self { code: output.status.code(), stdout, stderr, summary: Value::Null, actions: Vec::new() }
    }

    #[track_caller]
    pub(crate) fn ok(self) -> Self {
        self.fails(0, &[])
    }

    /// Checks the exit code, and that standard error has each of `needles`.
    #[track_caller]
    pub(crate) fn fails(self, code: i32, needles: &[&str]) -> Self {
        let tail: Vec<_> = self.stdout.lines().rev().take(20).collect();
        assert_eq!(self.code, Some(code), "{tail:#?}\n{}", self.stderr);
        for needle in needles {
            assert!(self.stderr.contains(needle), "no {needle:?} in:\n{}", self.stderr);
        }
        self
    }

    /// Checks that standard output has each of `needles`.
    #[track_caller]
    pub(crate) fn says(self, needles: &[&str]) -> Self {
        for needle in needles {
            assert!(self.stdout.contains(needle), "no {needle:?} in:\n{}", self.stdout);
        }
        self
    }

    #[track_caller]
    pub(crate) fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).expect(&self.stderr)
    }

    pub(crate) fn count(&self, counter: &str) -> u64 {
        self.summary["actions"][counter].as_u64().unwrap()
    }

    pub(crate) fn planned(&self) -> bool {
        self.summary["planned"].as_bool().unwrap()
    }

    /// The sorted targets of the actions that have each of these fields.
    pub(crate) fn targets(&self, fields: &[(&str, &str)]) -> Vec<&str> {
        let fitting =
            self.actions.iter().filter(|action| fields.iter().all(|(field, value)| action[field] == *value));
        let mut targets: Vec<_> = fitting.map(|action| action["target"].as_str().unwrap()).collect();
        targets.sort_unstable();
        targets
    }

    pub(crate) fn executed(&self) -> Vec<&str> {
        self.targets(&[("status", "executed")])
    }

    pub(crate) fn compiled(&self) -> Vec<&str> {
        self.targets(&[("status", "executed"), ("kind", "compile")])
    }
}

/// The text in this field of each object of a list that has it.
pub(crate) fn column<'a>(rows: &'a Value, field: &str) -> Vec<&'a str> {
    rows.as_array().unwrap().iter().filter_map(|row| row[field].as_str()).collect()
}

pub(crate) const NOTHING: [&str; 0] = [];
