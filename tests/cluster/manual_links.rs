//! Every relative link in the repository's Markdown leads to a file, and every `#anchor` to a heading.
//! These tests need no cluster.

use std::fs;
use std::path::Path;

use p4k_tests::{read, repository, run};

/// Its links are relative to `docs/reference/resources.md`, which includes it and is checked in its place.
const INCLUDED_ELSEWHERE: &str = "crds/tests/it/resources.md";

#[test]
fn every_link_in_the_manual_resolves() {
    let pages = run("git ls-files *.md").ok();
    let mut checked = 0;
    let mut broken = Vec::new();

    for page in pages.lines().filter(|page| *page != INCLUDED_ELSEWHERE) {
        for link in relative_links(&read(page)) {
            checked += 1;
            if !resolves(&repository(page), &link) {
                broken.push(format!("{page}: {link}"));
            }
        }
    }

    assert!(checked > 0);
    assert!(broken.is_empty(), "these links are broken:\n{}", broken.join("\n"));
}

#[test]
fn a_missing_file_or_heading_is_noticed() {
    let readme = repository("README.md");

    assert!(resolves(&readme, "#limits"));
    assert!(resolves(&readme, "docs/reference/p4-support.md#p4ks-additions"));
    assert!(!resolves(&readme, "#no-such-heading"));
    assert!(!resolves(&readme, "docs/no-such-page.md"));
}

#[test]
fn code_and_other_sites_are_not_checked() {
    let text = "[`a`](a.md#b), `x[0](y)` and [c](https://example.org)\n```\n[d](d.md)\n```\n![e](e.svg)\n";

    assert_eq!(relative_links(text), ["a.md#b", "e.svg"]);
}

fn resolves(page: &Path, link: &str) -> bool {
    let (path, anchor) = link.split_once('#').unwrap_or((link, ""));
    let target = if path.is_empty() { page.to_owned() } else { page.with_file_name(path) };

    if anchor.is_empty() {
        return target.exists();
    }
    fs::read_to_string(target).is_ok_and(|text| anchors(&text).iter().any(|known| known == anchor))
}

/// The text outside fenced code blocks.
fn prose(text: &str) -> String {
    text.split("```").step_by(2).collect()
}

fn relative_links(text: &str) -> Vec<String> {
    let without_code_spans: String = prose(text).split('`').step_by(2).collect();
    let links = without_code_spans.split("](").skip(1).filter_map(|rest| Some(rest.split_once(')')?.0));

    links.filter(|link| !link.contains("://")).map(str::to_owned).collect()
}

/// GitHub makes a heading's anchor by putting it in lower case, dropping punctuation and turning spaces into hyphens.
fn anchors(text: &str) -> Vec<String> {
    let anchor = |heading: &str| {
        let title = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        title.chars().filter(|letter| letter.is_alphanumeric() || matches!(letter, '-' | '_')).collect()
    };

    prose(text).lines().filter(|line| line.starts_with('#')).map(anchor).collect()
}
