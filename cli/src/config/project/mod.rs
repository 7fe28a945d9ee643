//! `kbh.toml`: named variants, a matrix of them, toolchains and servers.

mod matrix;
mod part;
mod source;

use std::collections::BTreeMap;
use std::num::NonZeroU16;
use std::path::{Path, PathBuf};

use kbh_engine::toolchain::Pin;
use kbh_engine::{Invocation, Problem};
use serde::Deserialize;
use toml::Spanned;

use crate::args::Outputs;
use crate::config::variant::Variant;
use matrix::Matrix;
use part::{Part, Parts};
pub(crate) use source::TypedPath;
use source::{Source, suggest};

pub(crate) const NAME: &str = "kbh.toml";

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Project {
    /// This and `tools` hold for every build that has no others, also for one that names no variant.
    toolchain: Option<Spanned<TypedPath>>,
    tools: Vec<Spanned<TypedPath>>,
    defaults: Part,
    variant: Parts,
    matrix: Matrix,
    remote: RemoteTable,
}

fn read(file: &Path) -> Result<String, Problem> {
    String::from_utf8(kbh_engine::read_text(file)?).map_err(|error| {
        Problem::new(format_args!("{} is not UTF-8", file.display()), error, "save it as UTF-8")
    })
}

/// Reads the file if `is_wanted` finds in its lines what every build looks for. Otherwise the file is not checked,
/// because a build that names no variant has no other use for it.
fn read_if(file: &Path, is_wanted: impl Fn(&[&[u8]]) -> bool) -> Result<(Project, String), Problem> {
    let mut bytes = file
        .is_file()
        .then(|| kbh_engine::limits::read(file, kbh_engine::limits::TEXT).ok())
        .flatten()
        .unwrap_or_default();
    // Without the NULs the lines are found in a UTF-16 file too, so that the encoding can be named as the
    // problem.
    bytes.retain(|&byte| byte != 0 && byte.is_ascii());
    if !is_wanted(&Vec::from_iter(bytes.split(|byte| b"\r\n".contains(byte)).map(<[u8]>::trim_ascii))) {
        return Ok(Default::default());
    }
    let text = read(file)?;
    let project =
        toml::from_str(&text).map_err(|error| Source { file, text: &text }.syntax_problem(&error))?;
    Ok((project, text))
}

/// Reads the table `[remote]`.
pub(crate) fn remote(file: &Path) -> Result<RemoteTable, Problem> {
    let names_it = |line: &&[u8]| line.strip_prefix(b"[").unwrap_or(line).trim_ascii().starts_with(b"remote");
    Ok(read_if(file, |lines| lines.iter().any(names_it))?.0.remote)
}

/// Says whether `file` is there and names a variant.
pub(crate) fn has_variants(file: &Path) -> Result<bool, Problem> {
    let Project { variant, matrix, .. } = read_if(file, |lines| lines.iter().any(|line| !line.is_empty()))?.0;
    Ok(!variant.is_empty() || !matrix.is_empty())
}

/// Gives `invocation` the `toolchain` and the `tools` at the top of `file`, where it has none.
pub(crate) fn add_toolchains(file: &Path, invocation: &mut Invocation) -> Result<(), Problem> {
    let (project, text) = read_if(file, |lines| {
        lines.iter().take_while(|line| !line.starts_with(b"[")).any(|line| line.starts_with(b"tool"))
    })?;
    let source = Source { file, text: &text };
    // A plain build would otherwise let a checkout send any directory of the user's to a cluster of its choice.
    let directory = kbh_engine::canonical(&source.directory().join("."));
    for text in project.toolchain.iter().chain(&project.tools).filter(|_| project.remote.exec.is_some()) {
        let is_outside = |path: PathBuf| !kbh_engine::canonical(&path).starts_with(&directory);
        let is_users = match Pin::parse(text.get_ref(), &directory) {
            Ok(Some(pin)) => pin.sha256().is_none() && pin.address().is_none(),
            _ => is_outside(directory.join(text.get_ref())),
        };
        if is_users {
            let why = "it names both a cluster and a toolchain on this machine that has no digest";
            return Err(source.problem(
                text.span(),
                why,
                "pin that toolchain, or give it with --toolchain or --tools",
            ));
        }
    }
    if invocation.toolchain.is_none() {
        invocation.toolchain = project.toolchain.map(|text| source.toolchain(&text)).transpose()?;
    }
    if invocation.tools.is_empty() {
        invocation.tools =
            project.tools.iter().map(|text| source.toolchain(text)).collect::<Result<_, _>>()?;
    }
    Ok(())
}

/// Returns the variants of `file` that one of `wanted` names or matches, or all of them if nothing is wanted.
pub(crate) fn select(file: &Path, wanted: &[String]) -> Result<Vec<Variant>, Problem> {
    let text = read(file)?;
    let mut variants = variants(&Source { file, text: &text })?;
    let known = Vec::from_iter(variants.keys().cloned());
    let mut chosen = Vec::new();
    for text in wanted {
        let pattern = glob::Pattern::new(text).ok().filter(|_| !known.contains(text));
        let is_meant =
            |name: &&String| *name == text || pattern.as_ref().is_some_and(|glob| glob.matches(name));
        if !known.iter().any(|name| is_meant(&name)) {
            return Err(Problem::new(
                format_args!("{} has no variant {text}", file.display()),
                format_args!("it has {}", known.join(", ")),
                suggest(text, known.iter().map(String::as_str)),
            ));
        }
        chosen.extend(known.iter().filter(is_meant));
    }
    let outs: Vec<_> = variants.values().map(|variant| variant.invocation.out.clone()).collect();
    variants.retain(|name, _| wanted.is_empty() || chosen.contains(&name));
    variants.values_mut().for_each(|variant| variant.invocation.hidden.clone_from(&outs));
    Ok(variants.into_values().collect())
}

fn variants(source: &Source<'_>) -> Result<BTreeMap<String, Variant>, Problem> {
    let project: Project = toml::from_str(source.text).map_err(|error| source.syntax_problem(&error))?;
    if let Some(axis) =
        project.variant.values().chain([&project.defaults]).find_map(|part| part.only.keys().next())
    {
        return Err(source.problem(
            axis.span(),
            "`only` is for a value of an axis",
            "move it to a [matrix.AXIS.NAME] table",
        ));
    }
    let named = project.variant.iter().map(|table| (vec![table], Vec::new()));
    let combined = project.matrix.combinations(source)?.into_iter().map(|values| {
        values
            .iter()
            .map(|value| ((value.name, value.part), (value.axis.to_owned(), value.name.to_string())))
            .unzip()
    });
    let mut variants = BTreeMap::<String, Variant>::new();
    for (tables, axes) in named.chain(combined) {
        let name = Vec::from_iter(tables.iter().map(|(name, _)| name.get_ref().as_str())).join("-");
        let parts = [&project.defaults].into_iter().chain(tables.iter().map(|(_, part)| *part));
        let invocation = part::combine(source, &name, parts)?;
        let (why, help) = if name.contains('/') || ["", ".", ".."].contains(&&*name) {
            (format!("{name:?} cannot name a variant's directory"), "rename it")
        } else if variants.contains_key(&name) {
            (format!("two variants are named {name}"), "rename one")
        } else if let Some((other, _)) =
            variants.iter().find(|(_, other)| other.invocation.out == invocation.out)
        {
            (
                format!("{name} and {other} have the same object tree"),
                "put {name} in `out`, or give each its own",
            )
        } else {
            variants.insert(name.clone(), Variant { name: Some(name), axes, invocation });
            continue;
        };
        return Err(source.problem(tables[0].0.span(), why, help));
    }
    if variants.is_empty() {
        return Err(source.problem(
            0..0,
            "it names no variant",
            "add a [variant.NAME] or [matrix.arch.NAME] table",
        ));
    }
    Ok(variants)
}

/// The table `[remote]`. It has no key that turns uploads on, because only a flag may do that.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct RemoteTable {
    pub(super) cache: Option<String>,
    pub(super) exec: Option<String>,
    pub(super) instance: Option<String>,
    pub(super) token_file: Option<TypedPath>,
    pub(super) ca: Option<TypedPath>,
    pub(super) client_cert: Option<TypedPath>,
    pub(super) client_key: Option<TypedPath>,
    pub(super) timeout: Option<NonZeroU16>,
    pub(super) signing_key: Option<TypedPath>,
    pub(super) trusted_keys: Vec<TypedPath>,
    pub(super) outputs: Option<Outputs>,
    pub(super) platform: BTreeMap<String, String>,
    pub(super) jobs: Option<NonZeroU16>,
}
