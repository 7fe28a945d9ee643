//! The names of the language's commands, and how many words each takes.

use std::ops::RangeInclusive;

/// The conditions, each with the line of make's that it stands for. In that line, `@` is the symbol.
pub(super) const CONDITIONS: [(&str, &str); 4] = [
    ("ifsel", "ifneq ($(filter y m,$(@)),)"),
    ("ifnsel", "ifeq ($(filter-out n,$(@)),)"),
    ("ifselmod", "ifneq ($(filter m,$(@)),)"),
    ("ifselnmod", "ifneq ($(filter y,$(@)),)"),
];

const ANY: usize = usize::MAX;

/// The commands that take a list of words. Each comes with how many words it takes beside symbols, and
/// with its usage for messages.
pub(super) const LISTS: [(&str, RangeInclusive<usize>, &str); 24] = [
    ("select", 0..=ANY, "OBJECT…"),
    ("select_elsewhere", 0..=ANY, "/OBJECT…"),
    ("objlink", 1..=ANY, "TARGET OBJECT…"),
    ("link_subdirs", 0..=ANY, "DIRECTORY…"),
    ("expsyms", 0..=ANY, "OBJECT…"),
    ("extra_cflags", 1..=ANY, "OBJECT FLAG…"),
    ("extra_aflags", 1..=ANY, "OBJECT FLAG…"),
    ("extra_ldflags", 1..=ANY, "OBJECT FLAG…"),
    ("extra_cflags_all", 0..=ANY, "FLAG…"),
    ("extra_aflags_all", 0..=ANY, "FLAG…"),
    ("extra_ldflags_all", 0..=ANY, "FLAG…"),
    ("side_effect", 2..=2, "FILE TARGET"),
    ("nodepend", 0..=ANY, "TARGET…"),
    ("create_objdir", 0..=0, "CONFIG_…"),
    ("installable", 0..=ANY, "FILE…"),
    ("issrcfile", 0..=ANY, "TARGET…"),
    ("base_target", 1..=1, "LABEL"),
    ("update_if_changed", 1..=2, "TARGET [NEW]"),
    ("uses_asm_offsets", 0..=ANY, "OBJECT…"),
    ("hostcc", 0..=ANY, "OBJECT…"),
    ("hostld", 2..=ANY, "PROGRAM OBJECT…"),
    ("hostccld", 2..=ANY, "PROGRAM OBJECT…"),
    ("targetcc", 0..=ANY, "OBJECT…"),
    ("setup", 1..=ANY, "TARGET…"),
];

pub(super) fn names() -> impl Iterator<Item = &'static str> {
    let lists = LISTS.into_iter().map(|(name, ..)| name);
    lists.chain(CONDITIONS.map(|(name, _)| name)).chain(["user_command", "shipped"])
}
