//! Cuts a mailbox into its mails, and gets the patch out of each, as `git am` does.

use bstr::ByteSlice;
use mailparse::body::Body;
use mailparse::{MailHeaderMap, ParsedMail};

/// A forwarded mail is opened down to this depth.
const MOST_FORWARDS: usize = 8;

/// One mail, or a stretch of a file that is no mail.
pub(crate) struct Mail {
    /// The subject as git would give it to the commit. Text that is no mail has none.
    pub(crate) subject: Option<String>,
    pub(crate) purpose: Purpose,
    /// The decoded text after the commit message, or why there is none.
    pub(crate) patch: Result<Vec<u8>, String>,
    pub(crate) position: Position,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    Patch,
    /// The subject numbers it as 0 of some.
    CoverLetter,
    Reply,
}

/// Where a patch lies in its file.
#[derive(Clone, Copy)]
pub(crate) enum Position {
    /// The file has it as it is, after this many lines.
    After(usize),
    /// It is encoded in the mail that begins at this line.
    InMail(usize),
}

impl Position {
    /// Returns the line of the file to name for this `line` of the patch.
    pub(crate) fn line_in_file(self, line: usize) -> usize {
        match self {
            Self::After(lines) => lines + line,
            Self::InMail(first) => first,
        }
    }
}

pub(crate) fn split(text: &[u8]) -> Vec<Mail> {
    let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text);
    let is_start = |&at: &usize| text[..at].ends_with(b"\n") && begins_with_separator(&text[at..]);
    let ends = text.find_iter("From ").filter(is_start).chain([text.len()]);
    let (mut mails, mut start, mut lines_before) = (Vec::new(), 0, 0);
    for end in ends {
        mails.push(read(&text[start..end], lines_before));
        lines_before += count_lines(&text[start..end]);
        start = end;
    }
    mails
}

fn count_lines(text: &[u8]) -> usize {
    memchr::memchr_iter(b'\n', text).count()
}

/// A sentence of a commit message may begin with "From" too. It has no time of day, and no header after it.
fn begins_with_separator(text: &[u8]) -> bool {
    let is_time = |part: &[u8]| matches!(part, [b'0'..=b'9', b':', b'0'..=b'5', b'0'..=b'9']);
    let mut lines = text.lines();
    lines.next().is_some_and(|line| line.windows(4).any(is_time))
        && lines.next().is_some_and(|line| is_header(line) || line.starts_with(b">From "))
}

fn is_header(line: &[u8]) -> bool {
    line.split_once_str(":")
        .is_some_and(|(name, _)| !name.is_empty() && name.iter().all(u8::is_ascii_graphic))
}

fn is_header_named(line: &[u8], name: &str) -> bool {
    line.split_once_str(":").is_some_and(|(own, _)| own.eq_ignore_ascii_case(name.as_bytes()))
}

/// Says whether `line` ends a commit message.
fn begins_patch(line: &[u8]) -> bool {
    ["diff -", "Index: ", "--- "].iter().any(|start| line.starts_with_str(start))
        || line.trim_ascii_end() == b"---"
}

fn without_patch(text: &[u8]) -> &[u8] {
    &text[..text.lines_with_terminator().take_while(|line| !begins_patch(line)).map(<[u8]>::len).sum()]
}

/// Finds the block of headers that has the subject. Other text may stand before it, and a patch directly after it.
fn find_headers(text: &[u8]) -> Option<std::ops::Range<usize>> {
    let (mut block, mut has_subject) = (0..0, false);
    for line in without_patch(text).lines_with_terminator() {
        let is_folded = !block.is_empty() && matches!(line, [b' ' | b'\t', ..]);
        if is_header(line) || is_folded {
            block.end += line.len();
            has_subject |= is_header_named(line, "Subject");
        } else if has_subject {
            break;
        } else {
            block = block.end + line.len()..block.end + line.len();
        }
    }
    has_subject.then_some(block)
}

fn read(text: &[u8], lines_before: usize) -> Mail {
    let Some(headers) = find_headers(text) else {
        let position = Position::After(lines_before);
        return Mail { subject: None, purpose: Purpose::Patch, patch: Ok(text.to_vec()), position };
    };
    let (own_subject, body) = (subject_in(&text[headers.clone()]), &text[headers.end..]);
    let whole = [&text[headers], b"\n", body].concat();
    let decoded = match decode_mail(&whole, MOST_FORWARDS) {
        Ok(decoded) => decoded,
        Err(why) => {
            let (subject, purpose) = (Some(without_tags(&own_subject).into()), purpose_of(&own_subject));
            return Mail { subject, purpose, patch: Err(why), position: Position::InMail(lines_before + 1) };
        }
    };
    // A mail that passes on someone's patch repeats that one's headers at the top of its body.
    let message = without_patch(&decoded);
    let after_scissors = message.rsplit_once_str("-- >8 --").map_or(message, |(_, rest)| rest);
    let top = after_scissors.trim_start_with(|letter| letter == '-' || letter.is_whitespace());
    let is_at_top = |headers: &std::ops::Range<usize>| {
        top[..headers.start].lines().all(|line| line.starts_with_str("From "))
    };
    let subject =
        find_headers(top).filter(is_at_top).map_or(own_subject, |headers| subject_in(&top[headers]));

    // Without a patch, all is kept, so that a hunk which has lost its file is noticed.
    let patch = Some(&decoded[message.len()..]).filter(|patch| !patch.is_empty()).unwrap_or(&decoded);
    let position = match text.strip_suffix(patch) {
        Some(before) => Position::After(lines_before + count_lines(before)),
        None => Position::InMail(lines_before + 1),
    };
    let (subject, purpose) = (Some(without_tags(&subject).into()), purpose_of(&subject));
    Mail { subject, purpose, patch: Ok(patch.to_vec()), position }
}

fn subject_in(headers: &[u8]) -> String {
    let parsed = mailparse::parse_headers(headers).map(|(headers, _)| headers).unwrap_or_default();
    Vec::from_iter(parsed.get_first_value("Subject").unwrap_or_default().split_whitespace()).join(" ")
}

fn without_reply_mark(subject: &str) -> Option<&str> {
    subject.split_at_checked(3).filter(|(mark, _)| mark.eq_ignore_ascii_case("re:")).map(|(_, rest)| rest)
}

/// Drops each `Re:` and `[PATCH v2 1/3]` from the start of a subject.
fn without_tags(mut subject: &str) -> &str {
    loop {
        subject = subject.trim_start();
        let after_tag = || Some(subject.strip_prefix('[')?.split_once(']')?.1);
        let Some(rest) = without_reply_mark(subject).or_else(after_tag) else { return subject };
        subject = rest;
    }
}

fn purpose_of(subject: &str) -> Purpose {
    let tags = &subject[..subject.len() - without_tags(subject).len()];
    let is_number_zero = |word: &str| {
        word.split_once('/')
            .is_some_and(|(number, count)| number.parse() == Ok(0) && count.parse::<u32>().is_ok())
    };
    // A list may put its own tag before the mark. After the patch's own tag, the mark is part of the commit's subject.
    let before_patch = tags.split("PATCH").next().unwrap_or_default();
    if before_patch.split([']', ' ']).any(|word| without_reply_mark(word).is_some()) {
        Purpose::Reply
    } else if tags.split(['[', ']', ' ', ',']).any(is_number_zero) {
        Purpose::CoverLetter
    } else {
        Purpose::Patch
    }
}

fn decode_mail(mail: &[u8], forwards: usize) -> Result<Vec<u8>, String> {
    let mail = mailparse::parse_mail(mail).map_err(|error| error.to_string())?;
    let has_choice = !mail.subparts.is_empty();
    let is_wanted = |part: &&ParsedMail<'_>| {
        part.subparts.is_empty() && !(has_choice && part.ctype.mimetype == "text/html")
    };
    let mut text = Vec::new();
    for part in mail.parts().filter(is_wanted) {
        let mut own = decode_part(part)?;
        if part.ctype.mimetype == "message/rfc822" {
            own = decode_mail(&own, forwards.checked_sub(1).ok_or("it has been forwarded too often")?)?;
        }
        text.extend(text.last().filter(|last| **last != b'\n').map(|_| b'\n'));
        text.extend(own);
    }
    Ok(text)
}

/// The bytes are never converted to another character set, since they must match those of the sources.
fn decode_part(part: &ParsedMail<'_>) -> Result<Vec<u8>, String> {
    let text = match part.get_body_encoded() {
        Body::Base64(body) => body.get_decoded().map_err(|error| error.to_string())?,
        Body::QuotedPrintable(body) => unquote(body.get_raw()),
        Body::SevenBit(body) | Body::EightBit(body) => body.get_raw().to_vec(),
        Body::Binary(body) => body.get_raw().to_vec(),
    };
    let has = |name: &str, value: &str| {
        part.ctype.params.get(name).is_some_and(|own| own.eq_ignore_ascii_case(value))
    };
    Ok(if has("format", "flowed") { unflow(&text, has("delsp", "yes")) } else { text })
}

/// Undoes quoted-printable. Decoders for mail trim each line and end it with CRLF, which would change a patch.
fn unquote(text: &[u8]) -> Vec<u8> {
    let digit = |byte: Option<&u8>| char::from(*byte?).to_digit(16);
    let mut pieces = text.split_str("=");
    let (mut plain, mut has_bare_sign) = (pieces.next().unwrap_or_default().to_vec(), false);
    for piece in pieces {
        if let Some(rest) = piece.strip_prefix(b"\n").or(piece.strip_prefix(b"\r\n")) {
            plain.extend(rest);
        } else if let Some((high, low)) = digit(piece.first()).zip(digit(piece.get(1))) {
            plain.push((high * 16 + low) as u8);
            plain.extend(&piece[2..]);
        } else {
            has_bare_sign = true;
            plain.push(b'=');
            plain.extend(piece);
        }
    }
    // When quilt refreshes a patch, it writes plain text and leaves the mail's headers as they were.
    let is_plain = has_bare_sign && !text.contains_str("=3D");
    if is_plain { text.to_vec() } else { plain }
}

/// Joins the lines that `format=flowed` has broken, and drops the space that it puts before others.
fn unflow(text: &[u8], drops_space: bool) -> Vec<u8> {
    let mut joined = Vec::new();
    for line in text.lines_with_terminator() {
        let line = line.strip_prefix(b" ").unwrap_or(line);
        let content = line.trim_end_with(|letter| letter == '\r' || letter == '\n');
        match content.strip_suffix(b" ").filter(|_| content != b"-- ") {
            Some(before_space) => joined.extend(if drops_space { before_space } else { content }),
            None => joined.extend(line),
        }
    }
    joined
}

/// Says whether `patch` still has the header of an encoded mail, which no separator has set apart.
pub(super) fn has_encoded_mail(patch: &[u8]) -> bool {
    let names_encoding = |line: &[u8]| {
        let line = line.to_ascii_lowercase();
        line.contains_str("base64") || line.contains_str("quoted-printable")
    };
    patch.lines().any(|line| is_header_named(line, "Content-Transfer-Encoding") && names_encoding(line))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_subject_tells_what_a_mail_is_for() {
        for (subject, purpose, plain) in [
            ("[PATCH v2 10/10] a: b", Purpose::Patch, "a: b"),
            ("[RFC][PATCH 00/10] a", Purpose::CoverLetter, "a"),
            ("[net-next,v3,0/2] a", Purpose::CoverLetter, "a"),
            ("[PATCH] divide 0/1", Purpose::Patch, "divide 0/1"),
            ("RE: Re: [PATCH 0/2] a", Purpose::Reply, "a"),
            ("[list] Re: [PATCH] a", Purpose::Reply, "a"),
            ("[PATCH] re: mend the parser", Purpose::Patch, "mend the parser"),
        ] {
            assert!(purpose_of(subject) == purpose && without_tags(subject) == plain, "{subject}");
        }
    }

    #[test]
    fn quoted_printable_keeps_blanks_and_line_ends_and_a_stale_header_does_no_harm() {
        assert_eq!(unquote(b"+a =3D=\n 1;=0D\n \n=E9").as_bstr(), b"+a = 1;\r\n \n\xe9".as_bstr());
        assert_eq!(unquote(b"+for (i=10; i = j;)\n").as_bstr(), "+for (i=10; i = j;)\n");
    }
}
