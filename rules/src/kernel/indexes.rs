//! The files that Kbuild writes for editors. They are of use only if their paths lead to the user's files.

use bstr::ByteSlice;

/// The list of sources from which cscope makes its database.
pub const CSCOPE_LIST: &str = "cscope.files";
/// The files of that database. They hold offsets, so their paths cannot be rewritten.
pub const CSCOPE_DATABASE: [&str; 3] = ["cscope.out", "cscope.out.in", "cscope.out.po"];
/// The arguments with which Kbuild has cscope make the database from the list.
pub const CSCOPE_ARGUMENTS: [&str; 3] = ["-b", "-f", CSCOPE_DATABASE[0]];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Format {
    /// Each line has a name, a path and a place, with tabs between them.
    Ctags,
    /// A line with only a form feed is followed by one with a path, a comma and a size.
    Etags,
    /// Each line is a path or an option.
    List,
    Json,
}

/// Returns the format of the index that has this file name, if one does.
pub fn format_of(name: &[u8]) -> Option<Format> {
    match name {
        b"tags" => Some(Format::Ctags),
        b"TAGS" => Some(Format::Etags),
        b"compile_commands.json" | b"rust-project.json" => Some(Format::Json),
        _ => (name == CSCOPE_LIST.as_bytes()).then_some(Format::List),
    }
}

/// Returns the first `line` of an object's `.cmd` file, with the source tree `from` replaced by `to`. Returns `None` unless
/// it compiles a file of that tree.
pub fn compile_command_in(line: &[u8], from: &[u8], to: &[u8]) -> Option<Vec<u8>> {
    let (from, to) = ([from, b"/"].concat(), [to, b"/"].concat());
    let is_source = |word: &[u8]| word.starts_with(&from) && matches!(word, [.., b'.', b'c' | b'S']);
    if !line.split(|byte| b" ;".contains(byte)).any(is_source) {
        return None;
    }
    let moved = [" ", " -I", "="].iter().fold(line.to_vec(), |line, before| {
        line.replace([before.as_bytes(), &from].concat(), [before.as_bytes(), &to].concat())
    });
    Some([&moved[..], b"\n"].concat())
}

/// Returns an index that is made of lines, with each of its paths replaced by what `translate` gives for it.
pub fn with_paths(format: Format, text: &[u8], mut translate: impl FnMut(&[u8]) -> Vec<u8>) -> Vec<u8> {
    let (mut translated, mut follows_form_feed) = (Vec::with_capacity(text.len()), false);
    for line in text.lines_with_terminator() {
        let span = match format {
            Format::Ctags if line.starts_with(b"!_") && !line.starts_with(b"!_TAG_PROC_CWD") => None,
            Format::Ctags => line.find_iter("\t").map(|tab| tab + 1).zip(line.find_iter("\t").skip(1)).next(),
            Format::Etags => line.rfind_byte(b',').filter(|_| follows_form_feed).map(|comma| (0, comma)),
            Format::List if !line.starts_with(b"-") => Some((0, line.trim_ascii_end().len())),
            Format::List | Format::Json => None,
        };
        follows_form_feed = line == b"\x0c\n";
        match span {
            Some((start, end)) => {
                translated.extend([&line[..start], &translate(&line[start..end]), &line[end..]].concat());
            }
            None => translated.extend_from_slice(line),
        }
    }
    translated
}
