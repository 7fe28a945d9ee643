//! Follows secrets through one running command: those that it has read, and those that it has generated.

use kbh_rules::{limits, secrets};

use crate::model::fact::{Change, Entry, Fact, File, Node, Observation};
use crate::model::path;
use crate::model::privacy::Privacy;
use crate::model::randomness::Randomness;
use crate::trace::witness::Witness;
use crate::view::View;

/// Every output up to this size, and every source that is not code, is searched for a private key. No key is larger.
const LARGEST_KEY: u64 = 32 << 10;

#[derive(Clone, Copy)]
pub(crate) struct Taint {
    /// The privacy of all that the command writes or prints from now on.
    pub(crate) privacy: Privacy,
    pub(crate) draw: Option<Randomness>,
    /// The command opened the random source, for whatever purpose.
    pub(crate) is_random: bool,
    /// A program that may put the numbers into its output has opened it.
    has_opened: bool,
    /// Such a program has waited for enough of `getrandom` to make a key.
    has_called: bool,
    /// The command read a secret itself, and not only something that was made from one.
    has_read_secret: bool,
    /// Nothing is made from the command's outputs, so random numbers in them do no harm.
    pub(crate) ignores_randomness: bool,
}

impl Taint {
    pub(crate) fn new(privacy: Privacy) -> Self {
        Self {
            privacy,
            draw: None,
            is_random: false,
            has_opened: false,
            has_called: false,
            has_read_secret: false,
            ignores_randomness: false,
        }
    }

    /// Notes that the command has read something of this privacy.
    pub(crate) fn raise(&mut self, input: Privacy) {
        self.privacy = self.privacy.max(input.passed_on());
        self.has_read_secret |= input == Privacy::Secret;
    }

    /// Notes that the process `caller` of the command has read `path`, which lies outside `/obj`.
    pub(crate) fn read(&mut self, view: &View<'_>, path: &[u8], caller: &dyn Witness) {
        if secrets::is_random_source(path) {
            self.is_random = true;
            if secrets::draws(&caller.program()) {
                self.has_opened = true;
            } else if secrets::draws_constants(&caller.program(), || caller.arguments()) {
                self.draw.get_or_insert(Randomness::Constants);
            }
        } else if path == kbh_sandbox::GETRANDOM.as_bytes() {
            self.has_called |= secrets::draws(&caller.program());
        } else if is_secret_input(view, path) {
            self.raise(Privacy::Secret);
        }
    }

    /// This counts as drawing a seed, unless it is disproved before the outputs are [settled](Self::settle). Each signature
    /// takes numbers from `getrandom`, and a command that has the key is private anyway.
    pub(crate) fn may_hold_seed(&self) -> bool {
        !self.ignores_randomness && (self.has_opened || self.has_called && self.privacy == Privacy::Open)
    }

    pub(crate) fn rule_out_seed(&mut self) {
        (self.has_opened, self.has_called) = (false, false);
    }

    /// Takes what the command may have drawn for a seed, now that others are to see its outputs.
    pub(crate) fn settle(&mut self) {
        if self.may_hold_seed() {
            self.rule_out_seed();
            self.draw = self.draw.filter(|draw| draw.is_secret()).or(Some(Randomness::Seed));
            self.raise(Privacy::Secret);
        }
    }

    /// Sets the privacy of each file that the command has written.
    pub(crate) fn mark(&mut self, view: &View<'_>, changes: &mut [Change]) {
        let is_key = |path, file: &File| {
            (1..=LARGEST_KEY).contains(&file.size) && secrets::has_private_key(&view.stage().read(path))
        };
        let keys: Vec<_> = changes
            .iter()
            .map(|(path, entry)| entry.as_ref().and_then(Entry::file).is_some_and(|file| is_key(path, file)))
            .collect();
        if keys.contains(&true) {
            // A command that has read a secret has more likely copied this key than generated it.
            if !self.has_read_secret || self.draw.is_some_and(Randomness::is_secret) {
                self.draw = Some(Randomness::Key);
            }
            self.raise(Privacy::Secret);
        }
        for ((_, entry), is_key) in changes.iter_mut().zip(keys) {
            if let Some(Entry::File(file)) = entry {
                file.privacy = if is_key || self.draw == Some(Randomness::Seed) {
                    Privacy::Secret
                } else {
                    self.privacy
                };
            }
        }
    }
}

/// Says whether a path outside `/obj` is a secret that the build was given, or a private key in a source
/// tree or among the inputs. Such a key is masked from then on.
pub(crate) fn is_secret_input(view: &View<'_>, path: &[u8]) -> bool {
    path::within(path, secrets::FOLDER.as_bytes())
        || key_in(view, path).inspect(|key| view.secrets().learn(key)).is_some()
}

/// Returns the content of a file outside `/obj`, if it holds a private key.
pub(crate) fn key_in(view: &View<'_>, path: &[u8]) -> Option<Vec<u8>> {
    // A configuration may name a signing key of any name.
    let is_named = || view.snapshot().is_input(path) && !path.ends_with(b".h");
    let largest = if secrets::may_be_key_file(path) || is_named() {
        u64::MAX
    } else if path::within(path, path::SOURCES) && !secrets::is_code(path) {
        LARGEST_KEY
    } else {
        return None;
    };
    let known = view.snapshot().get(path);
    if !matches!(known.node, Node::File { size, .. } if size <= largest) {
        return None;
    }
    view.snapshot().read(&known, limits::SECRET).filter(|content| secrets::has_private_key(content))
}

/// Says whether a listing of `directory` shows a name that may have been made from a secret.
pub(crate) fn lists_private_name(view: &View<'_>, directory: &[u8]) -> bool {
    view.secrets().has_private_name_in(directory, |path| view.node(path) != Node::Absent)
}

/// Says whether a command that made this observation now would have learnt something of a secret.
pub(crate) fn is_private(view: &View<'_>, Observation(path, fact): &Observation) -> bool {
    match fact {
        Fact::Content(..) if path.object().is_none() => is_secret_input(view, path),
        Fact::Content(..) => view.stage().node(path).1.is_some_and(|file| file.privacy >= Privacy::Derived),
        Fact::Listing(_) => lists_private_name(view, path),
        Fact::Link(_) => view.secrets().is_private_name(path),
        _ => false,
    }
}
