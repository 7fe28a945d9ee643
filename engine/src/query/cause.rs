//! Compares two records. It looks at exactly the things that their keys are made of, so it cannot disagree
//! with the cache.

use std::collections::{BTreeSet, HashSet};
use std::fmt;
use std::hash::Hash;
use std::mem::discriminant;

use bstr::ByteSlice;
use kbh_rules::{config, symbols};
use rustc_hash::FxHashMap;
use serde::Serialize;

use crate::model::error::Result;
use crate::model::fact::{Fact, Observation};
use crate::model::path::short;
use crate::model::record::Record;
use crate::model::request::Request;
use crate::query::inquiry::{Inquiry, text};

/// How many of the words that a command gained or lost are named in a sentence.
const SHOWN_WORDS: usize = 8;

/// Why an action's key is not what it was.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(tag = "cause", rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Cause {
    /// A file has other content. `path` is relative to its tree, and `file` is where the host has it.
    Changed {
        path: String,
        file: String,
    },
    Appeared {
        path: String,
        file: String,
    },
    Vanished {
        path: String,
    },
    /// A directory that the action listed holds other names.
    Listing {
        path: String,
    },
    Symbol {
        name: String,
        from: String,
        to: String,
    },
    /// The command line changed. If both lists are empty, only the order or the quoting of its words did.
    Command {
        added: Vec<String>,
        removed: Vec<String>,
    },
    Variable {
        name: String,
        from: Option<String>,
        to: Option<String>,
    },
    /// There is no earlier result to compare it with.
    New,
    /// The action failed the time before, and a failure is never stored.
    Failed,
    /// Its inputs are the same, but the result was not stored, or has been evicted or damaged since.
    NotInStore,
}

/// A record, with the build whose store and trees go with it.
#[derive(Clone, Copy)]
pub(super) struct Side<'a> {
    pub(super) inquiry: &'a Inquiry,
    pub(super) record: &'a Record,
}

/// Lists the causes of the difference between two records. A cause that is about a file comes with the new
/// observation of that file. Records with different keys may have none, since a key also holds the names of
/// temporary files.
pub(super) fn compare<'a>(old: Side<'_>, new: Side<'a>) -> Result<Vec<(Cause, Option<&'a Observation>)>> {
    let mut causes = Vec::new();
    if old.record.command != new.record.command {
        let requests = old.record.request().zip(new.record.request());
        let found = requests.map_or(vec![Cause::New], |(before, now)| {
            compare_requests([(old.inquiry, &before), (new.inquiry, &now)])
        });
        causes.extend(found.into_iter().map(|cause| (cause, None)));
    }
    let mut changes = None;
    for (before, now) in differing(&old.record.observations, &new.record.observations) {
        let is_config = config::FILES.iter().any(|file| now.0.object() == Some(file.as_ref()));
        let changes = is_config.then(|| {
            &*changes.get_or_insert_with(|| {
                let [old, new] = [old, new].map(|side| side.inquiry.blob(side.record.config));
                // Without the text of both configurations no symbol can be named, so the file is named
                // instead.
                if old.is_empty() || new.is_empty() { Vec::new() } else { config::changes(&old, &new) }
            })
        });
        let is_used = |name: &str| match &before.1 {
            Fact::Symbols(names, _) => symbols::is_named(names, name),
            fact => matches!(fact, Fact::Content(..)),
        };
        let used: Vec<_> = changes.into_iter().flatten().filter(|(name, ..)| is_used(name)).collect();
        causes.extend(used.iter().map(|&change| (Cause::of_symbol(change.clone()), None)));
        // If the compile now names other symbols, the digest differs because of the edit that brought
        // those names, and that edit is the cause.
        let follows =
            matches!((&before.1, &now.1), (Fact::Symbols(old, _), Fact::Symbols(new, _)) if old != new);
        if used.is_empty() && !follows {
            causes.push((Cause::of_file(new.inquiry, before, now)?, Some(now)));
        }
    }
    Ok(causes)
}

/// Pairs the observations of one path that contradict each other. A path that only one side looked at is
/// left out, since that follows from an earlier difference.
pub(super) fn differing<'o, 'n>(
    old: &'o [Observation],
    new: &'n [Observation],
) -> Vec<(&'o Observation, &'n Observation)> {
    let key = |Observation(path, fact): &Observation| (path.clone(), fact.aspect());
    let old: FxHashMap<_, _> = old.iter().map(|observation| (key(observation), observation)).collect();
    let is_file = |fact: &Fact| {
        matches!(fact, Fact::Exists(_) | Fact::Size(..) | Fact::Content(..) | Fact::Symbols(..))
    };
    let contradict = |old: &Fact, new: &Fact| match (old, new) {
        (Fact::DirectoryOrAbsent, _) | (_, Fact::DirectoryOrAbsent) => false,
        _ if discriminant(old) == discriminant(new) => old != new,
        _ => !(is_file(old) && is_file(new)),
    };
    let both = new.iter().filter_map(|now| Some((*old.get(&key(now))?, now)));
    both.filter(|(before, now)| contradict(&before.1, &now.1)).collect()
}

fn compare_requests(sides: [(&Inquiry, &Request); 2]) -> Vec<Cause> {
    let (mut causes, [(_, old), (_, new)]) = (Vec::new(), sides);
    if (&old.arguments, &old.directory, &old.program, &old.input)
        != (&new.arguments, &new.directory, &new.program, &new.input)
    {
        let [old, new] = sides.map(|(inquiry, request)| {
            let command = request.command();
            // fixdep is given a quoted copy of the command. Splitting that too gives the same words, so
            // none is reported twice.
            let words = command
                .words()
                .into_iter()
                .flat_map(|word| word.fields())
                .map(|word| word.replace("'", "").replace("\"", ""));
            let places = [&request.directory, &request.program].map(|path| path.to_vec());
            Vec::from_iter(words.chain(places).map(|word| inquiry.masked(word.trim_end_with(|c| c == ';'))))
        });
        causes.push(Cause::Command { added: only_in(&new, &old), removed: only_in(&old, &new) });
    }
    for name in BTreeSet::from_iter(old.environment.keys().chain(new.environment.keys())) {
        if old.environment.get(name) != new.environment.get(name) {
            let [from, to] = sides
                .map(|(inquiry, request)| request.environment.get(name).map(|value| inquiry.masked(value)));
            causes.push(Cause::Variable { name: name.to_string(), from, to });
        }
    }
    causes
}

/// Lists the distinct `words` that `others` lacks, in their order.
fn only_in<S: AsRef<str>>(words: &[S], others: &[S]) -> Vec<String> {
    let mut known: HashSet<&str> = others.iter().map(S::as_ref).collect();
    words.iter().map(S::as_ref).filter(|word| known.insert(word)).map(String::from).collect()
}

impl Cause {
    /// Says whether this names something that differs, and not merely the lack of a result.
    pub(super) fn is_change(&self) -> bool {
        !matches!(self, Self::New | Self::Failed | Self::NotInStore)
    }

    pub(super) fn of_symbol((name, from, to): (String, String, String)) -> Self {
        Self::Symbol { name, from, to }
    }

    pub(super) fn of_file(inquiry: &Inquiry, before: &Observation, now: &Observation) -> Result<Self> {
        let (path, file) = (short(&now.0), text(&inquiry.locator()?.host(&now.0)));
        Ok(match (&before.1, &now.1) {
            (Fact::Absent, _) => Self::Appeared { path, file },
            (_, Fact::Absent) => Self::Vanished { path },
            (_, Fact::Listing(_)) => Self::Listing { path },
            _ => Self::Changed { path, file },
        })
    }
}

/// The alternate form, `{:#}`, leaves out where the host has a file.
impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let is_short = f.alternate();
        let place = |path: &str, file: &str| {
            if is_short || path == file { String::new() } else { format!(" ({file})") }
        };
        match self {
            Self::Changed { path, file } => write!(f, "{path} changed{}", place(path, file)),
            Self::Appeared { path, file } => write!(f, "{path} now exists{}", place(path, file)),
            Self::Vanished { path } => write!(f, "{path} no longer exists"),
            Self::Listing { path } => write!(f, "the directory {path} holds other names"),
            Self::Symbol { name, from, to } => write!(f, "{name} went from {from} to {to}"),
            Self::Command { added, removed } => write!(f, "the command {}", gain_and_loss(added, removed)),
            Self::Variable { name, from: Some(from), to: Some(to) } if from.len().max(to.len()) > 60 => {
                let [from, to] = [from, to].map(|value| Vec::from_iter(value.split_whitespace()));
                write!(f, "the variable {name} {}", gain_and_loss(&only_in(&to, &from), &only_in(&from, &to)))
            }
            Self::Variable { name, from, to } => {
                let [from, to] =
                    [from, to].map(|value| value.as_ref().map_or("unset".into(), |text| format!("{text:?}")));
                write!(f, "the variable {name} went from {from} to {to}")
            }
            Self::New => f.write_str("it is new: there is no earlier result to compare it with"),
            Self::Failed => f.write_str("it failed the time before, and a failure is never stored"),
            Self::NotInStore => f.write_str("its inputs are the same, but the store did not hold its result"),
        }
    }
}

fn gain_and_loss(added: &[String], removed: &[String]) -> String {
    let list = |verb: &str, words: &[String]| {
        let (shown, rest) = words.split_at(words.len().min(SHOWN_WORDS));
        let more =
            if rest.is_empty() { String::new() } else { format!(" and {} more arguments", rest.len()) };
        (!words.is_empty()).then(|| format!("{verb} {}{more}", shown.join(" ")))
    };
    let parts: Vec<_> = list("gained", added).into_iter().chain(list("lost", removed)).collect();
    if parts.is_empty() { "has its arguments in another order".into() } else { parts.join(", and ") }
}
