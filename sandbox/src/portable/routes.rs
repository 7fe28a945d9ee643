//! The table that stands in for mounts: where on the host each part of the view is.
//!
//! Paths here are absolute, and have no empty, `.` or `..` component. The root is the empty string.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::OnceLock;

use crate::resident::{BOTH_WAYS, ITSELF_TO_TRACER, ROUTE_HEADER, TO_HOST, TO_TRACER};

/// Says where a path is, and all below it that has no route of its own.
pub(crate) struct Route {
    pub(crate) host: Vec<u8>,
    /// Routes with the same number belong to one file system, within which files can be renamed and linked.
    pub(crate) mount: usize,
    pub(crate) is_writable: bool,
    pub(crate) kind: RouteKind,
}

pub(crate) enum RouteKind {
    /// A file or directory of the host's.
    Host,
    /// It is in the skeleton, or it is hidden by not being there.
    Own,
    /// A host directory with something laid over it. The skeleton's directory stands for the directory itself, and the cell is
    /// set once that has an entry for each of the host's.
    Merged(OnceLock<io::Result<()>>),
    /// `/proc`, which is in the skeleton although the processes in it are the host's.
    Processes,
    /// A file that is kept off the disk, since it may be a secret.
    Memory(File),
}

/// Where one path is.
pub(crate) struct Location {
    pub(crate) host: Vec<u8>,
    pub(crate) mount: usize,
    pub(crate) is_writable: bool,
    /// It cannot be removed or replaced, whether or not it is writable.
    pub(crate) is_mount_point: bool,
    /// `host` is a link in `/proc` that only the kernel can follow.
    pub(crate) is_behind_link: bool,
}

pub(crate) struct Routes {
    /// The host directory that stands for `/`.
    pub(crate) skeleton: Vec<u8>,
    by_view: HashMap<Vec<u8>, Route>,
    by_host: HashMap<Vec<u8>, Vec<u8>>,
}

/// Returns the rest of `path`, if that is `directory` or lies below it.
pub(crate) fn below<'a>(path: &'a [u8], directory: &[u8]) -> Option<&'a [u8]> {
    path.strip_prefix(directory).filter(|rest| rest.first().is_none_or(|&byte| byte == b'/'))
}

/// Finds the longest key that `path` lies within. Returns its value, and the rest of the path.
fn nearest<'m, 'p, T>(map: &'m HashMap<Vec<u8>, T>, path: &'p [u8]) -> Option<(&'m T, &'p [u8])> {
    let slashes = (0..path.len()).rev().filter(|&at| path[at] == b'/');
    std::iter::once(path.len()).chain(slashes).find_map(|end| Some((map.get(&path[..end])?, &path[end..])))
}

impl Routes {
    pub(crate) fn new(skeleton: Vec<u8>, is_writable: bool) -> Self {
        let mut routes =
            Self { skeleton: skeleton.clone(), by_view: HashMap::new(), by_host: HashMap::new() };
        routes.add(b"", Route { host: skeleton, mount: 0, is_writable, kind: RouteKind::Own });
        routes
    }

    pub(crate) fn add(&mut self, view: &[u8], route: Route) {
        self.by_host.entry(route.host.clone()).or_insert_with(|| view.to_vec());
        self.by_view.insert(view.to_vec(), route);
    }

    /// Returns a number that no mount has yet.
    pub(crate) fn new_mount(&self) -> usize {
        self.by_view.len()
    }

    /// Returns the route of exactly this path, if it has one.
    pub(crate) fn exact(&self, view: &[u8]) -> Option<&Route> {
        self.by_view.get(view)
    }

    /// Returns the route that covers the path `view`, and the rest of the path.
    pub(crate) fn covering<'p>(&self, view: &'p [u8]) -> (&Route, &'p [u8]) {
        nearest(&self.by_view, view).unwrap_or_else(|| (&self.by_view[&[][..]], view))
    }

    pub(crate) fn locate(&self, view: &[u8]) -> Location {
        let (route, rest) = self.covering(view);
        let mut location = Location {
            host: [&route.host, rest].concat(),
            mount: route.mount,
            is_writable: route.is_writable,
            is_mount_point: rest.is_empty(),
            is_behind_link: false,
        };
        match &route.kind {
            _ if !rest.is_empty() => {}
            RouteKind::Merged(_) | RouteKind::Processes => location.host = [&self.skeleton, view].concat(),
            RouteKind::Memory(file) => {
                location.host = format!("/proc/{}/fd/{}", std::process::id(), file.as_raw_fd()).into();
                location.is_behind_link = true;
            }
            RouteKind::Host | RouteKind::Own => {}
        }
        location
    }

    /// Returns a path by which the view shows the host's `path`, if it does.
    pub(crate) fn to_view(&self, host: &[u8]) -> Option<Vec<u8>> {
        nearest(&self.by_host, host).map(|(view, rest)| [view, rest].concat())
    }

    /// Writes the routes in the logger's form, in at most `space` bytes. If there are too many, overlays are left out, and
    /// the logger leaves their paths to the tracer.
    pub(crate) fn for_logger(&self, space: usize) -> Vec<u8> {
        let mut all = Vec::from_iter(self.by_view.iter().filter(|(view, _)| !view.is_empty()));
        // In this order, a path comes before the directories that it lies in.
        all.sort_unstable_by_key(|&(view, _)| std::cmp::Reverse(view));
        let encode = |with_overlays: bool| {
            let mut table = Vec::new();
            let mut add = |kind: u8, view: &[u8], host: &[u8]| {
                let ([a, b], [c, d]) = ((view.len() as u16).to_le_bytes(), (host.len() as u16).to_le_bytes());
                let header: [u8; ROUTE_HEADER] = [kind, a, b, c, d];
                table.extend([&header, view, host].concat());
            };
            for &(view, route) in &all {
                match route.kind {
                    RouteKind::Host => {
                        add(if route.is_writable { BOTH_WAYS } else { TO_HOST }, view, &route.host)
                    }
                    RouteKind::Merged(_) if with_overlays => {
                        add(ITSELF_TO_TRACER, view, b"");
                        add(TO_HOST, view, &route.host);
                    }
                    RouteKind::Own if with_overlays => add(TO_TRACER, view, b""),
                    _ => {}
                }
            }
            table
        };
        [true, false].into_iter().map(encode).find(|table| table.len() <= space).unwrap_or_default()
    }
}
