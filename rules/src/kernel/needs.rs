//! What a kernel build needs of its toolchain, each as a test to run in it.

use crate::kernel::kbuild::package_of;

pub struct Need {
    pub name: String,
    /// A shell script that takes `arguments`. Its first line of output says what it found.
    pub test: &'static str,
    pub arguments: Vec<String>,
    pub purpose: &'static str,
    /// The Debian package that provides it.
    pub package: Option<String>,
    /// No configuration builds without it.
    pub is_essential: bool,
}

const VERSION: &str =
    r#"command -v "$1" >/dev/null || { echo "$1 is not installed"; exit 1; }; "$@" --version"#;
const COMPILES: &str = r#"echo 'int x;' | "$@" -xc -c -o x.o - && "$@" --version"#;
const LINKS: &str = r#"header=$1 library=$2; shift 2
    printf '#include <%s>\nint main(void) { return 0; }\n' "$header" | "$@" -xc - "$library" && echo "$header is there""#;

/// Lists what a build needs of the toolchain. `variable` looks up a variable of make's command line.
pub fn all(variable: impl Fn(&str) -> Option<String>) -> Vec<Need> {
    // LLVM is 1, a suffix such as -15, or a directory.
    let llvm = |tool: &str| match variable("LLVM").filter(|value| !value.is_empty())? {
        suffix if suffix.starts_with('-') => Some(format!("{tool}{suffix}")),
        directory if directory.ends_with('/') => Some(format!("{directory}{tool}")),
        _ => Some(tool.to_owned()),
    };
    let cross = |tool: &str| variable("CROSS_COMPILE").unwrap_or_default() + tool;
    let compiler = variable("CC").or_else(|| llvm("clang")).unwrap_or_else(|| cross("gcc"));
    let linker = variable("LD").or_else(|| llvm("ld.lld")).unwrap_or_else(|| cross("ld"));
    let host = variable("HOSTCC").or_else(|| llvm("clang")).unwrap_or_else(|| "gcc".into());

    let need = |name: &str, test, command: &str, purpose| Need {
        name: name.into(),
        test,
        arguments: command.split_whitespace().map(String::from).collect(),
        purpose,
        package: command.split_whitespace().next().and_then(package_of),
        is_essential: true,
    };
    let library = |name, words: &str, package: &str, purpose| Need {
        package: Some(package.into()),
        is_essential: false,
        ..need(name, LINKS, &format!("{words} {host}"), purpose)
    };
    vec![
        need("make", VERSION, "make", "every build needs GNU make"),
        need("compiler", COMPILES, &compiler, "the kernel's compiler does not work"),
        need("linker", VERSION, &linker, "the kernel's linker does not work"),
        Need {
            is_essential: true,
            ..library("libc", "stdio.h -lc", "build-essential", "Kbuild's tools need it")
        },
        need("flex", VERSION, "flex", "Kconfig needs it"),
        need("bison", VERSION, "bison", "Kconfig needs it"),
        need("bc", VERSION, "bc", "the kernel's time constants need it"),
        library("libelf", "gelf.h -lelf", "libelf-dev", "objtool needs it"),
        library("openssl", "openssl/evp.h -lcrypto", "libssl-dev", "certificates and module signing need it"),
        library("ncurses", "ncurses.h -lncurses", "libncurses-dev", "menuconfig needs it"),
        Need { is_essential: false, ..need("depmod", VERSION, "depmod", "installing modules needs it") },
    ]
}
