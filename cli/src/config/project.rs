//! `kbh.toml`: named variants, a matrix of architectures by shadow sets, and servers.

use std::collections::BTreeMap;
use std::num::NonZeroU16;
use std::ops::Range;
use std::path::{Path, PathBuf};

use kbh_engine::toolchain::Pin;
use kbh_engine::{Assignment, Invocation, Problem, Toolchain, Versioning, goals};
use serde::Deserialize;
use toml::Spanned;

use crate::args::Outputs;
use crate::config::variant::{DEFAULT_OUT, Variant};

pub(crate) const NAME: &str = "kbh.toml";

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Project {
    /// This and `tools` hold for every build that has no others, also for one that names no variant.
    toolchain: Option<Spanned<PathBuf>>,
    tools: Vec<Spanned<PathBuf>>,
    defaults: Part,
    variant: Parts,
    matrix: Matrix,
    remote: RemoteTable,
}

type Parts = BTreeMap<Spanned<String>, Part>;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Matrix {
    arch: Parts,
    shadows: Parts,
    exclude: Vec<Exclusion>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Exclusion {
    arch: Option<Spanned<String>>,
    shadows: Option<Spanned<String>>,
}

/// One table of settings. A variant is `[defaults]`, followed by its own table or by its two tables of the
/// matrix.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Part {
    source: Option<PathBuf>,
    rev: Option<String>,
    shadows: Vec<PathBuf>,
    fuzz: Option<u8>,
    inputs: Vec<PathBuf>,
    config: Vec<PathBuf>,
    variables: BTreeMap<String, Value>,
    targets: Vec<String>,
    /// `{name}` stands for the variant's name.
    out: Option<String>,
    tools: Vec<Spanned<PathBuf>>,
    toolchain: Option<Spanned<PathBuf>>,
    secrets: Vec<PathBuf>,
    stamp: Option<bool>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "a variable's value must be a string or a whole number")]
enum Value {
    Text(String),
    Number(i64),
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
    Ok([variant, matrix.arch, matrix.shadows].iter().any(|parts| !parts.is_empty()))
}

/// Gives `invocation` the `toolchain` and the `tools` at the top of `file`, where it has none.
pub(crate) fn add_toolchains(file: &Path, invocation: &mut Invocation) -> Result<(), Problem> {
    let (project, text) = read_if(file, |lines| {
        lines.iter().take_while(|line| !line.starts_with(b"[")).any(|line| line.starts_with(b"tool"))
    })?;
    let source = Source { file, text: &text };
    // A plain build would otherwise let a checkout send any directory of the user's to a cluster of its choice.
    let directory = kbh_engine::canonical(file.parent().unwrap_or(Path::new("")).join(".").as_ref());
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

/// Returns the variants of `file` that have these names, or all of them if there are no names.
pub(crate) fn select(file: &Path, names: &[String]) -> Result<Vec<Variant>, Problem> {
    let text = read(file)?;
    let mut variants = Source { file, text: &text }.variants()?;
    if let Some(unknown) = names.iter().find(|name| !variants.contains_key(*name)) {
        let what = format_args!("{} has no variant {unknown}", file.display());
        let known: Vec<_> = variants.keys().map(String::as_str).collect();
        return Err(Problem::new(
            what,
            format_args!("it has {}", known.join(", ")),
            suggest(unknown, known.clone()),
        ));
    }
    let outs: Vec<_> = variants.values().map(|variant| variant.invocation.out.clone()).collect();
    variants.retain(|name, _| names.is_empty() || names.contains(name));
    variants.values_mut().for_each(|variant| variant.invocation.hidden.clone_from(&outs));
    Ok(variants.into_values().collect())
}

struct Source<'a> {
    file: &'a Path,
    text: &'a str,
}

impl Source<'_> {
    fn variants(&self) -> Result<BTreeMap<String, Variant>, Problem> {
        let project: Project = toml::from_str(self.text).map_err(|error| self.syntax_problem(&error))?;
        let matrix = &project.matrix;
        for exclusion in &matrix.exclude {
            for (name, axis) in [(&exclusion.arch, &matrix.arch), (&exclusion.shadows, &matrix.shadows)] {
                if let Some(name) = name.as_ref().filter(|name| !axis.contains_key(*name)) {
                    let help = suggest(name.get_ref(), axis.keys().map(|known| known.get_ref().as_str()));
                    return Err(self.problem(
                        name.span(),
                        format_args!("the matrix has no {name} to exclude"),
                        help,
                    ));
                }
            }
        }
        let mut lists: Vec<Vec<_>> = project.variant.iter().map(|part| vec![part]).collect();
        // An axis that is left out has one nameless value.
        let axis =
            |parts| if Parts::is_empty(parts) { vec![None] } else { Vec::from_iter(parts.iter().map(Some)) };
        for (arch, shadows) in axis(&matrix.arch)
            .into_iter()
            .flat_map(|a| axis(&matrix.shadows).into_iter().map(move |s| (a, s)))
        {
            let fits = |wanted: &Option<_>, part: Option<(_, _)>| {
                wanted.is_none() || wanted.as_ref() == part.map(|part| part.0)
            };
            if !matrix
                .exclude
                .iter()
                .any(|exclusion| fits(&exclusion.arch, arch) && fits(&exclusion.shadows, shadows))
            {
                lists.push(arch.into_iter().chain(shadows).collect());
            }
        }
        let mut variants = BTreeMap::<String, Variant>::new();
        for list in lists.iter().filter(|list| !list.is_empty()) {
            let name = list.iter().map(|(name, _)| name.get_ref().as_str()).collect::<Vec<_>>().join("-");
            let variant = self
                .combine(&name, [&project.defaults].into_iter().chain(list.iter().map(|(_, part)| *part)))?;
            let (why, help) = if name.contains('/') || ["", ".", ".."].contains(&&*name) {
                (format!("{name:?} cannot name a variant's directory"), "rename it")
            } else if variants.contains_key(&name) {
                (format!("two variants are named {name}"), "rename one")
            } else if let Some((other, _)) =
                variants.iter().find(|(_, other)| other.invocation.out == variant.invocation.out)
            {
                (
                    format!("{name} and {other} have the same object tree"),
                    "put {name} in `out`, or give each its own",
                )
            } else {
                variants.insert(name, variant);
                continue;
            };
            return Err(self.problem(list[0].0.span(), why, help));
        }
        if variants.is_empty() {
            return Err(self.problem(
                0..0,
                "it names no variant",
                "add a [variant.NAME] or [matrix.arch.NAME] table",
            ));
        }
        Ok(variants)
    }

    /// Joins `parts` into one variant. Lists add up, and of single values the last wins. Paths are
    /// relative to the file.
    fn combine<'p>(&self, name: &str, parts: impl Iterator<Item = &'p Part>) -> Result<Variant, Problem> {
        let directory = self.file.parent().unwrap_or(Path::new(""));
        let (mut invocation, mut variables) = (Invocation::default(), BTreeMap::new());
        (invocation.source, invocation.out) = (directory.join("."), directory.join(DEFAULT_OUT).join(name));
        for part in parts {
            let beside = |path: &PathBuf| directory.join(path);
            let is_file = |path: &&PathBuf| {
                beside(path).is_file()
                    || !goals::is_named_as_config(path.as_os_str().as_encoded_bytes())
                        && path.components().count() > 1
            };
            invocation.source = part.source.as_ref().map_or(invocation.source, beside);
            invocation.revision = part.rev.as_ref().map(Into::into).or(invocation.revision);
            invocation.out =
                part.out.as_ref().map_or(invocation.out, |out| directory.join(out.replace("{name}", name)));
            let toolchain = |text| self.toolchain(text);
            invocation.toolchain =
                part.toolchain.as_ref().map(toolchain).transpose()?.or(invocation.toolchain);
            invocation.shadows.extend(part.shadows.iter().map(beside));
            invocation.tools.splice(0..0, part.tools.iter().map(toolchain).collect::<Result<Vec<_>, _>>()?);
            invocation.config.extend(
                part.config.iter().map(|item| Some(item).filter(is_file).map_or(item.clone(), beside)),
            );
            invocation.targets.extend(part.targets.iter().map(Into::into));
            variables.extend(&part.variables);
            invocation.secrets.extend(part.secrets.iter().map(beside));
            invocation.inputs.extend(part.inputs.iter().map(beside));
            invocation.fuzz = part.fuzz.or(invocation.fuzz);
            if let Some(stamp) = part.stamp {
                invocation.versioning = if stamp { Versioning::Stamp } else { Versioning::Nothing };
            }
        }
        // A key such as "KCFLAGS+" makes another operator of the equals sign.
        let assignment = |(name, value): (_, &Value)| match value {
            Value::Text(text) => Assignment::parse(format!("{name}={text}").as_bytes()),
            Value::Number(number) => Assignment::parse(format!("{name}={number}").as_bytes()),
        };
        invocation.variables.extend(variables.into_iter().filter_map(assignment));
        Ok(Variant { name: Some(name.into()), invocation })
    }

    /// Reads a toolchain. A path in it is relative to the file.
    fn toolchain(&self, text: &Spanned<PathBuf>) -> Result<Toolchain, Problem> {
        let directory = self.file.parent().unwrap_or(Path::new(""));
        let refuse = |why| {
            self.problem(text.span(), format_args!("that is no toolchain: {why}"), "see docs/toolchains.md")
        };
        Toolchain::parse(text.get_ref(), directory).map_err(|problem| refuse(problem.why))
    }

    fn syntax_problem(&self, error: &toml::de::Error) -> Problem {
        let (span, message) = (error.span().unwrap_or_default(), error.message().trim_end());
        // serde says: unknown field `x`, expected one of `a`, `b`
        let mut quoted = message.split('`').skip(1).step_by(2);
        match quoted.next().filter(|_| message.starts_with("unknown field")) {
            Some(key) => self.problem(span, format_args!("unknown key `{key}`"), suggest(key, quoted)),
            None => self.problem(span, message, "correct that line; docs/variants.md describes the file"),
        }
    }

    fn problem(
        &self,
        span: Range<usize>,
        why: impl std::fmt::Display,
        help: impl std::fmt::Display,
    ) -> Problem {
        let line = 1 + self.text.bytes().take(span.start).filter(|&byte| byte == b'\n').count();
        Problem::new(format_args!("{}:{line} is not valid", self.file.display()), why, help)
    }
}

fn suggest<'a>(unknown: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let nearest = known.into_iter().min_by_key(|name| strsim::damerau_levenshtein(unknown, name));
    nearest.map_or_else(|| "remove it".into(), |name| format!("did you mean `{name}`?"))
}

/// The table `[remote]`. It has no key that turns uploads on, because only a flag may do that.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct RemoteTable {
    pub(super) cache: Option<String>,
    pub(super) exec: Option<String>,
    pub(super) instance: Option<String>,
    pub(super) token_file: Option<PathBuf>,
    pub(super) ca: Option<PathBuf>,
    pub(super) client_cert: Option<PathBuf>,
    pub(super) client_key: Option<PathBuf>,
    pub(super) timeout: Option<NonZeroU16>,
    pub(super) signing_key: Option<PathBuf>,
    pub(super) trusted_keys: Vec<String>,
    pub(super) outputs: Option<Outputs>,
    pub(super) platform: BTreeMap<String, String>,
    pub(super) jobs: Option<NonZeroU16>,
}
