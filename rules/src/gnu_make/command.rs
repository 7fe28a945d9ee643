//! Reads a command: what kind of action it is, whether it starts make, and which variables it needs.

use bstr::{BString, ByteSlice};
use serde::{Deserialize, Serialize};

use crate::compiler::headers::HeaderSight;
use crate::compiler::options::{self, HeaderUse};
use crate::compiler::piped;
use crate::gnu_make::make::Environment;
use crate::shell::programs::{self, Sight};
use crate::shell::script::{Script, Word, is_name_byte};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    Compile,
    Assemble,
    HostCompile,
    Archive,
    Link,
    Genksyms,
    Kallsyms,
    Modpost,
    Btf,
    Config,
    Probe,
    Other,
}

impl Kind {
    /// Returns the kind as JSON and the command line spell it.
    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }

    #[rustfmt::skip]
    pub const NAMES: [&str; 12] = [
        "compile", "assemble", "host-compile", "archive", "link", "genksyms", "kallsyms", "modpost", "btf",
        "config", "probe", "other",
    ];
}

/// Whether a command starts make, as far as its text shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    /// The command is empty, or a bare `:`.
    Nothing,
    /// The command starts make and does nothing else.
    SubMake,
    /// The command starts make, and may do work of its own.
    Driver,
    /// The command's text does not start make.
    Leaf,
}

/// A program that a command starts, whose use of the environment is known if it is what its name says.
#[derive(Debug, PartialEq, Eq)]
pub struct KnownProgram {
    pub word: Vec<u8>,
    /// Kbuild builds this program. If it does not, the program must be part of the toolchain.
    pub built: bool,
}

impl KnownProgram {
    /// Returns arguments with which the program loads every file that it would for real work, but does no
    /// work.
    pub fn rehearsal(&self) -> &'static [&'static str] {
        if programs::is_compiler(&self.word) {
            &["-c", "-xc", "/dev/null", "-o", "/tmp/rehearsal.o"]
        } else {
            &["--version"]
        }
    }
}

/// A command, parsed once for all the questions that are asked about it.
pub struct Command {
    text: Vec<u8>,
    /// It is `None` if the parser does not understand the syntax. Nothing is then assumed about the
    /// command.
    script: Option<Script>,
    /// A shell runs the command. Otherwise it is one program, and no word of it names a builtin.
    has_shell: bool,
}

/// Programs that start the program in their arguments.
const LAUNCHERS: [&[u8]; 4] = [b"ccache", b"xargs", b"exec", b"command"];

impl Command {
    /// Parses a shell's argument list as make gives it, with the script as the last argument.
    pub fn of_shell(arguments: &[BString]) -> Self {
        let text = arguments.last().map(|text| text.to_vec()).unwrap_or_default();
        Self { script: Script::parse(&text), text, has_shell: true }
    }

    /// Describes a program that is started without a shell. Its text is a line for a shell that does the same.
    pub fn of_program(arguments: &[BString]) -> Self {
        let words = arguments.iter().map(|text| Word { text: text.to_vec(), expands: false }).collect();
        let quoted = |word: &BString| {
            let is_plain = |byte: &u8| !byte.is_ascii() || is_name_byte(*byte) || b"-+=/.,:@%".contains(byte);
            if !word.is_empty() && word.iter().all(is_plain) {
                return word.to_vec();
            }
            // People write `-DNAME='"a b"'`, with the quotes around the value only.
            let plain_start = word.iter().take_while(|byte| is_plain(byte)).count();
            let (name, value) = word.split_at(word[..plain_start].find_byte(b'=').map_or(0, |at| at + 1));
            [name, b"'", &value.replace("'", "'\\''")[..], b"'"].concat()
        };
        Self {
            text: bstr::join(" ", arguments.iter().map(quoted)),
            script: Some(Script { commands: vec![words], ..Script::default() }),
            has_shell: false,
        }
    }

    pub fn text(&self) -> &[u8] {
        &self.text
    }

    /// Lists every simple command. One that begins with a launcher, such as `xargs`, is listed again
    /// without that.
    fn invocations(&self) -> impl Iterator<Item = &[Word]> {
        fn launched<'a>(words: &&'a [Word]) -> Option<&'a [Word]> {
            let (first, rest) = words.split_first()?;
            let at = rest.iter().position(|word| !word.text.starts_with(b"-"))?;
            LAUNCHERS.contains(&programs::name(&first.text)).then(|| &rest[at..])
        }
        let commands =
            self.script.iter().flat_map(|script| &script.commands).filter(|words| !words.is_empty());
        commands.flat_map(|words| std::iter::successors(Some(&words[..]), launched))
    }

    fn find(&self, wanted: impl Fn(&[u8]) -> bool) -> Option<&[Word]> {
        self.invocations().find(|words| wanted(programs::name(&words[0].text)))
    }

    pub fn shape(&self) -> Shape {
        let is_single =
            self.script.as_ref().is_some_and(|script| script.commands.len() == 1 && !script.redirects);
        match self.find(crate::gnu_make::make::is_make) {
            _ if self.has_shell && matches!(self.text.trim_ascii(), b"" | b":") => Shape::Nothing,
            Some(_) if is_single && self.invocations().count() == 1 => Shape::SubMake,
            Some(_) => Shape::Driver,
            None => Shape::Leaf,
        }
    }

    /// Cuts a line such as `echo a; mkdir -p a && make -C a` at its `&&`, if a [sub-make](Shape::SubMake) follows that.
    /// Each part can then run in a shell of its own, provided that `is_shared` is true of the directories that the first makes.
    pub fn split_before_sub_make(&self, is_shared: impl Fn(&[u8]) -> bool) -> Option<[BString; 2]> {
        let (first, second) = self.text.split_once_str("&&").filter(|_| self.has_shell)?;
        let is_plain = |command: &[u8]| {
            let mut words = command.fields();
            let is_known = match words.next() {
                Some(b"echo") => command.find_iter("'").count().is_multiple_of(2),
                Some(b"mkdir") => {
                    words.all(|word| word == b"-p" || !word.contains(&b'\'') && is_shared(word))
                }
                _ => false,
            };
            is_known && command.iter().all(|byte| is_name_byte(*byte) || b" \t'+-./".contains(byte))
        };
        // A variable such as `$_` could tell of the first part.
        let is_sub_make =
            !second.contains(&b'$') && Self::of_shell(&[second.into()]).shape() == Shape::SubMake;
        (is_sub_make && first.split_str(";").all(is_plain)).then(|| [first.into(), second.into()])
    }

    /// Says whether the command starts Kconfig, which has probes of its own.
    pub fn runs_kconfig(&self) -> bool {
        self.find(is_kconfig).is_some()
    }

    pub fn kind(&self, target: &[u8]) -> Kind {
        let runs =
            |names: &[&str]| self.find(|name| names.iter().any(|known| known.as_bytes() == name)).is_some();
        for (names, kind) in [
            (&["genksyms", "gendwarfksyms"][..], Kind::Genksyms),
            (&["modpost"], Kind::Modpost),
            (&["kallsyms"], Kind::Kallsyms),
            (&["pahole", "resolve_btfids"], Kind::Btf),
            (&["conf", "merge_config.sh"], Kind::Config),
        ] {
            if runs(names) {
                return kind;
            }
        }
        let of_rustc = || self.find(is_rustc).and_then(rustc_kind);
        match self
            .find(programs::is_compiler)
            .and_then(|words| self.compiler_kind(words, target))
            .or_else(of_rustc)
        {
            Some(kind) => kind,
            None if runs(&["ld", "ld.bfd", "ld.gold", "ld.lld"]) => Kind::Link,
            None if runs(&["ar"]) => Kind::Archive,
            None if runs(&["as"]) => Kind::Assemble,
            None => Kind::Other,
        }
    }

    /// Says whether the command starts a compiler, be it only to preprocess.
    pub fn runs_compiler(&self) -> bool {
        self.find(|name| programs::is_compiler(name) || is_rustc(name) || name == b"bindgen").is_some()
    }

    fn compiler_kind(&self, words: &[Word], target: &[u8]) -> Option<Kind> {
        let has = |flag: &str| words.iter().any(|word| word.text == flag.as_bytes());
        let has_source = |suffix: &str| {
            words.windows(2).any(|pair| pair[1].text.ends_with(suffix.as_bytes()) && pair[0].text != b"-o")
        };
        let in_tools = target.starts_with(b"scripts/") || target.starts_with(b"tools/");
        let has_host_tag = ["  HOSTCC ", "  HOSTCXX "].iter().any(|tag| self.text.contains_str(tag));
        let links = !(has("-c") || has("-S"));
        if has("-E") || programs::name(&words[0].text) == b"cpp" {
            None
        } else if links && !has_source(".c") {
            Some(Kind::Link)
        } else if has_host_tag || links || in_tools && !has("-D__KERNEL__") {
            Some(Kind::HostCompile)
        } else if has_source(".S") || has_source(".s") {
            Some(Kind::Assemble)
        } else {
            Some(Kind::Compile)
        }
    }

    /// Returns the words of the compiler's own command line, without their quotes.
    pub fn compiler_words(&self) -> Option<Vec<&[u8]>> {
        Some(self.find(programs::is_compiler)?.iter().map(|word| &word.text[..]).collect())
    }

    /// Returns every word of every simple command, without its quotes. If the syntax is not understood,
    /// the text is split at blanks.
    pub fn words(&self) -> Vec<&[u8]> {
        match &self.script {
            Some(script) => script.commands.iter().flatten().map(|word| &word.text[..]).collect(),
            None => self.text.fields().collect(),
        }
    }

    /// Lists the words with which the command starts programs, as far as its text shows them.
    pub fn program_words(&self) -> impl Iterator<Item = &[u8]> {
        let words = self.invocations().map(|words| &words[0]).filter(|word| !word.expands);
        words.map(|word| &word.text[..]).filter(|word| !(self.has_shell && programs::is_builtin(word)))
    }

    /// Returns the file after `-o`. It names the action of a program that a script starts, where there is
    /// no `$@`.
    pub fn output(&self) -> Option<&[u8]> {
        let words = self.invocations().next()?;
        words.windows(2).find(|pair| pair[0].text == b"-o").map(|pair| &pair[1].text[..])
    }

    /// Lists the programs that the command starts, provided that all of them are known to read only the
    /// variables that [`needed_from`](Self::needed_from) lets through.
    pub fn known_programs(&self) -> Option<Vec<KnownProgram>> {
        self.script.as_ref()?;
        // If the command sets `PATH`, the programs that it starts are not the ones that kbh would look up.
        if self.text.fields_with(|c| c.is_whitespace() || ";&|(".contains(c)).any(|w| w.starts_with(b"PATH="))
        {
            return None;
        }
        let mut found = Vec::new();
        for words in self.invocations() {
            let (word, options) = (&words[0].text, &words[1..]);
            let is_quiet_builtin = self.has_shell
                && match &word[..] {
                    b"set" => options.first().is_some_and(|option| option.text.starts_with(b"-")),
                    b"exec" | b"command" => true,
                    word => programs::is_builtin(word),
                };
            let built = programs::is_kbuild_tool(word);
            let is_known = is_quiet_builtin || built || programs::is_installed_tool(word);
            let escapes = options.iter().any(|option| programs::is_escape(word, &option.text));
            if words[0].expands || escapes || !is_known {
                return None;
            }
            if !is_quiet_builtin {
                found.push(KnownProgram { word: word.clone(), built });
            }
        }
        Some(found)
    }

    /// Returns the part of `environment` that a command of known programs is given.
    pub fn needed_from(&self, environment: &Environment) -> Environment {
        let name_at = |at: usize| {
            let after = &self.text[at + 1..];
            let after = &after[after.iter().take_while(|byte| b"{#".contains(byte)).count()..];
            &after[..after.iter().take_while(|&&byte| is_name_byte(byte)).count()]
        };
        let mentioned: Vec<_> = memchr::memchr_iter(b'$', &self.text).map(name_at).collect();
        let is_needed = |name: &[u8]| mentioned.contains(&name) || programs::read_variable(name);
        let needed = environment.iter().filter(|(name, _)| is_needed(name));
        needed.map(|(name, value)| (name.clone(), value.clone())).collect()
    }

    /// Lists the directories that the command tests for only in order to make them, so that it ends the same
    /// either way. Parallel recipes race on such a test, and must not be keyed by who won.
    pub fn guarded_folders(&self) -> Vec<Vec<u8>> {
        const IDIOMS: [&str; 4] = [
            "if [ ! -d @ ] ; then install -d -m 755 @ ; fi",
            "if [ ! -d @ ] ; then mkdir -p @ ; fi",
            "test -d @ || mkdir -p @",
            "[ -d @ ] || mkdir -p @",
        ];
        if !self.text.contains_str(" -d ") {
            return Vec::new();
        }
        let text = self.text.replace("\\\n", " ").replace(";", " ; ").replace("'", "");
        let words: Vec<&[u8]> = text.fields().collect();
        let mut directories = Vec::new();
        for idiom in IDIOMS.map(|idiom| idiom.split(' ').collect::<Vec<_>>()) {
            let slot = idiom.iter().position(|&word| word == "@").unwrap_or_default();
            for window in words.windows(idiom.len()) {
                let directory = window[slot];
                let fits = idiom.iter().zip(window).all(|(want, &word)| match *want {
                    "@" => word == directory,
                    want => word == want.as_bytes(),
                });
                if fits {
                    directories.push(directory.to_vec());
                }
            }
        }
        // A test of the same directory outside the idiom has an answer that matters.
        let tests = words
            .windows(2)
            .filter(|pair| pair[0].starts_with(b"-") && directories.iter().any(|f| f == pair[1]));
        let tests = tests.filter(|pair| pair[0] != b"-p").count();
        if tests == directories.len() { directories } else { Vec::new() }
    }

    /// Says whether the output of the command's compilers may depend on more of `autoconf.h` than the
    /// definitions of the symbols that their sources name.
    pub fn shows_all_macros(&self) -> bool {
        self.header_use() != HeaderUse::Symbols || self.piped_objects().is_some()
    }

    /// If the command's one compiler gets its source down a pipe, and that holds nothing but text of the command and
    /// the names of some objects' symbols, returns those objects.
    pub fn piped_objects(&self) -> Option<Vec<&[u8]>> {
        let is_compiler = |words: &&[Word]| programs::is_compiler(&words[0].text);
        let mut compilers = self.invocations().filter(is_compiler);
        let is_piped = compilers.next()?.iter().any(|word| word.text == b"-") && compilers.next().is_none();
        if !is_piped || self.script.as_ref()?.redirects_input {
            return None;
        }
        piped::listed_objects(self.invocations().take_while(|words| !is_compiler(words)))
    }

    /// Says how much of `autoconf.h` can reach the output of the command's compilers. The
    /// [piped objects](Self::piped_objects) count among their sources.
    pub fn header_use(&self) -> HeaderUse {
        let is_pipe_known = self.piped_objects().is_some();
        let of_compiler = |words: &[Word]| match words.iter().any(|word| word.expands) {
            true => HeaderUse::Whole,
            false => {
                let as_file = |text| if is_pipe_known && text == b"-" { &b"piped.c"[..] } else { text };
                options::header_use(&Vec::from_iter(words.iter().map(|word| as_file(&word.text[..]))))
            }
        };
        let compilers = self.invocations().filter(|words| programs::is_compiler(&words[0].text));
        compilers.map(of_compiler).max().unwrap_or(HeaderUse::Whole)
    }

    /// Says what the command's compilers can show of a header beyond its tokens. Returns `None` if that may be anything.
    pub fn header_sight(&self, is_clang: bool) -> Option<HeaderSight<'_>> {
        if self.shows_all_macros() {
            return None;
        }
        let compilers = self.invocations().filter(|words| programs::is_compiler(&words[0].text));
        // `cpp` prints what it has read without being given `-E`.
        let is_cpp = |words: &[Word]| programs::name(&words[0].text) == b"cpp";
        HeaderSight::of(
            compilers.map(|words| {
                let implied = is_cpp(words).then_some(&b"-E"[..]);
                words.iter().map(|word| &word.text[..]).chain(implied).collect()
            }),
            is_clang,
        )
    }

    /// Says whether the command can succeed although one of its programs has failed.
    pub fn may_hide_failure(&self) -> bool {
        let is_single = self.script.as_ref().is_some_and(|script| script.commands.len() == 1);
        let has_exceptions =
            ["|", "if ", "while ", "! ", "`", "$("].iter().any(|syntax| self.text.contains_str(syntax));
        !is_single && (has_exceptions || !self.text.trim_ascii_start().starts_with(b"set -e;"))
    }

    /// For a command of known programs, says whether none of them looks at the mode or the time of a file.
    pub fn ignores_attributes(&self) -> bool {
        self.outside_shell().all(|words| match programs::name(&words[0].text) {
            // With the modifier D, an archive has the same mode and time for every member.
            b"ar" => words.get(1).is_some_and(|modifiers| modifiers.text.contains(&b'D')),
            name => programs::sight(name) == Sight::Nothing,
        })
    }

    /// Says whether the command runs rustc, and no program that lets the mode or the time of a file reach its output.
    pub fn is_plain_rustc(&self) -> bool {
        let is_plain = |name: &[u8]| is_rustc(name) || programs::sight(name) == Sight::Nothing;
        self.find(is_rustc).is_some()
            && self.outside_shell().all(|words| !words[0].expands && is_plain(programs::name(&words[0].text)))
    }

    /// Lists the simple commands that are not the shell's own.
    pub(crate) fn outside_shell(&self) -> impl Iterator<Item = &[Word]> {
        let is_own =
            |name: &[u8]| programs::is_builtin(name) || matches!(name, b"set" | b"exec" | b"command");
        self.invocations().filter(move |words| !(self.has_shell && is_own(programs::name(&words[0].text))))
    }
}

fn is_rustc(name: &[u8]) -> bool {
    name == b"rustc" || name == b"clippy-driver"
}

/// Tells a compile of the kernel's Rust code from one of a host program. Returns `None` if rustc builds nothing.
fn rustc_kind(words: &[Word]) -> Option<Kind> {
    let emits = |what: &str| {
        words.iter().any(|word| word.text.starts_with(b"--emit=") && word.text.contains_str(what))
    };
    if emits("link") {
        Some(Kind::HostCompile)
    } else {
        (emits("obj") || emits("asm")).then_some(Kind::Compile)
    }
}

/// Says whether a word asks a compiler to build for the processor that it runs on, as `-march=native` does.
pub fn asks_for_native(text: &[u8]) -> bool {
    text.contains_str("=native")
}

/// Says whether a command names a path in `/tmp` or `/proc`, of which every machine and every action has its own.
pub fn names_private_folder(text: &[u8]) -> bool {
    let words = text.fields_with(|c| c.is_whitespace() || "<>=,:;'\"".contains(c));
    let mut paths = words.filter_map(|word| if word.starts_with(b"-") { word.get(2..) } else { Some(word) });
    paths.any(|path| path == b"/tmp" || path.starts_with(b"/tmp/") || path.starts_with(b"/proc/"))
}

/// Says whether a shell with these arguments is given its script as the last one, as make gives it a recipe.
pub fn is_shell_line(arguments: &[BString]) -> bool {
    let [_, options @ .., last_option, _] = arguments else { return false };
    let is_letters = |word: &[u8]| matches!(word, [b'-', letters @ ..] if letters.iter().all(|letter| b"ceuxo".contains(letter)));
    options.iter().all(|word| is_letters(word) || word == "pipefail")
        && is_letters(last_option)
        && last_option.contains(&b'c')
}

/// Says whether a program, given by its name or its path, is the front end of Kconfig that a build uses.
pub fn is_kconfig(program: &[u8]) -> bool {
    programs::name(program) == b"conf"
}

/// Says whether a process with these arguments makes directories without caring if they exist, as `mkdir -p`
/// does.
pub fn ensures_folders(arguments: &[Vec<u8>]) -> bool {
    let Some((program, rest)) = arguments.split_first() else { return false };
    let mut options = rest.iter().filter(|word| word.starts_with(b"-")).peekable();
    match programs::name(program) {
        b"mkdir" => {
            options.peek().is_some() && options.all(|option| option == b"-p" || option == b"--parents")
        }
        b"install" => options.any(|option| option == b"-d"),
        _ => false,
    }
}

/// The programs to make actions of when `command`, a driver, starts them by itself.
///
/// `link-vmlinux.sh` links, runs kallsyms and generates BTF in one recipe, and finds its tools in
/// these variables.
pub fn hidden_steps(command: &Command, variable: impl Fn(&str) -> Option<Vec<u8>>) -> Vec<Vec<u8>> {
    if !command.text.contains_str("link-vmlinux.sh") {
        return Vec::new();
    }
    let values = ["LD", "CC", "PAHOLE", "RESOLVE_BTFIDS"].into_iter().filter_map(variable);
    let first_words = values.filter_map(|value| value.fields().next().map(<[u8]>::to_vec));
    first_words.chain([b"scripts/kallsyms".to_vec()]).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_top_level_tmp_and_proc_are_private() {
        for text in ["cat </proc/self/environ", "gcc -I/tmp/x a.c", "ld -Map='/tmp/map'"] {
            assert!(names_private_folder(text.as_bytes()), "{text}");
        }
        assert!(!names_private_folder(b"gcc -I/src/fs/proc/ -o fs/proc/a.o /src/tmp/a.c"));
    }

    #[test]
    fn a_compile_or_an_archive_cannot_count_links() {
        for text in
            ["set -e; gcc -c a.c; scripts/basic/fixdep a.d; rm a.d", "ar mPiT $(ar t a | sed -n 1p) a"]
        {
            assert!(shell(text).ignores_link_counts(), "{text}");
        }
        for text in ["ar t a; cp a b", "gcc -c a.c; stat a.o", "echo a | xargs gzip"] {
            assert!(!shell(text).ignores_link_counts(), "{text}");
        }
    }

    fn shell(text: &str) -> Command {
        Command::of_shell(&["sh".into(), "-c".into(), text.into()])
    }

    #[test]
    fn shapes() {
        for (text, shape) in [
            (" : ", Shape::Nothing),
            (": > x", Shape::Leaf),
            ("A=b make -f x obj=. \\\n need=\"1 2\"", Shape::SubMake),
            ("make x > log", Shape::Driver),
            ("make $(cat list)", Shape::Driver),
            ("mkdir -p a && /usr/bin/make -C a", Shape::Driver),
            ("echo 'run make'", Shape::Leaf),
        ] {
            assert_eq!(shell(text).shape(), shape, "{text}");
        }
    }

    #[test]
    fn a_line_is_split_only_between_plain_commands_and_a_sub_make() {
        let split = |text| shell(text).split_before_sub_make(|directory| directory != b"/tmp/a");
        let parts = split("echo ' DESCEND 'a; mkdir -p /obj/a && make -C a");
        assert_eq!(parts, Some(["echo ' DESCEND 'a; mkdir -p /obj/a ", " make -C a"].map(BString::from)));
        for text in [
            "cd a && make",
            "mkdir -p a /tmp/a && make",
            "mkdir -p '/tmp/a' && make",
            "mkdir -p a && make -C $_",
            "A=b; mkdir -p a && make $A",
            "if true; then mkdir -p a && make; fi",
            "mkdir -p $$ && make",
            "mkdir -p a; cd a && make",
            "mkdir -p 'a && make'",
            "mkdir -p a # && make",
            "mkdir -p a && make || true",
            "mkdir -p a && make > log",
            "mkdir -p a && touch a/b",
        ] {
            assert_eq!(split(text), None, "{text}");
        }
    }

    #[test]
    fn kinds() {
        for (text, target, kind) in [
            ("aarch64-linux-gnu-gcc-12 -c -o a.o a.c; scripts/basic/fixdep 'ld x'", "a.o", Kind::Compile),
            ("ccache gcc -S -o a.s a.c", "a.s", Kind::Compile),
            ("clang -c -o a.o a.S", "a.o", Kind::Assemble),
            ("echo '  HOSTCC  x.o'; gcc -c -o x.o x.c", "x.o", Kind::HostCompile),
            ("gcc -o gen gen.c", "gen", Kind::HostCompile),
            ("gcc -o app a.o b.o", "app", Kind::Link),
            ("printf '%s ' a.o | xargs llvm-ar cDPrST built-in.a", "built-in.a", Kind::Archive),
            ("if nm a.o | grep -q x; then gcc -E a.c | scripts/genksyms/genksyms; fi", "a.o", Kind::Genksyms),
            ("gcc -E -o a.lds a.lds.S", "a.lds", Kind::Other),
            ("OBJTREE=/obj rustc --emit=dep-info=.a.d --emit=obj=a.o a.rs", "a.o", Kind::Compile),
            (
                "rustc --emit=link=libmacros.so --crate-type proc-macro lib.rs",
                "libmacros.so",
                Kind::HostCompile,
            ),
        ] {
            assert_eq!(shell(text).kind(target.as_bytes()), kind, "{text}");
        }
    }

    #[test]
    fn a_guard_counts_only_when_nothing_else_tests_the_directory() {
        let guard = "if [ ! -d 'a/b' ]; then \\\n install -d -m 755 'a/b'; fi; cp x 'a/b'";
        assert_eq!(shell(guard).guarded_folders(), [b"a/b"]);
        assert!(shell(&format!("test -e a/b && echo old; {guard}")).guarded_folders().is_empty());
        assert!(shell("if [ ! -d a ]; then mkdir -p a; echo new; fi").guarded_folders().is_empty());
    }

    #[test]
    fn only_known_programs_are_given_less() {
        for text in
            ["sh x.sh", "$CC -c a.c", "env", "set", "eval x", "xargs perl", "trap 'perl' EXIT", "awk -f x"]
        {
            assert_eq!(shell(text).known_programs(), None, "{text}");
        }
        for text in ["gcc -wrapper x", "gcc -B/x", "PATH=/x gcc", "awk 'BEGIN { print ENVIRON[1] }'"] {
            assert_eq!(shell(text).known_programs(), None, "{text}");
        }
        for text in ["gcc -DMY_PATH=1 -c sum-wrappers.c", "ld -Bsymbolic", "/obj/tools/x//fixdep a"] {
            assert_ne!(shell(text).known_programs(), None, "{text}");
        }
        let command = shell("set -e; gcc -DA=${ARCH} -c a.c; echo $FOO_BAR");
        assert_eq!(command.known_programs().unwrap(), [KnownProgram { word: b"gcc".to_vec(), built: false }]);
        let given =
            ["ARCH", "FOO", "FOO_BAR", "CPATH", "KERNELRELEASE"].map(|name| (name.into(), "1".into()));
        assert_eq!(
            Vec::from_iter(command.needed_from(&given.into()).into_keys()),
            ["ARCH", "CPATH", "FOO_BAR"]
        );
    }
}
