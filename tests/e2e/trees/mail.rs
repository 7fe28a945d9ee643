//! Mail: a shadow and `kbh check` take from it what `git am` takes.

use crate::harness::{Space, column};
use crate::support::fixture::{commit, commit_all};

const SEPARATOR: &str = "From list Mon Jan  1 00:00:00 2024\nFrom: A Person <a@example.invalid>\n";

/// A checkout with the tag `base`, whose build joins two files.
fn checkout() -> Space {
    let space = Space::new("vmlinux: ; cat /src/a /src/b > $@");
    space.sh("seq 20 > src/a; seq 20 > src/b");
    commit_all(&space, "src");
    space.sh("git -C src tag base");
    space
}

/// Checks that `patches` make of the source the tree of `revision`, and returns the subjects that `kbh check` finds.
#[track_caller]
fn assert_gives(space: &Space, patches: &str, revision: &str) -> Vec<String> {
    space.sh(&format!("rm -rf flat wanted; mkdir wanted; git -C src archive {revision} | tar -xC wanted"));
    space.sh("git -C src checkout -q base");
    space.kbh(&["flatten", "flat", "-C", "src", "--shadow", patches]).ok();
    space.sh("diff -r flat wanted");
    let report = space.kbh(&["check", patches, "-C", "src", "--json"]).ok().json();
    column(&report["commits"], "subject").into_iter().map(Into::into).collect()
}

#[test]
fn the_differences_from_an_earlier_version_are_not_applied() {
    let space = checkout();
    for version in ["v1", "v2"] {
        space.sh(&format!("git -C src checkout -qb {version} base"));
        commit(&space, "first", &format!("sed -i 's/^3$/three, {version}/' a"));
        commit(&space, "second", &format!("sed -i 's/^9$/nine, {version}/' b"));
    }
    for option in ["--interdiff", "--range-diff"] {
        space.sh(&format!(
            "rm -rf outgoing; cd src; git format-patch -q -v2 --cover-letter {option}=v1 -o ../outgoing base..v2
            cat ../outgoing/* > ../all.mbox; git format-patch -v2 {option}=v1~ --stdout base..v2~ > ../one.patch"
        ));
        assert_eq!(assert_gives(&space, "outgoing", "v2"), ["first", "second"]);
        assert_eq!(assert_gives(&space, "all.mbox", "v2"), ["first", "second"]);
        assert_eq!(assert_gives(&space, "one.patch", "v2~"), ["first"]);
    }
    // Later versions of git put that difference after the patch.
    let patch = space.sh("git -C src format-patch --no-signature --stdout base..v2~");
    let interdiff = space.sh("git -C src diff v1~ v2~ | sed 's/^/  /'");
    space.write("after.patch", format!("{patch}\nInterdiff against v1:\n{interdiff}-- \n2.47.3\n"));
    assert_eq!(assert_gives(&space, "after.patch", "v2~"), ["first"]);
}

#[test]
fn a_reply_that_suggests_another_diff_is_passed_over() {
    let space = checkout();
    commit(&space, "renew", "sed -i s/^3$/new/ a");
    let diff = space.sh("git -C src tag wanted; git -C src diff base");
    let other = diff.replace("+new", "+other");
    space.write(
        "thread.mbox",
        format!(
            "{SEPARATOR}Subject: [PATCH] renew\n\nWhy.\n---\n{diff}\n\
             {SEPARATOR}Subject: Re: [PATCH] renew\n\n> +new\n\nOr rather this?\n\n{other}\n"
        ),
    );
    assert_eq!(assert_gives(&space, "thread.mbox", "wanted"), ["renew"]);
}

/// Writes `plain/*.patch` as one mailbox, with each mail in a form that is drawn by the seed.
const ENCODE: &str = r#"
import base64, glob, quopri, random, sys
random.seed(int(sys.argv[1]))
def part(body):
    name, encode = random.choice([("8bit", bytes), ("base64", base64.encodebytes), ("quoted-printable", quopri.encodestring)])
    return b"Content-Type: text/plain; charset=UTF-8\nContent-Transfer-Encoding: %s\n\n%s" % (name.encode(), encode(body))
for path in sorted(glob.glob("plain/*")):
    head, body = open(path, "rb").read().split(b"\n\n", 1)
    head = b"".join(line + b"\n" for line in head.split(b"\n") if not line.startswith((b"MIME-", b"Content-")))
    message, diff = body.split(b"\ndiff --git", 1)
    pieces = [part(message + b"\n"), part(b"diff --git" + diff)]
    attached = b"Content-Type: multipart/mixed; boundary=cut\n\n" + b"".join(b"--cut\n" + piece + b"\n" for piece in pieces) + b"--cut--\n"
    sys.stdout.buffer.write(head + b"MIME-Version: 1.0\n" + random.choice([part(body), part(body), attached]) + b"\n")
"#;

#[test]
fn generated_mailboxes_give_what_git_am_gives() {
    let space = checkout();
    let long = "x = y; ".repeat(30);
    commit(&space, "signs: a = b, and é", "sed -i 's/^3$/a =3D b = é;/' a");
    commit(&space, "a long line\n\nFrom here on it is a message.", &format!("echo '{long}' >> b"));
    commit(&space, "blanks and dashes", "printf 'tab\\t\\n-- \\n\\n.\\nFrom me\\nspace \\n' >> a");
    commit(&space, "no last newline", "printf 'end=' >> b");
    commit(&space, "a binary file", "printf '\\0\\1\\2=' > blob");
    commit(&space, "rename", "git mv blob other; sed -i 5d a");
    space.sh("git -C src format-patch -q -o ../plain base");
    space.write("encode.py", ENCODE);
    for seed in 0..6 {
        space.sh(&format!(
            "python3 encode.py {seed} > all.mbox; cd src; git checkout -qB applied base; git am -q ../all.mbox"
        ));
        let subjects = space.sh("git -C src log --reverse --format=%s base..applied");
        assert_eq!(assert_gives(&space, "all.mbox", "applied"), Vec::from_iter(subjects.lines()), "{seed}");
    }
}

#[test]
fn a_mail_that_cannot_be_decoded_is_refused() {
    let space = checkout();
    let mail = format!("{SEPARATOR}Subject: [PATCH] a\nContent-Transfer-Encoding: base64\n\nnot*base64\n");
    space.write("bad.mbox", mail);
    space.kbh(&["flatten", "flat", "-C", "src", "--shadow", "bad.mbox"]).fails(2, &["bad.mbox"]);
}

#[test]
fn a_patch_below_the_top_of_a_shadow_tree_is_named() {
    let space = checkout();
    space.write("board/patches.vendor/fix.patch", "--- a/a\n+++ b/a\n@@ -1 +1 @@\n-1\n+new\n");
    space.write("board/series.conf", "patches.vendor/fix.patch\n");
    let run = space.kbh(&["flatten", "flat", "-C", "src", "--shadow", "board"]);
    run.fails(0, &["warning: board/patches.vendor/fix.patch is not applied"]);
}

#[test]
fn every_form_of_xz_is_unpacked() {
    let space = checkout();
    space.write("fix", "--- a/a\n+++ b/a\n@@ -1 +1 @@\n-1\n+new\n");
    for pack in [
        "xz --check=sha256 < fix",
        "xz --check=none < fix",
        "xz --check=crc32 -T2 --block-size=16 < fix",
        "xz --x86 --delta --lzma2 < fix",
        "head -n 2 fix | xz; printf '\\0\\0\\0\\0'; tail -n +3 fix | xz",
    ] {
        space.sh(&format!("rm -rf flat; ({pack}) > fix.xz; xz --test fix.xz"));
        space.kbh(&["flatten", "flat", "-C", "src", "--shadow", "fix.xz"]).ok();
        assert!(space.read("flat/a").starts_with("new\n2\n"), "{pack}");
    }
}
