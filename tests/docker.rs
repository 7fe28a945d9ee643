//! Debian images of the test's own, which are run with none of Docker's options for privileges.

#![allow(dead_code)] // Each test program uses its own part.

use std::process::Command;

use crate::harness::{KBH, Space, repository};

/// What a kernel's build needs.
pub(crate) const KERNEL_PACKAGES: &str =
    "bc bison flex gcc libc6-dev libelf-dev libssl-dev make perl xz-utils";

pub(crate) struct Image<'a> {
    space: &'a Space,
    pub(crate) id: String,
}

impl<'a> Image<'a> {
    /// Makes an image of this machine's Debian release with kbh and these `packages`. Its files stay in the directory `root`.
    /// `prepare` is a script that may add to them.
    pub(crate) fn new(space: &'a Space, packages: &str, prepare: &str) -> Self {
        let suite = space.sh(". /etc/os-release; echo $VERSION_CODENAME");
        let prepare = format!("cp '{KBH}' root/usr/local/bin/kbh; {prepare}");
        Self::import(space, &format!("{} root {packages}", suite.trim()), "root", &prepare)
    }

    /// The same for any `suite`. kbh brings this machine's C library along, since that of the suite may be older.
    pub(crate) fn of_suite(space: &'a Space, suite: &str, packages: &str, prepare: &str) -> Self {
        let prepare = format!(
            "mkdir root/kbh; cp '{KBH}' root/kbh; cp -L $(ldd '{KBH}' | grep -o '/lib[^ ]*') root/kbh
            patchelf --set-rpath /kbh --force-rpath --set-interpreter /kbh/$(basename root/kbh/ld-*) root/kbh/kbh
            ln -s /kbh/kbh root/usr/local/bin; {prepare}"
        );
        Self::import(space, &format!("{suite} root {packages}"), "root", &prepare)
    }

    /// Makes an image of `suite` in which dpkg has installed the file `deb`, beside these `packages`.
    pub(crate) fn with_package(space: &'a Space, suite: &str, packages: &str, deb: &str) -> Self {
        let install = format!("cp '{deb}' {suite}/kbh.deb; chroot {suite} dpkg --install /kbh.deb >&2");
        Self::import(space, &format!("{suite} {suite} {packages}"), suite, &install)
    }

    /// Makes a stand-in for Debian's own image of `suite`. In it, pip trusts what this machine does, such as a proxy.
    pub(crate) fn debian(space: &'a Space, suite: &str) -> Self {
        let trust = format!(
            "cp /etc/ssl/certs/ca-certificates.crt {suite}/etc/trusted.crt
            printf '[global]\\ncert = /etc/trusted.crt\\n' > {suite}/etc/pip.conf"
        );
        Self::import(space, &format!("{suite} {suite}"), suite, &trust)
    }

    /// Has `tests/debian-root` fill `directory` by its `arguments`, runs the script `prepare`, and imports the result.
    fn import(space: &'a Space, arguments: &str, directory: &str, prepare: &str) -> Self {
        let id = space.sh(&format!(
            "chmod 755 .; '{}' {arguments}
            {prepare}
            tar -C {directory} -c . | docker import -",
            repository("tests/debian-root")
        ));
        Self { space, id: id.trim().into() }
    }

    /// Each of `volumes` is a directory of the space with the path at which the container has it.
    fn command(&self, user: u32, options: &[&str], volumes: &[(&str, &str)]) -> Command {
        let mut command = self.space.command("docker");
        command.args(["run", "--rm", &format!("--user={user}:{user}")]).args(options);
        for (directory, path) in volumes {
            command.arg(format!("--volume={}:{path}", self.space.path(directory).display()));
        }
        command.arg(&self.id);
        command
    }

    /// A script for `user`, who starts in the space's directory.
    pub(crate) fn script(&self, user: u32, script: &str) -> Command {
        self.script_with(&[], user, script)
    }

    /// The same, with these `options` of `docker run`.
    pub(crate) fn script_with(&self, options: &[&str], user: u32, script: &str) -> Command {
        let mut command = self.command(user, options, &[("", "/work")]);
        command.args(["sh", "-ec", &format!("cd /work; {script}")]);
        command
    }

    /// Plain make on the space's `src`, with the paths and the variables that `tests/plain-make` gives it.
    pub(crate) fn make(&self, user: u32, out: &str, words: &[&str]) -> Command {
        let mut command = self.command(user, &[], &[("src", "/src:ro"), (out, "/obj")]);
        command.args(["env", "-i", "PATH=/usr/bin:/bin:/usr/sbin:/sbin", "LC_ALL=C", "TZ=UTC"]);
        command.args(["KBUILD_BUILD_USER=kbh", "KBUILD_BUILD_HOST=kbh", "KBUILD_BUILD_VERSION=1"]);
        command
            .args(["KBUILD_BUILD_TIMESTAMP=Thu Jan  1 00:00:00 UTC 1970", "make", "-C", "/src", "O=/obj"])
            .args(words);
        command
    }
}

impl Drop for Image<'_> {
    fn drop(&mut self) {
        let _ = self.space.command("docker").args(["rmi", &self.id]).output();
    }
}
