//! Finds the commands in a recipe. It gives up on any syntax that it is not sure of.

/// A word with its quotes removed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Word {
    pub(crate) text: Vec<u8>,
    /// The word has a `$` or a backquote, so the shell will replace a part of it.
    pub(crate) expands: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Script {
    /// Every simple command, nested ones too, without its assignments and redirections.
    pub(crate) commands: Vec<Vec<Word>>,
    pub(crate) redirects: bool,
    /// One of the redirections is for input.
    pub(crate) redirects_input: bool,
}

/// Words that may stand before a command without being one.
const KEYWORDS: [&[u8]; 12] =
    [b"if", b"then", b"else", b"elif", b"fi", b"while", b"until", b"do", b"done", b"{", b"}", b"!"];
const MAX_NESTING: usize = 16;

impl Script {
    pub(crate) fn parse(text: &[u8]) -> Option<Self> {
        let mut script = Self::default();
        Parser { rest: text, script: &mut script, depth: 0 }.list(None)?;
        Some(script)
    }
}

struct Parser<'a> {
    rest: &'a [u8],
    script: &'a mut Script,
    depth: usize,
}

impl Parser<'_> {
    fn next(&mut self) -> Option<u8> {
        self.rest.split_off_first().copied()
    }

    fn eat(&mut self, prefix: &[u8]) -> bool {
        self.rest.strip_prefix(prefix).map(|rest| self.rest = rest).is_some()
    }

    /// Reads commands up to the byte `close`, or to the end of the text.
    fn list(&mut self, close: Option<u8>) -> Option<()> {
        self.depth = Some(self.depth + 1).filter(|&depth| depth <= MAX_NESTING)?;
        let mut words = Vec::new();
        let mut is_redirection = false;
        loop {
            match self.rest.first().copied() {
                next if next == close => {
                    self.next();
                    self.depth -= 1;
                    return self.finish(words);
                }
                None | Some(b')') => return None,
                Some(b' ' | b'\t') => drop(self.next()),
                Some(b'\\') if self.eat(b"\\\n") => {}
                Some(b'#') => {
                    self.rest = &self.rest[memchr::memchr(b'\n', self.rest).unwrap_or(self.rest.len())..]
                }
                Some(b';' | b'&' | b'|' | b'\n') => {
                    self.next();
                    self.finish(std::mem::take(&mut words))?;
                }
                Some(b'(') => {
                    self.next();
                    // A parenthesis after a word would define a function.
                    if !words.is_empty() {
                        return None;
                    }
                    self.list(Some(b')'))?;
                }
                Some(b'<') if self.eat(b"<<") => return None,
                Some(b'<' | b'>') => {
                    self.script.redirects_input |= self.next() == Some(b'<');
                    let _ = self.eat(b">") || self.eat(b"&") || self.eat(b"|");
                    self.script.redirects = true;
                    is_redirection = true;
                }
                Some(_) => {
                    let word = self.word(close)?;
                    let is_descriptor = word.text.iter().all(u8::is_ascii_digit)
                        && matches!(self.rest.first(), Some(b'<' | b'>'));
                    let is_prefix =
                        words.is_empty() && (KEYWORDS.contains(&&word.text[..]) || is_assignment(&word));
                    if !(std::mem::take(&mut is_redirection) || is_descriptor || is_prefix) {
                        words.push(word);
                    }
                }
            }
        }
    }

    fn finish(&mut self, words: Vec<Word>) -> Option<()> {
        match &words[..] {
            [] => {}
            [first, ..] if first.text == b"for" => {}
            [first, handler, ..] if first.text == b"trap" => {
                if handler.text != b"-" {
                    Parser { rest: &handler.text, script: self.script, depth: self.depth }.list(None)?;
                }
            }
            _ => self.script.commands.push(words),
        }
        Some(())
    }

    fn word(&mut self, close: Option<u8>) -> Option<Word> {
        let mut word = Word::default();
        let mut quoted = false;
        loop {
            let ends = |byte: &u8| b" \t\n;&|()<>".contains(byte) || Some(*byte) == close;
            if !quoted && self.rest.first().is_none_or(ends) {
                return Some(word);
            }
            match self.next()? {
                b'"' => quoted = !quoted,
                b'\'' if !quoted => {
                    let end = memchr::memchr(b'\'', self.rest)?;
                    word.text.extend_from_slice(&self.rest[..end]);
                    self.rest = &self.rest[end + 1..];
                }
                b'\\' => word.text.extend(Some(self.next()?).filter(|&byte| byte != b'\n')),
                byte @ (b'`' | b'$') => {
                    word.expands = true;
                    word.text.push(b'$');
                    self.expansion(byte)?;
                }
                byte => word.text.push(byte),
            }
        }
    }

    fn expansion(&mut self, opener: u8) -> Option<()> {
        if opener == b'`' {
            return self.list(Some(b'`'));
        }
        // Each of these can name a variable without a `$` before it, or quotes in its own way.
        if [&b"(("[..], b"{!", b"[", b"'"].iter().any(|syntax| self.rest.starts_with(syntax)) {
            return None;
        }
        if self.eat(b"(") { self.list(Some(b')')) } else { Some(()) }
    }
}

fn is_assignment(word: &Word) -> bool {
    let name = word.text.iter().take_while(|&&byte| is_name_byte(byte)).count();
    name > 0 && word.text.get(name) == Some(&b'=')
}

pub(crate) fn is_name_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_'
}

#[cfg(test)]
mod tests {
    use super::*;

    fn programs(text: &str) -> Option<String> {
        let names = Script::parse(text.as_bytes())?.commands.into_iter().map(|words| words[0].text.clone());
        Some(String::from_utf8(names.collect::<Vec<_>>().join(&b' ')).unwrap())
    }

    #[test]
    fn finds_every_command() {
        for (text, expected) in [
            ("A=1 gcc -c 'a;b' \"x y\" 2>/dev/null | nm >&2", "gcc nm"),
            ("set -e; trap 'rm -f x; kill $$' HUP; if (a) >b 2>&1; then c; fi", "set rm kill a c"),
            ("ar m $(ar t x | sed 1p) \"`cat y`\" \\\n z # note; no", "ar sed cat ar"),
            ("for i in a $(ls); do { b; } > c; done", "ls b"),
        ] {
            assert_eq!(programs(text).as_deref(), Some(expected), "{text}");
        }
    }

    #[test]
    fn gives_up_on_the_rest() {
        for text in
            ["cat <<E", "echo 'a", "echo $((X))", "case a in a) b;; esac", "f() { a; }", &"(".repeat(9999)]
        {
            assert_eq!(programs(text), None, "{text}");
        }
    }
}
