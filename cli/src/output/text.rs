//! Lays out text that users and tools have written.

/// Lines up the cells of `rows` in columns.
pub(crate) fn columns(rows: &[Vec<String>]) -> String {
    let width = |column| {
        rows.iter().filter_map(|row| row.get(column)).map(|cell: &String| cell.chars().count()).max()
    };
    let widths = Vec::from_iter((0..).map_while(width));
    let line = |row: &Vec<String>| {
        let cells = Vec::from_iter(row.iter().zip(&widths).map(|(cell, &width)| format!("{cell:width$}")));
        format!("{}\n", cells.join("  ").trim_end())
    };
    rows.iter().map(line).collect()
}

pub(crate) fn seconds(milliseconds: u64) -> String {
    format!("{:.2} s", milliseconds as f64 / 1000.0)
}

/// Spells out the characters that a terminal would obey, that reorder text, or that XML cannot hold.
pub(crate) fn printable(text: &str) -> String {
    let is_unsafe = |letter: char| {
        letter.is_control() && letter != '\t'
            || matches!(letter, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{fffe}' | '\u{ffff}')
    };
    text.chars()
        .map(|letter| if is_unsafe(letter) { letter.escape_unicode().to_string() } else { letter.into() })
        .collect()
}
