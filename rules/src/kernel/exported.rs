//! The variables that Kbuild's manual tells people to set, and which they often export.

use bstr::ByteSlice;

use crate::kernel::goals;

/// The names from `kbuild.rst`, `kconfig.rst` and `llvm.rst`, and those of the packaging scripts. One that ends in
/// `_` stands for all that begin so. `CC`, `LD` and their kin are absent, since Kbuild ignores them when exported.
#[rustfmt::skip]
const NAMES: [&str; 45] = [
    "AFLAGS_KERNEL", "AFLAGS_MODULE", "ALLSOURCE_ARCHS", "ARCH", "CF", "CFLAGS_KERNEL", "CFLAGS_MODULE",
    "CLANG_AUTOFDO_PROFILE", "CLANG_PROPELLER_PROFILE_PREFIX", "COMPILED_SOURCE", "CROSS_COMPILE",
    "CROSS_COMPILE_COMPAT", "DEBEMAIL", "DEBFULLNAME", "DPKG_FLAGS", "HOSTCFLAGS", "HOSTCXXFLAGS", "HOSTLDFLAGS",
    "HOSTLDLIBS", "HOSTRUSTFLAGS", "IGNORE_DIRS", "INSTALLKERNEL", "INSTALL_", "KAFLAGS", "KBUILD_", "KCFLAGS",
    "KCONFIG_", "KCPPFLAGS", "KDEB_", "KDOCFLAGS", "KRUSTFLAGS", "LDFLAGS_MODULE", "LLVM", "LLVM_IAS", "LMC_KEEP",
    "LOCALVERSION", "LSMOD", "MENUCONFIG_", "MODLIB", "NCONFIG_", "PROCMACROLDFLAGS", "RPMOPTS", "RUSTFLAGS_",
    "USERCFLAGS", "USERLDFLAGS",
];

/// Says whether `name` is one of these variables, for any target.
pub fn is_documented(name: &[u8]) -> bool {
    NAMES.iter().any(|known| match *known {
        prefix if prefix.ends_with('_') => name.starts_with_str(prefix),
        known => name == known.as_bytes(),
    })
}

/// Says whether an exported variable counts for a run of make with these `targets`.
///
/// One that only some targets read does not count for the others, so that it can stay exported and change no key.
pub fn counts(name: &[u8], value: &[u8], targets: &[&[u8]]) -> bool {
    // These two are kbh's own, from kbuild 2.5.
    let is_own = name.starts_with(b"KBUILD_SRCTREE_") || name == b"KBUILD_OBJTREE";
    // An empty `LOCALVERSION` is how people get rid of the `+` in a version.
    let is_set = !value.is_empty() || name == b"LOCALVERSION";
    let is_read = goals::readers(name).is_none_or(|reads| targets.iter().any(|target| reads(target)));
    is_documented(name) && !is_own && is_set && is_read
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_the_targets_read_counts() {
        let counts = |name: &str, target: &str| counts(name.as_bytes(), b"x", &[target.as_bytes()]);
        assert!(counts("ARCH", "all") && counts("KCONFIG_SEED", "all") && counts("USERCFLAGS", "all"));
        assert!(!counts("CC", "all") && !counts("USER", "all") && !counts("KBUILD_OBJTREE", "all"));
        assert!(!counts("INSTALL_MOD_PATH", "all") && counts("INSTALL_MOD_PATH", "modules_install"));
        assert!(!counts("DEBEMAIL", "all") && counts("DEBEMAIL", "bindeb-pkg"));
    }
}
