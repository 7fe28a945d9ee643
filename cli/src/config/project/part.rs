//! The keys that describe a variant, and how the tables that make up one are joined.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::os::unix::ffi::OsStrExt;

use kbh_engine::{Assignment, Invocation, Problem, Test, Versioning, goals};
use serde::Deserialize;
use toml::Spanned;

use crate::config::project::source::{Source, TypedPath};
use crate::config::variant::DEFAULT_OUT;

const DEFAULT_TIME_LIMIT: NonZeroU32 = NonZeroU32::new(300).unwrap();

pub(super) type Parts = BTreeMap<Spanned<String>, Part>;

/// For each axis that it mentions, some of that axis's values.
pub(super) type Choice = BTreeMap<Spanned<String>, Spanned<Names>>;

#[derive(Deserialize)]
#[serde(untagged, expecting = "an axis needs the name of one of its values here, or a list of such names")]
pub(super) enum Names {
    One(String),
    Several(Vec<String>),
}

impl Names {
    pub(super) fn as_slice(&self) -> &[String] {
        match self {
            Self::One(name) => std::slice::from_ref(name),
            Self::Several(names) => names,
        }
    }
}

/// One table of settings. A variant is `[defaults]`, followed by its own table or by one from each axis of the matrix.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Part {
    source: Option<TypedPath>,
    rev: Option<String>,
    shadows: Vec<TypedPath>,
    fuzz: Option<u8>,
    inputs: Vec<TypedPath>,
    config: Vec<TypedPath>,
    variables: BTreeMap<Spanned<String>, Value>,
    targets: Vec<String>,
    /// `{name}` stands for the variant's name.
    out: Option<Spanned<String>>,
    tools: Vec<Spanned<TypedPath>>,
    toolchain: Option<Spanned<TypedPath>>,
    secrets: Vec<TypedPath>,
    stamp: Option<bool>,
    tests: BTreeMap<Spanned<String>, TestTable>,
    /// The values of other axes that this value of an axis goes with.
    pub(super) only: Choice,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "a variable's value must be a string or a whole number")]
enum Value {
    Text(String),
    Number(i64),
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table such as { command = \"...\" }")]
struct TestTable {
    command: String,
    #[serde(default)]
    files: Vec<TypedPath>,
    timeout: Option<NonZeroU32>,
}

/// Joins `parts` into the variant `name`. Lists add up, and of single values the last wins.
pub(super) fn combine<'p>(
    source: &Source<'_>,
    name: &str,
    parts: impl Iterator<Item = &'p Part>,
) -> Result<Invocation, Problem> {
    let directory = source.directory();
    let beside = |path: &TypedPath| directory.join(path);
    let config_item = |item: &TypedPath| {
        let is_target =
            goals::is_named_as_config(item.as_os_str().as_bytes()) || item.components().count() < 2;
        if is_target && !beside(item).is_file() { item.to_path_buf() } else { beside(item) }
    };
    let toolchain = |text| source.toolchain(text);
    let (mut invocation, mut variables, mut tests) =
        (Invocation::default(), BTreeMap::new(), BTreeMap::new());
    (invocation.source, invocation.out) = (directory.join("."), directory.join(DEFAULT_OUT).join(name));
    for part in parts {
        invocation.source = part.source.as_ref().map_or(invocation.source, beside);
        invocation.revision = part.rev.as_ref().map(Into::into).or(invocation.revision);
        if let Some(out) = &part.out {
            invocation.out = beside(&with_home(source, out, out.get_ref().replace("{name}", name))?);
        }
        invocation.toolchain = part.toolchain.as_ref().map(toolchain).transpose()?.or(invocation.toolchain);
        invocation.shadows.extend(part.shadows.iter().map(beside));
        invocation.tools.splice(0..0, part.tools.iter().map(toolchain).collect::<Result<Vec<_>, _>>()?);
        invocation.config.extend(part.config.iter().map(config_item));
        invocation.targets.extend(part.targets.iter().map(Into::into));
        invocation.secrets.extend(part.secrets.iter().map(beside));
        invocation.inputs.extend(part.inputs.iter().map(beside));
        invocation.fuzz = part.fuzz.or(invocation.fuzz);
        if let Some(stamp) = part.stamp {
            invocation.versioning = if stamp { Versioning::Stamp } else { Versioning::Nothing };
        }
        variables.extend(&part.variables);
        tests.extend(&part.tests);
    }
    for (name, value) in variables {
        let text = match value {
            Value::Text(text) => text.clone(),
            Value::Number(number) => number.to_string(),
        };
        let value = with_home(source, name, text)?;
        // A key such as "KCFLAGS+" makes another operator of the equals sign.
        let assignment = [name.get_ref().as_bytes(), b"=", value.as_os_str().as_bytes()].concat();
        invocation.variables.extend(Assignment::parse(&assignment));
    }
    for (name, TestTable { command, files, timeout }) in tests {
        if command.trim().is_empty() || command.contains('\0') {
            return Err(source.problem(
                name.span(),
                format_args!("the test {name} has no command that a shell can run"),
                "give it one",
            ));
        }
        let mut test = Test::new(name.to_string(), command.clone(), timeout.unwrap_or(DEFAULT_TIME_LIMIT));
        test.files.extend(files.iter().map(beside));
        invocation.tests.push(test);
    }
    Ok(invocation)
}

/// Expands a leading `~` in `text`, which stands at `place`.
fn with_home(source: &Source<'_>, place: &Spanned<String>, text: String) -> Result<TypedPath, Problem> {
    TypedPath::try_from(text).map_err(|why| source.problem(place.span(), why, "write the whole path"))
}
