//! Follows the tutorial as a reader would: saves its files, runs its commands in one shell, and compares what they
//! print with what the page shows.

use std::fs;

use p4k_tests::{Cluster, kubectl, read, run};

/// The script prints this before each `console` block, so that each block's output can be compared by itself.
const SEPARATOR: &str = "--- next block ---";

#[test]
#[ignore = "needs a cluster"]
fn the_tutorial_works_as_written() {
    let cluster = Cluster::shared();
    let namespace = cluster.namespace("tutorial");
    let folder = tempfile::tempdir().unwrap();
    let tutorial = Tutorial::parse(&read("docs/start/tutorial.md"));

    // The page names no namespace, and both kubectl and p4k default to the context's.
    let mut config = kubectl("config view --raw --flatten --minify --output=json").json();
    config["contexts"][0]["context"]["namespace"] = namespace.name.as_str().into();
    let kubeconfig = folder.path().join("kubeconfig");
    fs::write(&kubeconfig, config.to_string()).unwrap();

    let setup = format!("cd '{}'\nexport KUBECONFIG='{}'\n", folder.path().display(), kubeconfig.display());
    let output = run("bash -euc").arg(setup + &tutorial.script).ok();

    let printed: Vec<_> = output.split(SEPARATOR).skip(1).map(str::trim).collect();
    assert_eq!(printed.len(), tutorial.outputs.len());
    for (printed, shown) in printed.iter().zip(&tutorial.outputs) {
        assert!(
            matches(shown, printed),
            "the tutorial shows:\n{shown}\n\nbut the commands print:\n{printed}"
        );
    }
    assert!(output.contains("verdict: dropped"), "the tutorial's trace did not run");
}

#[derive(Default)]
struct Tutorial {
    /// A shell script that saves the files and runs the commands, in the page's order.
    script: String,
    /// The output that each `console` block shows.
    outputs: Vec<String>,
}

impl Tutorial {
    /// Every code block is either a `console` session, or a file that the text before it names.
    fn parse(page: &str) -> Self {
        let mut tutorial = Self::default();
        let pieces: Vec<_> = page.split("```").collect();

        for pair in pieces.chunks_exact(2) {
            let (language, body) = pair[1].split_once('\n').unwrap();
            if language == "console" {
                tutorial.add_session(body);
            } else {
                tutorial.add_file(pair[0], body);
            }
        }
        tutorial
    }

    fn add_session(&mut self, session: &str) {
        self.script += &format!("echo '{SEPARATOR}'\n");

        let mut shown = Vec::new();
        for line in session.lines() {
            match line.strip_prefix("$ ") {
                Some(command) => self.script += &format!("{command}\n"),
                None => shown.push(line),
            }
        }
        self.outputs.push(shown.join("\n"));
    }

    fn add_file(&mut self, text_before: &str, contents: &str) {
        let (_, rest) = text_before.rsplit_once("Save this as `").expect("the name of the block's file");
        let (name, _) = rest.split_once('`').unwrap();

        self.script += &format!("cat >{name} <<'END_OF_FILE'\n{contents}END_OF_FILE\n");
    }
}

/// Whether `text` is `pattern`, in which `…` stands for any text.
fn matches(pattern: &str, text: &str) -> bool {
    let Some((start, later_pattern)) = pattern.split_once('…') else { return pattern == text };
    let Some(rest) = text.strip_prefix(start) else { return false };

    (0..=rest.len()).filter_map(|skipped| rest.get(skipped..)).any(|later| matches(later_pattern, later))
}

#[test]
fn an_ellipsis_stands_for_any_text_and_the_rest_must_be_equal() {
    assert!(matches("…\nhit\n…\nverdict", "parser\nhit\ndrop\nverdict"));
    assert!(matches("deleted…", "deleted"));

    assert!(!matches("…\nhit\n…\nverdict", "parser\nmiss\ndrop\nverdict"));
    assert!(!matches("blocked", "hello\nblocked"));
    assert!(!matches("…verdict", "verdict\nnote"));
}
