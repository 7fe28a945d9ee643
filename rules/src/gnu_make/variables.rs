//! The variables of make's command line. This is the only code that takes an assignment apart.

use std::ffi::OsStr;
use std::fmt;
use std::os::unix::ffi::OsStrExt;

use bstr::{BString, ByteSlice};

use crate::gnu_make::references;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Operator {
    /// `=`, `:=` or one of their like. They differ only in when make expands the value.
    Set(&'static str),
    Append,
    SetIfUnset,
}

impl Operator {
    /// Each comes before those with which its text ends.
    const ALL: [Self; 7] = [
        Self::Set(":::="),
        Self::Set("::="),
        Self::Set(":="),
        Self::Set("!="),
        Self::Append,
        Self::SetIfUnset,
        Self::Set("="),
    ];

    fn text(self) -> &'static str {
        match self {
            Self::Set(text) => text,
            Self::Append => "+=",
            Self::SetIfUnset => "?=",
        }
    }
}

/// One argument such as `ARCH=arm64` or `KCFLAGS+=-O1`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Assignment {
    pub name: BString,
    operator: Operator,
    pub value: BString,
}

impl Assignment {
    pub fn new(name: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        Self { name: name.as_ref().into(), operator: Operator::Set("="), value: value.as_ref().into() }
    }

    /// Returns `None` if `argument` is no assignment. As in make, blanks around the operator do not count.
    pub fn parse(argument: &[u8]) -> Option<Self> {
        let (left, value) = argument.split_at(argument.find_byte(b'=')? + 1);
        let operator = Operator::ALL.into_iter().find(|operator| left.ends_with_str(operator.text()))?;
        let name = left[..left.len() - operator.text().len()].trim_ascii();
        (!name.is_empty()).then(|| Self {
            name: name.into(),
            operator,
            value: value.trim_ascii_start().into(),
        })
    }

    /// Returns the assignment as an argument for make.
    pub fn argument(&self) -> BString {
        [&self.name[..], self.operator.text().as_bytes(), &self.value].concat().into()
    }

    pub fn is_among(&self, names: &[&str]) -> bool {
        names.iter().any(|name| self.name == name.as_bytes())
    }
}

impl fmt::Display for Assignment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.argument().fmt(f)
    }
}

/// Assignments in the order in which make reads them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Variables(Vec<Assignment>);

impl Variables {
    /// Takes those of `arguments` that are assignments.
    pub fn parse(arguments: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        arguments.into_iter().filter_map(|argument| Assignment::parse(argument.as_ref())).collect()
    }

    /// Like [`Self::parse`], for arguments as the operating system hands them over.
    pub fn parse_os(arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        arguments.into_iter().filter_map(|argument| Assignment::parse(argument.as_ref().as_bytes())).collect()
    }

    /// Returns the value that the variable has after all the assignments, without expanding it.
    pub fn get(&self, name: impl AsRef<[u8]>) -> Option<BString> {
        self.named(name.as_ref()).fold(None, |before, next| match (next.operator, before) {
            (Operator::SetIfUnset, Some(before)) => Some(before),
            (Operator::Append, Some(before)) if !before.is_empty() => {
                Some([&before[..], &next.value].join(&b' ').into())
            }
            _ => Some(next.value.clone()),
        })
    }

    /// Like [`Self::get`], but an empty value counts as none, as it does for make's `ifdef`.
    pub fn non_empty(&self, name: impl AsRef<[u8]>) -> Option<BString> {
        self.get(name).filter(|value| !value.is_empty())
    }

    /// Says whether the variable's value is the same whatever the environment holds for it. With `+=`, with `?=` or with a
    /// reference to itself it is not.
    pub fn overrides(&self, name: &[u8]) -> bool {
        self.named(name).any(|assignment| {
            matches!(assignment.operator, Operator::Set(_))
                && references::in_makefile(&assignment.value).all(|used| used != name)
        })
    }

    /// Says whether make starts a shell while it reads these arguments.
    pub fn start_shell(&self) -> bool {
        self.iter().any(|Assignment { operator, value, .. }| match operator {
            Operator::Set("!=") => true,
            Operator::Set(text) => text.starts_with(':') && value.contains_str("shell "),
            Operator::Append | Operator::SetIfUnset => false,
        })
    }

    /// In the values of the variables `names`, replaces each `$(NAME)` for which these variables or `exported` have a value.
    pub fn expand_in(&mut self, names: &[&str], exported: impl Fn(&[u8]) -> Option<Vec<u8>>) {
        const DEEPEST: usize = 8;
        for _ in 0..DEEPEST {
            let given = self.clone();
            for Assignment { name: own, value, .. } in
                self.0.iter_mut().filter(|assignment| assignment.is_among(names))
            {
                for name in Vec::from_iter(references::in_makefile(value).map(<[u8]>::to_vec)) {
                    let known =
                        given.get(&name).filter(|_| name != *own).map(Vec::from).or_else(|| exported(&name));
                    for ([open, close], known) in
                        [["$(", ")"], ["${", "}"]].into_iter().zip(known.iter().cycle())
                    {
                        *value =
                            value.replace([open.as_bytes(), &name, close.as_bytes()].concat(), known).into();
                    }
                }
            }
        }
    }

    /// Returns `self` with the assignments of `later`. These take the place of all that `self` has for their names.
    pub fn replaced_by(self, mut later: Self) -> Self {
        let (names, mut all) = (later.clone(), Vec::new());
        for earlier in self.0 {
            if names.named(&earlier.name).next().is_none() {
                all.push(earlier);
            } else {
                // The order is part of a graph's key, so a value that is given again keeps its place.
                all.extend(later.take(|assignment| assignment.name == earlier.name));
            }
        }
        all.into_iter().chain(later).collect()
    }

    pub fn push(&mut self, assignment: Assignment) {
        self.0.push(assignment);
    }

    /// Removes the assignments that pass `test`, and returns them.
    pub fn take(&mut self, test: impl Fn(&Assignment) -> bool) -> Self {
        self.0.extract_if(.., |assignment| test(assignment)).collect()
    }

    pub fn rewrite_values(&mut self, rewrite: impl Fn(&[u8]) -> Vec<u8>) {
        self.0.iter_mut().for_each(|assignment| assignment.value = rewrite(&assignment.value).into());
    }

    pub fn iter(&self) -> impl Iterator<Item = &Assignment> {
        self.0.iter()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns the assignments as arguments for make.
    pub fn arguments(&self) -> Vec<BString> {
        self.0.iter().map(Assignment::argument).collect()
    }

    fn named(&self, name: &[u8]) -> impl Iterator<Item = &Assignment> {
        self.0.iter().filter(move |assignment| assignment.name == name)
    }
}

impl FromIterator<Assignment> for Variables {
    fn from_iter<T: IntoIterator<Item = Assignment>>(assignments: T) -> Self {
        Self(assignments.into_iter().collect())
    }
}

impl IntoIterator for Variables {
    type Item = Assignment;
    type IntoIter = std::vec::IntoIter<Assignment>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}

impl Extend<Assignment> for Variables {
    fn extend<T: IntoIterator<Item = Assignment>>(&mut self, assignments: T) {
        self.0.extend(assignments);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_is_the_one_that_make_gives() {
        let lines: [&[&str]; 7] = [
            &["A=1", "A:=2"],
            &["A::=1=2"],
            &["A+=1", "A+=2"],
            &["A=", "A+=2"],
            &["A?=1", "A?=2"],
            &["A = 1 ", "AB=2"],
            &["A+=1", "A=3", "A?=4"],
        ];
        for arguments in lines {
            let ask = |arguments: &mut dyn Iterator<Item = String>| {
                let mut make = std::process::Command::new("make");
                make.env_remove("A").args(["-sf/dev/null", "--eval=all: ; $(info $(A))"]).args(arguments);
                make.output().unwrap().stdout
            };
            let variables = Variables::parse(arguments);
            let expected = ask(&mut arguments.iter().map(ToString::to_string));
            assert_eq!(format!("{}\n", variables.get("A").unwrap()), expected.as_bstr(), "{arguments:?}");
            assert_eq!(ask(&mut variables.iter().map(ToString::to_string)), expected, "{arguments:?}");
        }
        assert!(Variables::parse(["=1", ":=1", "all", ""]).is_empty());
    }

    #[test]
    fn a_name_that_is_given_again_replaces_all_its_earlier_assignments_in_their_place() {
        let [earlier, later] = [["A=1", "B=1", "A+=2"], ["C=1", "A:=3", "A+=4"]].map(Variables::parse);
        assert_eq!(earlier.replaced_by(later).arguments(), ["A:=3", "A+=4", "B=1", "C=1"]);
    }
}
