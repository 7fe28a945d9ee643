//! Real servers of a test's own, each on a socket in its space or on a free port of loopback.

#![allow(dead_code)] // Each test program uses its own part.

use std::net::{TcpListener, TcpStream};
use std::os::unix::net::UnixStream;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal};

use crate::harness::{Space, repository};

/// A made-up key id and its secret, in the form that Garage wants.
pub(crate) const GARAGE_KEYS: [&str; 2] =
    ["GK000000000000000000000001", "0000000000000000000000000000000000000000000000000000000000000002"];

pub(crate) struct Server {
    pub(crate) url: String,
    /// It is 0 for a server on a socket.
    pub(crate) port: u16,
    child: Child,
}

fn program(name: &str) -> String {
    repository(&format!("target/servers/bin/{name}"))
}

pub(crate) fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

/// Each server keeps its files in a directory of the space that has its name, where those of an earlier one stay.
impl Server {
    /// Starts `command`, whose output goes to the file `NAME.log`, and waits until it listens.
    fn start(space: &Space, name: &str, command: &mut Command, url: String, port: u16) -> Self {
        let log = std::fs::File::create(space.path(format!("{name}.log"))).unwrap();
        let child = command.stdout(log.try_clone().unwrap()).stderr(log).spawn();
        let (mut server, start) =
            (Self { url, port, child: child.expect("tests/install-servers installs it") }, Instant::now());
        let listens = |url: &str| match url.strip_prefix("unix:") {
            Some(socket) => UnixStream::connect(socket).is_ok(),
            None => TcpStream::connect(("127.0.0.1", port)).is_ok(),
        };
        while !listens(&server.url) {
            let may_start =
                server.child.try_wait().unwrap().is_none() && start.elapsed() < Duration::from_secs(120);
            assert!(may_start, "{name} does not start:\n{}", space.read(&format!("{name}.log")));
            std::thread::sleep(Duration::from_millis(20));
        }
        server
    }

    /// `buildbox-casd`, which also executes jobs.
    pub(crate) fn casd(space: &Space) -> Self {
        let url = format!("unix:{}", space.path("casd.socket").display());
        let mut command = space.command(program("buildbox-casd"));
        command.args([format!("--bind={url}"), format!("--buildbox-run={}", program("buildbox-run"))]);
        command.args([
            "--runner-arg=--staging-mode=copy-or-link",
            "--jobs=2",
            "--unix-socket-mode=0777",
            "--reserved=0",
        ]);
        Self::start(space, "casd", command.arg(space.path("casd")), url, 0)
    }

    /// BuildGrid as a cache. It keeps blobs on the disk, and forgets its entries when it ends.
    pub(crate) fn buildgrid(space: &Space, port: u16) -> Self {
        let settings = format!(
            "server: [!channel {{ address: '127.0.0.1:{port}', insecure-mode: true }}]
storages: [!disk-storage &blobs {{ path: {:?} }}]
caches: [!lru-action-cache &entries {{ storage: *blobs, max-cached-refs: 100000 }}]
instances:
  - name: ''
    services: [!action-cache {{ cache: *entries }}, !cas {{ storage: *blobs }}, !bytestream {{ storage: *blobs }}]
thread-pool-size: 50",
            space.path("buildgrid")
        );
        space.write("buildgrid.yml", settings);
        let mut command = space.command(program("bgd"));
        Self::start(
            space,
            "buildgrid",
            command.args(["server", "start", "buildgrid.yml"]),
            format!("grpc://127.0.0.1:{port}"),
            port,
        )
    }

    /// nginx with `dav_methods PUT`, and with `more` directives for its one server.
    pub(crate) fn nginx(space: &Space, port: u16, more: &str) -> Self {
        let scratch = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path nginx.tmp;"));
        let (tls, scheme) = if more.contains("ssl_certificate") { ("ssl", "https") } else { ("", "http") };
        let settings = format!(
            "daemon off; master_process off; pid nginx.pid; error_log stderr; events {{}}
            http {{
                access_log requests.log; {}
                server {{ listen 127.0.0.1:{port} {tls}; root nginx; dav_methods PUT; client_max_body_size 0; {more} }}
            }}",
            scratch.join(" ")
        );
        space.write("nginx.conf", settings);
        space.sh("mkdir -p nginx");
        let mut command = space.command(program("nginx"));
        command.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(space.path(""));
        Self::start(space, "nginx", &mut command, format!("{scheme}://127.0.0.1:{port}"), port)
    }

    /// rclone's WebDAV, for the user `ci` with the password `pass:word`.
    pub(crate) fn rclone(space: &Space) -> Self {
        let (port, mut command) = (free_port(), space.command("rclone"));
        space.sh("mkdir -p rclone");
        command.args([
            "serve",
            "webdav",
            "rclone",
            "--user=ci",
            "--pass=pass:word",
            &format!("--addr=127.0.0.1:{port}"),
        ]);
        Self::start(space, "rclone", &mut command, format!("http://127.0.0.1:{port}"), port)
    }

    /// moto's S3, with the bucket `team`. It keeps its objects in memory, and takes any key.
    pub(crate) fn moto(space: &Space) -> Self {
        let (port, mut command) = (free_port(), space.command(program("moto_server")));
        command.args(["-H", "127.0.0.1", "-p", &port.to_string()]);
        let server = Self::start(space, "moto", &mut command, bucket_url(port), port);
        space.sh(&format!(
            "python3 -c \"import http.client as h; c = h.HTTPConnection('127.0.0.1', {port}); c.request('PUT', '/team'); assert c.getresponse().status == 200\""
        ));
        server
    }

    /// Garage's S3, with the bucket `team` in the region `garage`. It checks signatures, and takes only [`GARAGE_KEYS`].
    pub(crate) fn garage(space: &Space) -> Self {
        let (port, rpc_port) = (free_port(), free_port());
        let settings = format!(
            "metadata_dir = 'garage/meta'\ndata_dir = 'garage/data'\nreplication_factor = 1\ndb_engine = 'sqlite'
            rpc_bind_addr = '127.0.0.1:{rpc_port}'\nrpc_public_addr = '127.0.0.1:{rpc_port}'\nrpc_secret = '{:064}'
            [s3_api]\ns3_region = 'garage'\napi_bind_addr = '127.0.0.1:{port}'",
            1
        );
        space.write("garage.toml", settings);
        let mut command = space.command(program("garage"));
        let server = Self::start(
            space,
            "garage",
            command.args(["-c", "garage.toml", "server"]),
            bucket_url(port),
            port,
        );
        let [key, secret] = GARAGE_KEYS;
        space.sh(&format!(
            "garage() {{ '{}' -c garage.toml \"$@\"; }}
            garage layout assign -z here -c 1G $(garage node id -q | cut -d@ -f1); garage layout apply --version 1
            garage bucket create team; garage key import --yes {key} {secret}; garage bucket allow --read --write team --key {key}",
            program("garage")
        ));
        server
    }

    /// A mock, whose Python `code` defines the class `handler` for `http.server`.
    pub(crate) fn python(space: &Space, code: &str, handler: &str) -> Self {
        let (port, mut command) = (free_port(), space.command("python3"));
        let serve = format!(
            "server = http.server.ThreadingHTTPServer(('127.0.0.1', {port}), {handler})\nserver.serve_forever()"
        );
        command.args(["-c", &format!("{code}\n{serve}")]);
        Self::start(space, "python", &mut command, format!("http://127.0.0.1:{port}"), port)
    }

    /// Debian's `docker-registry`, with `more` lines of settings.
    pub(crate) fn registry(space: &Space, more: &str) -> Self {
        let (port, mut command) = (free_port(), space.command(program("docker-registry")));
        let storage = format!("storage: {{ filesystem: {{ rootdirectory: {:?} }} }}", space.path("registry"));
        space.write(
            "registry.yml",
            format!("version: 0.1\n{storage}\nhttp: {{ addr: '127.0.0.1:{port}' }}\n{more}"),
        );
        Self::start(
            space,
            "registry",
            command.args(["serve", "registry.yml"]),
            format!("docker://127.0.0.1:{port}"),
            port,
        )
    }

    pub(crate) fn signal(&self, signal: Signal) {
        rustix::process::kill_process(Pid::from_child(&self.child), signal).unwrap();
    }
}

/// Returns the address of a cache in the bucket `team` of a server that is reached at `port`.
pub(crate) fn bucket_url(port: u16) -> String {
    format!("s3://team/kernel?endpoint=http://127.0.0.1:{port}")
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
