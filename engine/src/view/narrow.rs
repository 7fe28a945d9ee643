//! Narrowing, which makes keys depend on less: a command is given fewer variables, and a compile is keyed by
//! the `CONFIG_` symbols that it names in place of the whole configuration.
//!
//! Both are done only for programs and options that are known to be safe. `trace/escape.rs` checks that a
//! narrowed command really runs nothing else.

use bstr::{BString, ByteSlice};
use kbh_rules::command::Command;
use kbh_rules::make::Environment;
use kbh_rules::options::HeaderUse;
use kbh_rules::symbols::SymbolScan;
use kbh_rules::{programs, stamps, symbols};
use kbh_store::Digest;
use rustc_hash::FxHashSet;

use crate::model::fact::{Depth, Fact, Node, Observation};
use crate::model::path::{self, ViewPath};
use crate::model::request::{Given, Request};
use crate::view::View;
use crate::view::content::ToolScan;

/// Returns the fewest variables with which `request` may do the same as with all, or `None` if it must be given all.
pub(crate) fn environment(
    view: &View<'_>,
    request: &Request,
    command: &Command,
) -> Option<(Given, Environment)> {
    let is_known_shell = || programs::is_known_shell(&request.program) && view.is_binary(&request.program);
    let loads_code = request.environment.keys().any(|name| programs::loads_code(name));
    if loads_code || request.is_test() || request.is_shell_line() && !is_known_shell() {
        return None;
    }
    let needed = needed(view, request, command).map(|needed| (Given::Needed, needed));
    needed.or_else(|| Some((Given::Unstamped, unstamped(view, request, command)?)))
}

/// Returns the variables of `request` without the stamps, unless its text already shows that it may read one.
fn unstamped(view: &View<'_>, request: &Request, command: &Command) -> Option<Environment> {
    let all = &request.environment;
    let is_unknown = |word: &[u8]| {
        let found = || view.which(word, &request.directory, request.search_path());
        !stamps::is_indifferent(word)
            && found().is_some_and(|path| path::is_in_toolchain(&path) && view.is_binary(&path))
    };
    let is_worth_trying = all.keys().any(|name| stamps::is_stamp(name))
        && !command.runs_kconfig()
        && !command.program_words().any(is_unknown)
        && !stamps::may_be_read_by_script(command.text());
    let others = all.iter().filter(|(name, _)| !stamps::is_stamp(name));
    let others = others.map(|(name, value)| (name.clone(), value.clone()));
    is_worth_trying.then(|| without_suffix(others.collect()))
}

/// Gives `LOCALVERSION` one value for all versions. To remove it would match the results of earlier releases, which did not
/// ask whether a script reads it.
fn without_suffix(mut environment: Environment) -> Environment {
    const WITHHELD: &str = "-withheld-by-kbh";
    let Some(suffix) =
        environment.get_mut(stamps::SUFFIX.as_bytes().as_bstr()).filter(|suffix| !suffix.is_empty())
    else {
        return environment;
    };
    let [own, withheld] =
        [&suffix[..], WITHHELD.as_bytes()].map(|value| [stamps::SUFFIX.as_bytes(), value].join(&b'='));
    *suffix = WITHHELD.into();
    for name in stamps::ARGUMENT_LISTS {
        if let Some(list) = environment.get_mut(name.as_bytes().as_bstr()) {
            *list = list.replace(&own, &withheld).into();
        }
    }
    environment
}

/// Returns the variables that the programs of `request` read, if all of them are known.
fn needed(view: &View<'_>, request: &Request, command: &Command) -> Option<Environment> {
    let given = &request.environment;
    let (known, mut needed) = (command.known_programs()?, command.needed_from(given));
    if request.is_shell_line() {
        // The shell would set it to this anyway, so the key does not depend on whether make has passed it on.
        needed
            .entry("PWD".into())
            .or_insert_with(|| request.directory.to_os_string().into_encoded_bytes().into());
    }
    let found = &view.spec().found;
    needed.extend(
        found.read_by_compiler.iter().filter_map(|name| Some((name.clone(), given.get(name)?.clone()))),
    );
    // No known program has a use for the user's home, unless its text leads there.
    if found.variables.contains_key(b"HOME".as_bstr())
        && !command.text().contains_str("HOME")
        && !command.text().contains(&b'~')
    {
        needed.remove(b"HOME".as_bstr());
    }
    for program in known {
        // A program that is not there reads nothing, and its absence is observed.
        let Some(path) = view.which(&program.word, &request.directory, request.search_path()) else {
            continue;
        };
        // A script with a compiler's name is a wrapper, and may read any variable.
        if !((program.built || path::is_in_toolchain(&path)) && view.is_binary(&path)) {
            return None;
        } else if program.built {
            needed.extend(read_by_tool(view, &path, given)?);
        }
    }
    Some(needed)
}

/// Returns the variables whose names the binary at `path` holds, or `None` if it may read any.
fn read_by_tool(view: &View<'_>, path: &ViewPath, given: &Environment) -> Option<Environment> {
    let Fact::Content(digest, _) = view.fact(path, Depth::Content)? else { return None };
    let scan = view.content.tool(&digest, || view.read(path, &digest, u64::MAX))?;
    let ToolScan::Names { names, .. } = &*scan else { return None };
    // Kbuild exports the prefix even for a native build. An empty prefix is the same as none.
    let is_no_prefix = |name: &BString, value: &BString| name == "CROSS_COMPILE" && value.is_empty();
    let read = given.iter().filter(|(name, value)| names.contains(*name) && !is_no_prefix(name, value));
    Some(read.map(|(name, value)| (name.clone(), value.clone())).collect())
}

/// Says whether the binary at `path`, which the build has made, may read a stamp.
pub(crate) fn tool_may_read_stamp(view: &View<'_>, path: &ViewPath) -> bool {
    let Some(Fact::Content(digest, _)) = view.fact(path, Depth::Content) else { return true };
    match view.content.tool(&digest, || view.read(path, &digest, u64::MAX)).as_deref() {
        Some(ToolScan::Names { asks_for_none: true, .. }) => false,
        // Any other program may put a name together, or take it from a file as Kconfig does.
        Some(ToolScan::Names { names, .. }) if programs::may_run_narrowed(path) => {
            names.iter().any(|name| stamps::may_show_stamp(name))
        }
        _ => true,
    }
}

/// Says whether the file at `path` may make a shell or awk read a stamp.
pub(crate) fn script_may_read_stamp(view: &View<'_>, path: &ViewPath) -> bool {
    match view.fact(path, Depth::Content) {
        Some(Fact::Absent | Fact::Folder) => false,
        Some(Fact::Content(digest, _)) => {
            let read = || view.read(path, &digest, u64::MAX).filter(|text| Digest::of(text) == digest);
            !view.is_binary(path) && view.content.may_read_stamp(&digest, read) != Some(false)
        }
        _ => true,
    }
}

/// Returns the digest of `autoconf.h`, if the whole of that is among `observations`.
pub(crate) fn config_header(observations: &[Observation]) -> Option<Digest> {
    observations.iter().find_map(|Observation(path, fact)| match fact {
        Fact::Content(digest, _) if path.relative() == Some(symbols::HEADER.as_bytes()) => Some(*digest),
        _ => None,
    })
}

/// Replaces the observation of the whole of `autoconf.h` with one of the symbols that the compile can use.
/// `is_source` says which inputs the preprocessor read. Returns `None`, and changes nothing, if more of the
/// header may reach the output.
pub(crate) fn to_named_symbols(
    view: &View<'_>,
    command: &Command,
    observations: &mut [Observation],
    is_source: impl Fn(&ViewPath) -> bool,
) -> Option<()> {
    let header = ViewPath::in_objects(symbols::HEADER);
    // Kconfig's probes, for one, read nothing of the trees.
    observations.iter().find(|seen| !path::is_in_toolchain(&seen.0) && is_source(&seen.0))?;
    let names = named_symbols(view, command, observations, |path| *path != header && is_source(path), true)?;
    if let Some(Observation(_, fact)) = observations.iter_mut().find(|seen| seen.0 == header)
        && let Fact::Content(whole, _) = fact
    {
        let digest = view.content.symbols_digest(whole, &names)?;
        *fact = Fact::Symbols(names, digest);
    }
    Some(())
}

/// Returns the space-separated names by which a compile with these inputs is keyed, or `None` if it depends on
/// the whole header. Without `with_indirect`, they are the names that the first releases found.
pub(crate) fn named_symbols(
    view: &View<'_>,
    command: &Command,
    observations: &[Observation],
    is_source: impl Fn(&ViewPath) -> bool,
    with_indirect: bool,
) -> Option<BString> {
    let mut own = SymbolScan::of_command(command.text());
    match command.header_use() {
        HeaderUse::Symbols => {}
        HeaderUse::SymbolsAndLayout => drop(own.names.insert(symbols::LAYOUT.into())),
        HeaderUse::Whole => return None,
    }
    let has_plain_names = |object: &&[u8]| lacks_config_names(view, observations, object);
    if !command.piped_objects().iter().flatten().all(has_plain_names) {
        return None;
    }
    // Clang assembles in the process that preprocesses, so the tracer cannot tell why that read the header.
    let is_clang = has_run_clang(observations);
    let mut sources: Vec<_> = observations.iter().filter(|seen| is_source(&seen.0)).collect();
    if is_clang {
        // The small source with an `.incbin` then ends the search, before its large payload is read.
        sources.sort_by_cached_key(
            |seen| if let Node::File { size, .. } = view.node(&seen.0) { size } else { 0 },
        );
    }
    let mut scans = Vec::new();
    for Observation(path, fact) in sources {
        let Fact::Content(digest, _) = fact else { continue };
        // A precompiled header holds the macros of files that this run never opened.
        if path.ends_with(b".gch") || path.ends_with(b".pch") {
            return None;
        }
        let read = || match view.is_binary(path) {
            true => Some(Vec::new()),
            false => view.read(path, digest, u64::MAX).filter(|text| Digest::of(text) == *digest),
        };
        scans.push(
            view.content
                .source(digest, read)
                .filter(|scan| !(scan.embeds || is_clang && scan.assembles_data))?,
        );
    }
    let all = scans.iter().map(|scan| &scan.symbols).chain([&own]);
    let indirect = all.clone().filter(|_| with_indirect).flat_map(|scan| &scan.indirect);
    let names: FxHashSet<&BString> = all.flat_map(|scan| &scan.names).chain(indirect).collect();
    let mut names = Vec::from_iter(names);
    names.sort_unstable();
    Some(bstr::join(" ", names).into())
}

pub(super) fn has_run_clang(observations: &[Observation]) -> bool {
    observations.iter().any(|seen| matches!(seen.1, Fact::Content(_, true)) && symbols::is_clang(&seen.0))
}

/// Says whether the file that a command calls `object` is an ELF file in which no symbol's name has `CONFIG` in it.
fn lacks_config_names(view: &View<'_>, observations: &[Observation], object: &[u8]) -> bool {
    let is_plain = |Observation(path, fact): &Observation| match fact {
        Fact::Content(digest, _) => {
            let content = view.read(path, digest, u64::MAX).filter(|content| Digest::of(content) == *digest);
            view.is_binary(path) && content.is_some_and(|content| !content.contains_str("CONFIG"))
        }
        _ => false,
    };
    let ending = [b"/", object].concat();
    let mut found =
        observations.iter().filter(|seen| seen.0.ends_with(&ending) && seen.1.aspect() == 0).peekable();
    found.peek().is_some() && found.all(is_plain)
}
