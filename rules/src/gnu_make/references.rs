//! Finds the variables that a Makefile, a Kconfig file, a configuration or a compiler may take from the environment.

use bstr::ByteSlice;

use crate::shell::script::is_name_byte;

/// These describe the user's login, or are make's and kbh's own. A build gets fixed values for those that it needs.
#[rustfmt::skip]
const OF_SESSION: [&str; 36] = [
    "_", "AWS_", "COLUMNS", "DISPLAY", "GNUMAKEFLAGS", "HOME", "HOSTNAME", "KBH_", "LANG", "LANGUAGE", "LC_", "LINES",
    "LOGNAME", "M", "MAKE", "MAKEFILES", "MAKEFLAGS", "MAKELEVEL", "MAKEOVERRIDES", "MFLAGS", "MO", "O", "OLDPWD", "PATH",
    "PWD", "SHELL", "TERM", "TMPDIR", "TZ", "USER", "V",
    "EDITOR", "PAGER", "SSH_", "VISUAL", "XDG_RUNTIME_DIR",
];

/// In a script, the name of a variable follows one of these and a quote or a brace.
const ASKING: [&str; 4] = ["getenv(", "environ[", "environ.get(", "$ENV"];

pub fn describes_session(name: &[u8]) -> bool {
    OF_SESSION.iter().any(|known| match known.len() > 1 && known.ends_with('_') {
        true => name.starts_with_str(known),
        false => name == known.as_bytes(),
    })
}

/// Says whether a file is for a compiler, and so is neither a Makefile nor a script.
pub fn is_compiled(path: &[u8]) -> bool {
    [".c", ".h", ".S", ".rs", ".dts", ".dtsi", ".dtso"].iter().any(|suffix| path.ends_with_str(suffix))
}

/// Lists the variables whose values `text` may use, in the ways of make, a shell, Python or Perl.
pub fn in_makefile(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let lines = text.lines().map(<[u8]>::trim_ascii_start).filter(|line| !line.starts_with(b"#"));
    lines.flat_map(|line| {
        let expanded = line.split(|&byte| byte == b'$').skip(1).map(|after| {
            let inside = after.trim_start_with(|c| c == '(' || c == '{');
            inside.strip_prefix(b"origin ").or(inside.strip_prefix(b"value ")).unwrap_or(inside)
        });
        let condition = line.strip_prefix(b"else ").unwrap_or(line);
        let tested = condition.strip_prefix(b"ifdef").or(condition.strip_prefix(b"ifndef"));
        let before_sign = line.find_byte(b'=').map(|at| &line[..at]);
        let extended = before_sign.and_then(|before| before.strip_suffix(b"?").or(before.strip_suffix(b"+")));
        let extended = extended.and_then(|before| before.fields().last());
        let asked = line.split(|byte| b"'\"{".contains(byte));
        let asked = asked
            .clone()
            .zip(asked.skip(1))
            .filter(|(before, _)| ASKING.iter().any(|end| before.ends_with_str(end)));
        expanded
            .chain(tested)
            .chain(extended)
            .chain(asked.map(|(_, name)| name))
            .map(|rest| leading_name(rest.trim_ascii_start()))
    })
}

/// Lists the variables to which a Makefile gives a value of its own, each with whether that happens outside any condition.
pub fn assigned(text: &[u8]) -> impl Iterator<Item = (&[u8], bool)> {
    let mut depth = 0_usize;
    text.lines().filter_map(move |line| {
        match leading_name(line.trim_ascii_start()) {
            b"ifeq" | b"ifneq" | b"ifdef" | b"ifndef" | b"define" => depth += 1,
            b"endif" | b"endef" => depth = depth.saturating_sub(1),
            _ => {}
        }
        let name = leading_name(line);
        let value = line[name.len()..].trim_ascii_start().trim_start_with(|c| c == ':').strip_prefix(b"=")?;
        in_makefile(value).all(|used| used != name).then_some((name, depth == 0))
    })
}

/// Lists the variables that GCC's specs read, given a file of specs or the compiler's driver.
pub fn in_specs(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split_str("%:getenv(").skip(1).map(leading_name)
}

fn leading_name(text: &[u8]) -> &[u8] {
    &text[..text.iter().take_while(|&&byte| is_name_byte(byte)).count()]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_way_to_use_a_variable_is_found() {
        let text = b"x = $(A)/${B} $(if $(origin C),$(D:.c=.o))\nelse ifdef E\nexport F ?= 1\nG += 2\n\techo $$H\n# $(Z)\nos.getenv('I') $ENV{J}";
        let found = Vec::from_iter(in_makefile(text).filter(|name| name.len() == 1));
        assert_eq!(found.concat(), b"ABCDEFGHIJ");
    }

    #[test]
    fn only_a_value_that_replaces_the_exported_one_is_an_assignment() {
        let text = b"NAME = x\nPATHS := $(PATHS) y\nifdef LLVM\nCC\t= clang\nendif\nA ?= 1\nB := 2\n";
        assert_eq!(Vec::from_iter(assigned(text)), [(&b"NAME"[..], true), (b"CC", false), (b"B", true)]);
    }
}
