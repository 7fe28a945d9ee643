//! The README and the pages of the manual name only links, files, options, variables and fields that exist.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use crate::harness::{NOTHING, Space, repository};

/// The options of other programs that the manual names without their program.
const FOREIGN_OPTIONS: &str = "--debug --full --interdiff --kernel --16k --no-checkout --no-print-directory --range-diff \
    --reference --security-opt --shuffle --trace --warn-undefined-variables";

fn pages() -> Vec<(PathBuf, String)> {
    let manual = fs::read_dir(repository("docs")).unwrap().map(|entry| entry.unwrap().path());
    let all = manual.chain(["README.md", "CONTRIBUTING.md"].map(|name| repository(name).into()));
    all.filter(|path| path.extension() == Some("md".as_ref()))
        .map(|path| (path.clone(), fs::read_to_string(path).unwrap()))
        .collect()
}

fn prose(page: &str) -> impl Iterator<Item = &str> {
    page.split("```").step_by(2)
}

/// Yields what stands between backticks outside blocks of code.
fn quoted(page: &str) -> impl Iterator<Item = &str> {
    prose(page).flat_map(|text| text.split('`').skip(1).step_by(2))
}

fn lines_of_code(page: &str) -> impl Iterator<Item = &str> {
    page.split("```").skip(1).step_by(2).flat_map(str::lines)
}

/// Yields the words of `text` that begin with `prefix`.
fn names<'t>(text: &'t str, prefix: &'t str) -> impl Iterator<Item = &'t str> {
    let words = text.split(|letter: char| !(letter.is_ascii_alphanumeric() || "-_".contains(letter)));
    words.filter(move |word| word.starts_with(prefix) && word.len() > prefix.len())
}

/// Returns each of the complaints that `check` has about a page, with the page's name.
fn complaints(check: impl Fn(&Path, &str) -> Vec<String>) -> Vec<String> {
    let of_page = |(path, page): (PathBuf, String)| {
        let name = path.file_name().unwrap().display();
        Vec::from_iter(check(&path, &page).iter().map(|complaint| format!("{name}: {complaint}")))
    };
    pages().into_iter().flat_map(of_page).collect()
}

fn sources(directories: &[&str]) -> impl Iterator<Item = PathBuf> {
    directories
        .iter()
        .flat_map(|name| walkdir::WalkDir::new(repository(name)))
        .map(|entry| entry.unwrap().into_path())
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let anchor = |heading: &str| {
        let kept = heading.trim_start_matches(['#', ' ']).to_lowercase().replace(' ', "-");
        kept.replace(|letter: char| !(letter.is_alphanumeric() || "-_".contains(letter)), "")
    };
    let broken = complaints(|path, page| {
        let is_broken = |link: &&str| {
            let (file, wanted) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { path.into() } else { path.with_file_name(file) };
            let has_heading = |text: String| {
                prose(&text).flat_map(str::lines).any(|line| line.starts_with('#') && anchor(line) == wanted)
            };
            !target.exists() || !wanted.is_empty() && !fs::read_to_string(target).is_ok_and(has_heading)
        };
        let links =
            prose(page).flat_map(|text| text.split("](").skip(1)).filter_map(|rest| rest.split(')').next());
        links.filter(|link| !link.starts_with("https:")).filter(is_broken).map(String::from).collect()
    });
    assert_eq!(broken, NOTHING);
}

#[test]
fn every_file_of_the_project_that_is_named_exists() {
    let files = Vec::from_iter(sources(&["cli", "engine", "rules", "sandbox", "store", "tests"]));
    let missing = complaints(|_, page| {
        let is_missing = |path: &&str| match path.split_once('/') {
            Some(("tests" | "examples" | "packaging" | ".ci", _)) => !Path::new(&repository(path)).exists(),
            _ => path.ends_with(".rs") && !files.iter().any(|file| file.ends_with(path)),
        };
        quoted(page).filter_map(|text| text.split(' ').next()).filter(is_missing).map(String::from).collect()
    });
    assert_eq!(missing, NOTHING);
}

#[test]
fn every_option_is_one_that_its_command_takes() {
    let space = Space::empty();
    let whole_manual = space.kbh(&["man"]).ok().stdout.replace("\\-", "-").replace("\\fB", " ");
    let known = BTreeSet::from_iter(names(&whole_manual, "--").chain(FOREIGN_OPTIONS.split_whitespace()));
    let unknown = complaints(|_, page| {
        let alone = quoted(page).filter(|text| text.starts_with('-')).flat_map(|text| names(text, "--"));
        let mut unknown = Vec::from_iter(alone.filter(|name| !known.contains(name)).map(String::from));
        for line in quoted(page).chain(lines_of_code(page)) {
            let Some(arguments) = line.trim_start_matches("$ ").strip_prefix("kbh ") else { continue };
            let arguments = arguments.split(['#', '|']).next().unwrap();
            let is_name = |word: &&str| word.starts_with(|letter: char| letter.is_ascii_lowercase());
            let command = Vec::from_iter(arguments.split(' ').take_while(is_name).take(2));
            if names(arguments, "--").next().is_some() {
                let mut help = space.kbh(&[&command[..], &["--help"]].concat()).stdout;
                if command.first() == Some(&"make") {
                    help += &space.kbh(&["build", "--help"]).stdout;
                }
                let is_unknown = |name: &&str| !names(&help, "--").any(|known| known == *name);
                unknown.extend(
                    names(arguments, "--").filter(is_unknown).map(|name| format!("{name} in {line}")),
                );
            }
        }
        unknown
    });
    assert_eq!(unknown, NOTHING);
}

#[test]
fn every_variable_is_one_that_the_code_names() {
    let code = String::from_iter(
        sources(&["cli", "engine", "store", "tests"]).filter_map(|path| fs::read_to_string(path).ok()),
    );
    let known = BTreeSet::from_iter(names(&code, "KBH_"));
    let unknown = complaints(|_, page| {
        names(page, "KBH_").filter(|name| !known.contains(name)).map(String::from).collect()
    });
    assert_eq!(unknown, NOTHING);
}

#[test]
fn the_fields_of_an_action_are_those_of_the_manual() {
    let space = Space::new("all: ; echo a > a");
    let actions = space.build(&[]).actions;
    let page = fs::read_to_string(repository("docs/query.md")).unwrap();
    let table = page.split_once("An *action* is:\n\n").unwrap().1.split("\n\n").next().unwrap();
    let described = BTreeSet::from_iter(table.lines().filter_map(|row| row.split('`').nth(1)));
    assert_eq!(described, actions[0].as_object().unwrap().keys().map(String::as_str).collect());
}
