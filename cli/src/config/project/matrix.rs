//! The table `[matrix]`: its axes, and which combinations of their values are variants.

use std::fmt;

use kbh_engine::Problem;
use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use toml::Spanned;

use crate::config::project::part::{Choice, Part, Parts};
use crate::config::project::source::{Source, suggest};

/// These axes come first in a variant's name, wherever they stand in the file. They may be empty.
const LEADING: [&str; 2] = ["arch", "shadows"];

/// Every variant hides the object trees of all the others, so their cost grows with the square of their number.
const MOST_VARIANTS: usize = 1024;

#[derive(Default)]
pub(super) struct Matrix {
    /// These are in the order in which their values make up a name.
    axes: Vec<(Spanned<String>, Parts)>,
    exclude: Vec<Choice>,
}

/// One value of one axis.
#[derive(Clone, Copy)]
pub(super) struct Value<'a> {
    pub(super) axis: &'a str,
    pub(super) name: &'a Spanned<String>,
    pub(super) part: &'a Part,
}

impl Matrix {
    pub(super) fn is_empty(&self) -> bool {
        self.axes.is_empty()
    }

    /// Lists the combinations that neither `exclude` nor an `only` rules out.
    pub(super) fn combinations(&self, source: &Source<'_>) -> Result<Vec<Vec<Value<'_>>>, Problem> {
        self.check(source)?;
        let mut combinations = Vec::from_iter((!self.is_empty()).then(Vec::new));
        for (axis, parts) in &self.axes {
            let extended = combinations.iter().flat_map(|begun| {
                let values = parts.iter().map(|(name, part)| Value { axis: axis.get_ref(), name, part });
                values.map(move |value| [&begun[..], &[value]].concat())
            });
            combinations = extended.filter(|values| self.allows(values)).take(MOST_VARIANTS + 1).collect();
            if combinations.len() > MOST_VARIANTS {
                let why = format_args!("with the axis {axis}, the matrix has over {MOST_VARIANTS} variants");
                return Err(source.problem(
                    axis.span(),
                    why,
                    "narrow it with `only` or `exclude`, or split the file",
                ));
            }
        }
        Ok(combinations)
    }

    /// Says whether `values`, which may lack the last axes, can still become a variant.
    fn allows(&self, values: &[Value<'_>]) -> bool {
        let chosen = |axis: &Spanned<String>| {
            values.iter().find(|value| value.axis == axis.get_ref()).map(|value| value.name.get_ref())
        };
        let is_excluded = |exclusion: &Choice| {
            exclusion.iter().all(|(axis, names)| {
                chosen(axis).is_some_and(|name| names.get_ref().as_slice().contains(name))
            })
        };
        let mut demands = values.iter().flat_map(|value| &value.part.only);
        !self.exclude.iter().any(is_excluded)
            && demands.all(|(axis, names)| {
                chosen(axis).is_none_or(|name| names.get_ref().as_slice().contains(name))
            })
    }

    fn check(&self, source: &Source<'_>) -> Result<(), Problem> {
        self.exclude.iter().try_for_each(|exclusion| self.check_names(source, exclusion, "to exclude"))?;
        for (axis, parts) in &self.axes {
            if parts.is_empty() {
                let help = format_args!("add a table [matrix.{axis}.NAME], or remove it");
                return Err(source.problem(axis.span(), format_args!("the axis {axis} has no value"), help));
            }
            for (name, part) in parts {
                if let Some((own, _)) = part.only.get_key_value(axis) {
                    let why = format_args!("{name} is itself a value of {axis}");
                    return Err(source.problem(own.span(), why, "name only other axes in `only`"));
                }
                self.check_names(source, &part.only, &format!("for {name} to go with"))?;
            }
        }
        Ok(())
    }

    fn check_names(&self, source: &Source<'_>, choice: &Choice, purpose: &str) -> Result<(), Problem> {
        for (axis, names) in choice {
            let Some((_, parts)) = self.axes.iter().find(|(known, _)| known == axis) else {
                let help =
                    suggest(axis.get_ref(), self.axes.iter().map(|(known, _)| known.get_ref().as_str()));
                return Err(source.problem(axis.span(), format_args!("the matrix has no axis {axis}"), help));
            };
            let (span, names) = (names.span(), names.get_ref().as_slice());
            if names.is_empty() {
                return Err(source.problem(
                    span,
                    format_args!("the list for {axis} is empty"),
                    "name a value, or remove it",
                ));
            }
            if let Some(name) = names.iter().find(|name| !parts.contains_key(name.as_str())) {
                let help = suggest(name, parts.keys().map(|known| known.get_ref().as_str()));
                return Err(source.problem(span, format_args!("the matrix has no {name} {purpose}"), help));
            }
        }
        Ok(())
    }
}

// serde's `flatten` would lose the positions that the errors give.
impl<'de> Deserialize<'de> for Matrix {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self::default())
    }
}

impl<'de> Visitor<'de> for Matrix {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("tables such as [matrix.arch.arm64]")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut table: A) -> Result<Self, A::Error> {
        while let Some(key) = table.next_key::<Spanned<String>>()? {
            if key.get_ref() == "exclude" {
                self.exclude = table.next_value()?;
            } else {
                self.axes.push((key, table.next_value()?));
            }
        }
        let rank = |axis: &Spanned<String>| LEADING.iter().position(|name| name == axis.get_ref());
        self.axes.retain(|(axis, parts)| rank(axis).is_none() || !parts.is_empty());
        let first_mention = |parts: &Parts| parts.keys().map(|name| name.span().start).min();
        self.axes.sort_by_key(|(axis, parts)| (rank(axis).unwrap_or(LEADING.len()), first_mention(parts)));
        Ok(self)
    }
}
