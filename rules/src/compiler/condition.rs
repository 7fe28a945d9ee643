//! The conditions of `#if` and `#ifdef`, as far as they only ask which macros are defined.

use std::iter::successors;

use crate::compiler::lines::is_word;

/// Says whether a macro is defined, or `None` if that is not known.
pub(super) type IsDefined<'a> = &'a dyn Fn(&[u8]) -> Option<bool>;

pub(super) enum Condition {
    Constant(bool),
    Defined(Box<[u8]>),
    Not(Box<Self>),
    All(Vec<Self>),
    Any(Vec<Self>),
}

/// Longer conditions are not parsed, which bounds the depth of the parser's stack.
const MOST_TOKENS: usize = 200;

impl Condition {
    /// Returns `None` if the condition has anything that is expanded, since that could become any expression.
    pub(super) fn parse(directive: &[u8], mut tokens: &[&[u8]]) -> Option<Self> {
        match (directive, tokens) {
            (b"ifdef", &[name]) => Some(Self::Defined(name.into())),
            (b"ifndef", &[name]) => Some(Self::Not(Self::Defined(name.into()).into())),
            (b"else", []) => Some(Self::Constant(true)),
            (b"if" | b"elif", _) if tokens.len() <= MOST_TOKENS => {
                Self::any(&mut tokens).filter(|_| tokens.is_empty())
            }
            _ => None,
        }
    }

    fn any(tokens: &mut &[&[u8]]) -> Option<Self> {
        Self::list(tokens, b"|", |tokens| Self::list(tokens, b"&", Self::operand).map(Self::All))
            .map(Self::Any)
    }

    /// Parses items with a doubled `mark` between them.
    fn list(
        tokens: &mut &[&[u8]],
        mark: &[u8],
        item: fn(&mut &[&[u8]]) -> Option<Self>,
    ) -> Option<Vec<Self>> {
        let mut items = vec![item(tokens)?];
        while let Some(rest) = tokens.strip_prefix(&[mark, mark][..]).map(<[_]>::len) {
            *tokens = &tokens[tokens.len() - rest..];
            items.push(item(tokens)?);
        }
        Some(items)
    }

    fn operand(tokens: &mut &[&[u8]]) -> Option<Self> {
        match *tokens {
            [b"defined", b"(", name, b")", rest @ ..] | [b"defined", name, rest @ ..] if is_word(name) => {
                *tokens = rest;
                Some(Self::Defined((*name).into()))
            }
            [digit @ (b"0" | b"1"), rest @ ..] => {
                *tokens = rest;
                Some(Self::Constant(digit == b"1"))
            }
            [b"!", rest @ ..] => {
                *tokens = rest;
                Some(Self::Not(Self::operand(tokens)?.into()))
            }
            [b"(", rest @ ..] => {
                *tokens = rest;
                let inner = Self::any(tokens)?;
                tokens.split_off_first().filter(|&&close| close == b")").map(|_| inner)
            }
            _ => None,
        }
    }

    /// Returns the condition's value, if that is known.
    pub(super) fn value(&self, is_defined: IsDefined<'_>) -> Option<bool> {
        let decided_by = |decisive: bool, items: &[Self]| {
            let values = Vec::from_iter(items.iter().map(|item| item.value(is_defined)));
            match values.contains(&Some(decisive)) {
                true => Some(decisive),
                false => (!values.contains(&None)).then_some(!decisive),
            }
        };
        match self {
            Self::Constant(value) => Some(*value),
            Self::Defined(name) => is_defined(name),
            Self::Not(inner) => inner.value(is_defined).map(|value| !value),
            Self::All(items) => decided_by(false, items),
            Self::Any(items) => decided_by(true, items),
        }
    }
}

/// The branches of the conditionals in one file, which is read line by line.
#[derive(Default)]
pub(super) struct Branches {
    all: Vec<Branch>,
    /// The innermost branch that the last line stands in.
    pub(super) current: Option<BranchId>,
}

#[derive(Clone, Copy)]
pub(super) struct BranchId(usize);

struct Branch {
    condition: Option<Condition>,
    enclosing: Option<BranchId>,
    /// The branch that this one is the `#else` or `#elif` of.
    previous: Option<BranchId>,
}

impl Branches {
    /// Takes note of any directive.
    pub(super) fn follow(&mut self, directive: &[u8], tokens: &[&[u8]]) {
        let around_current = self.current.and_then(|id| self.all[id.0].enclosing);
        let (enclosing, previous) = match directive {
            b"if" | b"ifdef" | b"ifndef" => (self.current, None),
            b"else" | b"elif" | b"elifdef" | b"elifndef" => (around_current, self.current),
            b"endif" => return self.current = around_current,
            _ => return,
        };
        self.current = Some(BranchId(self.all.len()));
        self.all.push(Branch { condition: Condition::parse(directive, tokens), enclosing, previous });
    }

    /// Says whether the preprocessor is sure to skip what stands in `branch`.
    pub(super) fn is_ruled_out(&self, branch: Option<BranchId>, is_defined: IsDefined<'_>) -> bool {
        let get = |id: Option<BranchId>| id.map(|id| &self.all[id.0]);
        let value = |branch: &Branch| branch.condition.as_ref()?.value(is_defined);
        successors(get(branch), |inner| get(inner.enclosing)).any(|branch| {
            let mut earlier = successors(get(branch.previous), |later| get(later.previous));
            value(branch) == Some(false) || earlier.any(|other| value(other) == Some(true))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_is_given_only_if_no_unknown_can_change_it() {
        let is_defined = |name: &[u8]| (name != b"UNKNOWN").then_some(name == b"ON");
        for (text, expected) in [
            ("defined ( OFF ) & & defined UNKNOWN", Some(false)),
            ("defined OFF | | defined UNKNOWN", None),
            ("! ( defined OFF | | 0 ) & & defined ON", Some(true)),
            ("defined ON | | defined OFF & & 0", Some(true)),
            ("defined OFF & & EXPANDED", None),
            ("defined OFF + 1", None),
            ("0 . 5", None),
        ] {
            let tokens = Vec::from_iter(text.split(' ').map(str::as_bytes));
            let value = Condition::parse(b"if", &tokens).and_then(|condition| condition.value(&is_defined));
            assert_eq!(value, expected, "{text}");
        }
    }
}
