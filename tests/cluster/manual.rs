//! The manual's commands run, and its manifests are valid.

use std::fs;

use p4k_tests::{Cluster, assert_mentions, read, repository, run};

pub fn blocks<'a>(text: &'a str, language: &'a str) -> impl Iterator<Item = &'a str> {
    text.split("```")
        .skip(1)
        .step_by(2)
        .filter_map(move |block| block.strip_prefix(language)?.strip_prefix('\n'))
}

/// Runs the first shell block under a heading, in a namespace of its own.
fn follow(page: &str, heading: &str) -> String {
    let cluster = Cluster::shared();
    let namespace = cluster.namespace(page.rsplit('/').next().unwrap());
    let text = read(&format!("docs/{page}.md"));
    let commands =
        blocks(text.split_once(heading).expect("the heading").1, "sh").next().expect("a shell block");
    let in_namespace = format!("kubectl() {{ command kubectl --namespace {} \"$@\"; }}", namespace.name);
    run("bash -euc").arg(format!("{in_namespace}\n{commands}")).ok()
}

#[test]
#[ignore = "needs a cluster"]
fn getting_started_works_as_written() {
    assert_mentions(&follow("start/getting-started", "## Run a pipeline"), &["hello\nrefused\n"]);
}

#[test]
#[ignore = "needs a cluster"]
fn gitops_works_as_written() {
    assert_mentions(&follow("guides/gitops", "## Keep the program in files"), &["blocklist condition met"]);
}

#[test]
#[ignore = "needs a cluster"]
fn every_manifest_in_the_manual_and_the_examples_is_accepted() {
    let _cluster = Cluster::shared();
    let entries = |folder| fs::read_dir(repository(folder)).unwrap().map(|entry| entry.unwrap().path());
    let accept = "kubectl apply --server-side --dry-run=server";
    let pages = ["docs/start", "docs/guides", "docs/reference", "docs/internals"]
        .into_iter()
        .flat_map(entries)
        .chain([repository("README.md")])
        .filter_map(|page| fs::read_to_string(page).ok());
    for page in pages {
        for manifest in blocks(&page, "yaml").filter(|block| block.contains("apiVersion: p4k.dev")) {
            run(accept).arg("--filename=-").input(manifest).ok();
        }
    }
    let examples: Vec<_> =
        entries("examples").filter(|folder| folder.join("kustomization.yaml").exists()).collect();
    assert!(!examples.is_empty());
    for example in examples {
        run(accept).arg("--kustomize").arg(example).ok();
    }
}
