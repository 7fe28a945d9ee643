//! kbh's own executable, as it is sent to a worker to trace a compile there. The loader and the libraries
//! that it uses here go with it, because the toolchain on the worker may have others.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::OnceLock;

use kbh_store::Digest;
use kbh_store::remote::Input;

use crate::exec::cluster::worker;

pub(super) struct Program {
    /// Its paths are relative, since the input root may be no more than the worker's working directory.
    pub(super) arguments: Vec<String>,
    /// The program's files, and the empty directories on which a worker mounts something.
    pub(super) inputs: Vec<(String, Input)>,
    files: Vec<(Digest, PathBuf)>,
}

pub(super) fn own() -> Result<&'static Program, &'static str> {
    static OWN: OnceLock<Option<Program>> = OnceLock::new();
    OWN.get_or_init(Program::find).as_ref().ok_or("kbh cannot read its own program to send it")
}

impl Program {
    fn find() -> Option<Self> {
        let maps = String::from_utf8_lossy(&std::fs::read("/proc/self/maps").ok()?).into_owned();
        let mapped = maps.lines().filter_map(|line| Some(&line[line.find('/')?..]));
        let libraries: BTreeSet<_> = mapped
            .filter_map(|path| Some((path.rsplit('/').next()?, path)))
            .filter(|(name, _)| name.contains(".so"))
            .collect();
        let (loaders, others): (Vec<_>, Vec<_>) = libraries
            .iter()
            .map(|(name, _)| format!("kbh/{name}"))
            .partition(|path| path.starts_with("kbh/ld-"));
        let launch =
            loaders.into_iter().take(1).flat_map(|loader| [loader, "--preload".into(), others.join(":")]);
        let mut program = Self {
            arguments: launch.chain(["kbh/kbh".into(), worker::FLAG.into()]).collect(),
            inputs: worker::OWN_DIRECTORIES.map(|name| (name.into(), Input::Folder)).into(),
            files: Vec::new(),
        };
        for (name, host) in libraries.into_iter().chain([("kbh", "/proc/self/exe")]) {
            let digest = Digest::of_reader(std::fs::File::open(host).ok()?).ok()?;
            program.inputs.push((format!("kbh/{name}"), Input::File { digest, executable: true }));
            program.files.push((digest, host.into()));
        }
        Some(program)
    }

    pub(super) fn read(&self, digest: &Digest) -> Option<Vec<u8>> {
        let (_, host) = self.files.iter().find(|(known, _)| known == digest)?;
        std::fs::read(host).ok().filter(|bytes| Digest::of(bytes) == *digest)
    }
}
