//! Toolchains that are archives and images: fetched once, checked, locked, collected, packed and released.

use serde_json::{Value, json};

use crate::harness::{NOTHING, Run, Space};
use crate::servers::{Server, free_port};
use crate::share::sharing::{build_as, directory_url};
use crate::support::fixture::tiny_kernel;

/// The annotation that holds the tag of an image in a layout.
const TAG: &str = "org.opencontainers.image.ref.name";

/// Its build writes what the tool `word` prints.
fn project() -> Space {
    let space = Space::new("said: ; word > $@");
    make_tools(&space, "one");
    space
}

/// Writes `tools.tar`, which like a real one has its files in a directory that is named for its version.
fn make_tools(space: &Space, word: &str) {
    space.script("made/tools-1.0/bin/word", &format!("echo {word}"));
    space.sh("tar -C made -cf tools.tar tools-1.0");
}

fn sha256(space: &Space, file: &str) -> String {
    space.sh(&format!("sha256sum {file}"))[..64].into()
}

#[track_caller]
fn said(space: &Space, arguments: &[&str]) -> String {
    space.build(arguments);
    space.read("out/said").trim().into()
}

/// Has Debian's skopeo turn `tools.tar` into the image `to`. A second layer replaces the word with `word`.
fn make_image(space: &Space, word: &str, to: &str) {
    space.script("upper/bin/word", &format!("cat /tools/1/bin/old 2> /dev/null || echo {word}"));
    space.sh(&format!(
        "echo old > made/tools-1.0/bin/old; touch upper/bin/.wh.old
        tar -C made/tools-1.0 -czf lower.tar.gz .; tar -C upper -cf upper.tar .
        skopeo --insecure-policy copy -q --dest-tls-verify=false tarball:lower.tar.gz:upper.tar {to}"
    ));
}

#[test]
fn an_archive_in_any_compression_has_the_keys_of_its_directory() {
    let space = project();
    space.build(&["--tools", "made/tools-1.0"]);
    space.sh("gzip -k tools.tar; xz -k --x86 --lzma2 tools.tar; bzip2 -k tools.tar; zstd -q --long=30 < tools.tar > tools.tar.zst");
    for file in ["tools.tar", "tools.tar.gz", "tools.tar.xz", "tools.tar.bz2", "tools.tar.zst"] {
        assert_eq!(
            space.build(&["--tools", file]).fails(0, &["getting the toolchain"]).executed(),
            NOTHING,
            "{file}"
        );
    }
    let pinned = format!("tools.tar#sha256={}", sha256(&space, "tools.tar"));
    make_tools(&space, "two");
    assert_eq!(
        [said(&space, &["--tools", "tools.tar"]), said(&space, &["--tools", &pinned])],
        ["two", "one"]
    );
    space.kbh(&["verify", "-o", "out"]).ok();
    space
        .try_build(&["--tools", &pinned, "--store", "new"])
        .fails(2, &["its SHA-256 is", "has changed since it was pinned"]);
    assert_eq!(space.sh("ls new/toolchains"), "");

    space.sh("head -c 100 tools.tar.xz > cut.tar.xz; touch empty.tar");
    for (text, cause) in [
        ("cut.tar.xz", "damaged"),
        ("src/Makefile", "no tar archive"),
        ("empty.tar", "holds no file"),
        ("tools.tar@sha256:abc", "64 hex digits"),
        ("ftp://127.0.0.1/tools.tar", "none of https://"),
        ("http://me:hunter2@127.0.0.1:1/tools.tar", ".netrc"),
    ] {
        assert!(!space.try_build(&["--tools", text]).fails(2, &[cause]).stderr.contains("hunter2"));
    }
}

#[test]
fn a_toolchain_is_counted_collected_and_unpacked_again() {
    let space = project();
    space.sh("head -c 3000000 /dev/zero > made/tools-1.0/ballast; tar -C made -czf tools.tar tools-1.0");
    space.write("kbh.toml", "tools = ['tools.tar']\n");
    space.build(&[]);
    let size = || space.kbh(&["store", "stats", "--json"]).json()["bytes"].as_u64().unwrap();
    assert!(size() > 3_000_000);
    space.kbh(&["store", "gc", "--max-size", "5M"]).ok();
    assert!(size() > 3_000_000);
    space.kbh(&["store", "gc", "--max-size", "1M"]).ok();
    assert!(size() < 1 << 20 && space.sh("ls store/toolchains").is_empty());
    assert_eq!(space.build(&[]).fails(0, &["getting the toolchain"]).executed(), NOTHING);
}

#[test]
fn a_bare_url_is_locked_and_a_change_behind_it_is_an_error() {
    let space = project();
    let nginx = Server::nginx(&space, free_port(), "");
    space.sh("cp tools.tar nginx");
    space.write("kbh.toml", format!("[variant.a]\nsource = 'src'\ntools = ['{}/tools.tar']", nginx.url));
    let variant = ["--variant", "a"];
    assert_eq!([said(&space, &variant), said(&space, &variant)], ["one", "one"]);
    assert!(space.read("kbh.lock").contains(&sha256(&space, "tools.tar")));
    assert_eq!(space.read("requests.log").lines().count(), 1);

    make_tools(&space, "two");
    space.sh("cp tools.tar nginx");
    space
        .try_build(&["--variant", "a", "--store", "new"])
        .fails(2, &["its SHA-256 is", "kbh toolchain update"]);
    space.kbh(&["toolchain", "update"]).fails(0, &[&sha256(&space, "tools.tar")]);
    assert_eq!(said(&space, &variant), "two");

    space.try_build(&["--tools", &format!("{}/absent.tar", nginx.url)]).fails(2, &["404"]);
    drop(nginx);
    space.try_build(&["--variant", "a", "--store", "new"]).fails(3, &["refused"]);
    space.write("kbh.lock", "<<<<<<< HEAD\n");
    space.try_build(&variant).fails(2, &["kbh.lock is not valid"]);
}

#[test]
fn an_image_comes_from_a_layout_a_saved_archive_or_a_registry() {
    let space = project();
    make_image(&space, "layout", "oci:images:first");
    assert_eq!(said(&space, &["--tools", "images"]), "layout");
    make_image(&space, "second", "oci:images:second");
    space.try_build(&["--tools", "images"]).fails(2, &["\"first\", \"second\"", "oci:FOLDER:TAG"]);
    assert_eq!(said(&space, &["--tools", "oci:images:second"]), "second");
    for form in ["oci-archive", "docker-archive"] {
        make_image(&space, form, &format!("{form}:{form}.tar"));
        assert_eq!(said(&space, &["--tools", &format!("{form}.tar")]), form);
    }
    space.sh("for blob in images/blobs/sha256/*; do gzip -t $blob 2> /dev/null && echo >> $blob; done; true");
    space.try_build(&["--tools", "oci:images:first", "--store", "new"]).fails(2, &["its SHA-256 is"]);

    space.sh("htpasswd -Bbc passwords ci password");
    let registry = Server::registry(&space, "auth: { htpasswd: { realm: test, path: passwords } }");
    let image = format!("{}/team/tools:1", registry.url);
    make_image(&space, "pushed", &format!("--dest-creds ci:password {image}"));
    space.write(
        "docker/config.json",
        format!(r#"{{"auths": {{"127.0.0.1:{}": {{"auth": "Y2k6cGFzc3dvcmQ="}}}}}}"#, registry.port),
    );
    let pull = |login: &str| {
        space.try_sh(&format!(
            "rm -rf store; DOCKER_CONFIG={login} kbh build -C src -o out --tools {image}; cat out/said"
        ))
    };
    pull("nowhere").fails(2, &["docker login"]);
    pull("docker").fails(0, &["pinned docker://"]).says(&["pushed"]);
    pull("nowhere REGISTRY_AUTH_FILE=docker/config.json").ok().says(&["pushed"]);
    make_image(&space, "moved", &format!("--dest-creds ci:password {image}"));
    pull("docker").ok().says(&["pushed"]);
}

#[test]
fn an_index_of_images_gives_the_one_for_this_processor() {
    let space = project();
    let all = ["s390x", "amd64", "arm64", "riscv64"];
    all.iter()
        .for_each(|architecture| make_image(&space, architecture, &format!("oci:images:{architecture}")));
    let mut layout: Value = serde_json::from_str(&space.read("images/index.json")).unwrap();
    let mut images = layout["manifests"].as_array().unwrap().clone();
    for image in &mut images {
        image["platform"] = json!({ "os": "linux", "architecture": image["annotations"][TAG] });
    }
    let mut add_index = |tag: &str, images: &[Value]| {
        let kind = "application/vnd.oci.image.index.v1+json";
        let index = json!({ "schemaVersion": 2, "mediaType": kind, "manifests": images }).to_string();
        space.write("index", &index);
        let sha256 = sha256(&space, "index");
        space.write(format!("images/blobs/sha256/{sha256}"), &index);
        layout["manifests"].as_array_mut().unwrap().push(json!({
            "mediaType": kind, "digest": format!("sha256:{sha256}"), "size": index.len(), "annotations": { TAG: tag }
        }));
    };
    add_index("all", &images);
    add_index("others", &images[..1]);
    space.write("images/index.json", layout.to_string());

    let own = if cfg!(target_arch = "x86_64") { "amd64" } else { "arm64" };
    assert_eq!(said(&space, &["--tools", "oci:images:all"]), own);
    space.try_build(&["--tools", "oci:images:others"]).fails(2, &[&format!("no image for linux/{own}")]);

    let registry = Server::registry(&space, "");
    let image = format!("{}/team/tools:1", registry.url);
    space.sh(&format!(
        "skopeo --insecure-policy copy -q --all --dest-tls-verify=false oci:images:all {image}"
    ));
    assert_eq!(said(&space, &["--tools", &image, "--store", "new"]), own);
}

#[test]
fn a_packed_toolchain_shares_the_hosts_results_and_rebuilds_a_release_by_itself() {
    let space = tiny_kernel();
    space.build(&[]);
    let pin = space.kbh(&["toolchain", "pack", "packed.tar.zst", "-o", "out"]).ok().stdout;
    assert_eq!(pin.trim(), format!("packed.tar.zst@sha256:{}", sha256(&space, "packed.tar.zst")));
    space.kbh(&["toolchain", "pack", "packed.tar.zst", "-o", "out"]).fails(2, &["it exists"]);
    build_as(&space, "again", &[]);
    space
        .try_sh("umask 077; kbh toolchain pack again.tar.zst -o again; cmp again.tar.zst packed.tar.zst")
        .ok();
    assert!(!space.sh("tar tf packed.tar.zst").contains("bin/flex"));
    assert_eq!(space.build(&["--toolchain", pin.trim(), "--replan"]).executed(), NOTHING);

    let verify = |directory: &str, more: &[&str]| -> Run {
        space.kbh(&[&["verify", "--release", directory, "-C", "src"], more].concat())
    };
    space.kbh(&["release", "local", "-o", "out"]).ok();
    verify("local", &[]).fails(2, &["a local file with the SHA-256", "--toolchain"]);
    let nginx = Server::nginx(&space, free_port(), "");
    space.sh("cp packed.tar.zst nginx");
    let served = format!("{}/{}", nginx.url, pin.trim());
    space.kbh(&["release", "served", "-C", "src", "-o", "out", "--toolchain", &served]).ok();
    verify("served", &[]).fails(0, &["getting the toolchain", &served]);
    verify("local", &["--toolchain", &served]).ok();
}

#[test]
fn a_miss_that_another_toolchain_causes_names_the_file_once() {
    let space = Space::new("all: a b\na b: data ; word $< > $@");
    space.write("src/data", "1");
    make_tools(&space, "one");
    let url = directory_url(&space);
    let arguments = ["--remote-cache", &url, "--tools", "tools.tar"];
    space.build(&[&arguments[..], &["--upload"]].concat());
    make_tools(&space, "two");
    let run = build_as(&space, "new", &arguments).fails(0, &["another toolchain: /tools/1/bin/word differs"]);
    assert_eq!(run.stderr.matches("another toolchain").count(), 1);
}

#[test]
fn a_download_is_tried_again_while_the_server_is_in_trouble() {
    let space = project();
    let server = "import http.server, itertools
count = itertools.count()
class Flaky(http.server.SimpleHTTPRequestHandler):
    def do_GET(self): super().do_GET() if next(count) else self.send_error(503)";
    let server = Server::python(&space, server, "Flaky");
    space.build(&["--tools", &format!("{}/tools.tar", server.url)]);
    assert_eq!(space.read("out/said"), "one\n");
}

/// Writes `image.tar` as `docker save` would, with make, a shell, and a program `word` in each of `directories`.
fn save_root_image(space: &Space, directories: &[&str], search_path: &str) {
    space.sh("rm -rf root image; mkdir -p root/usr/bin root/usr/local/sbin image; ln -s usr/bin root/bin; cp -L /usr/bin/make /bin/sh root/usr/bin
              cp -L --parents $(ldd root/usr/bin/* | grep -o '/lib[^ ]*' | sort -u) root");
    directories
        .iter()
        .for_each(|directory| space.script(&format!("root{directory}/word"), &format!("echo {directory}")));
    space.write(
        "image/config.json",
        json!({ "config": { "Env": [format!("PATH={search_path}")] } }).to_string(),
    );
    space.write(
        "image/manifest.json",
        json!([{ "Config": "config.json", "Layers": ["layer.tar"] }]).to_string(),
    );
    space.sh("tar -C root -cf image/layer.tar .; tar -C image -cf image.tar .");
}

#[test]
fn an_images_path_counts() {
    let space = project();
    let docker = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
    for (directories, search_path) in [
        (&["/usr/local/bin", "/usr/bin"][..], docker),
        (&["/usr/bin", "/usr/local/bin"], "/bin:/usr/local/bin"),
        (&["/x-tools/arm/bin"], ".:../..:/usr/bin:/x-tools/arm/bin/"),
    ] {
        save_root_image(&space, directories, search_path);
        for option in ["--toolchain", "--tools"] {
            assert_eq!(said(&space, &[option, "image.tar", "-o", "out"]), directories[0]);
            space.sh("rm -r out");
        }
    }
    space.build(&["--toolchain", "image.tar"]);
    space.kbh(&["toolchain", "pack", "packed.tar", "-o", "out"]).ok();
    assert_eq!(space.build(&["--toolchain", "packed.tar", "--replan"]).executed(), NOTHING);

    // The last release kept neither the PATH nor checksums.
    space.sh("rm -r out store/toolchains/*/checksums store/toolchains/*/root/.kbh-path");
    assert_eq!(said(&space, &["--toolchain", "image.tar"]), "/x-tools/arm/bin");

    // Directories without programs change no key.
    save_root_image(&space, &["/usr/bin"], docker);
    space.build(&["--toolchain", "root"]);
    assert_eq!(space.build(&["--toolchain", "image.tar", "--replan"]).executed(), NOTHING);
}

#[test]
fn a_toolchain_of_the_last_release_stays_in_use_when_its_source_is_gone() {
    let space = project();
    let pinned = format!("tools.tar@sha256:{}", sha256(&space, "tools.tar"));
    space.build(&["--tools", &pinned]);
    space.sh("rm -r out tools.tar store/toolchains/*/checksums");
    assert_eq!(said(&space, &["--tools", &pinned]), "one");
}

#[test]
fn an_identity_token_is_exchanged_for_one_that_may_pull() {
    let space = project();
    make_image(&space, "pulled", "oci:images:1");
    let registry = "import http.server, json, urllib.parse
top = json.load(open('images/index.json'))['manifests'][0]['digest']
class Registry(http.server.BaseHTTPRequestHandler):
    def answer(self, status, body=b''):
        self.send_response(status)
        self.send_header('WWW-Authenticate', f'Bearer realm=\"http://127.0.0.1:{server.server_port}/token\",service=\"test\"')
        self.send_header('Content-Length', len(body)); self.end_headers(); self.wfile.write(body)
    def do_POST(self):
        form = urllib.parse.parse_qs(self.rfile.read(int(self.headers['Content-Length'])).decode())
        is_known = (form['grant_type'], form['refresh_token']) == (['refresh_token'], ['identity+1'])
        self.answer(200, b'{\"access_token\": \"pull\"}') if is_known else self.answer(401)
    def do_GET(self):
        name = (self.path if ':' in self.path else top).split(':')[-1]
        self.answer(200, open('images/blobs/sha256/' + name, 'rb').read()) if self.headers['Authorization'] == 'Bearer pull' else self.answer(401)";
    let server = Server::python(&space, registry, "Registry");
    let host = format!("127.0.0.1:{}", server.port);
    space.write(
        "docker/config.json",
        json!({ "auths": { &host: { "auth": "Og==", "identitytoken": "identity+1" } } }).to_string(),
    );
    space
        .try_sh(&format!("DOCKER_CONFIG=docker kbh build -C src -o out --tools docker://{host}/tools:1"))
        .ok();
    assert_eq!(space.read("out/said"), "pulled\n");
}
