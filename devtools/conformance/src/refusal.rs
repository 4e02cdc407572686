//! Decides whether an invalid program is refused for its fault, and not for something else.
//!
//! p4c keeps its own messages for each program. A refusal is right if one of our errors has a place on a line
//! that those messages name, or, where they name none, if it is an error of the language.

use std::collections::BTreeSet;
use std::path::Path;

use p4k_compiler::Folders;
use p4k_compiler::frontend::{self, Diagnostic, Diagnostics, Severity};

pub fn judge(path: &Path) -> Result<(), String> {
    let Err(errors) = frontend::check(&Folders::default(), &path.to_string_lossy(), &[]) else {
        return Err("accepted".into());
    };

    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let messages = path.with_file_name(format!("../p4_16_errors_outputs/{name}-stderr"));
    let lines = named_lines(&frontend::decode(&std::fs::read(messages).unwrap_or_default()), &name);

    let is_right = |error: &Diagnostic| {
        let mut places = error.location.iter().chain(error.notes.iter().map(|(_, place)| place));
        match lines.is_empty() {
            true => error.severity == Severity::Error && !error.message.contains("include"),
            false => places.any(|place| place.file.ends_with(&*name) && lines.contains(&place.line)),
        }
    };
    if errors.errors().any(is_right) {
        return Ok(());
    }

    Err(format!("refused away from p4c's lines {lines:?}: {}", first_error(&errors)))
}

/// The first error, placed by its file's name alone, since the folder is the same for the whole set.
pub fn first_error(diagnostics: &Diagnostics) -> String {
    let Some(mut error) = diagnostics.errors().next().cloned() else {
        return String::new();
    };

    if let Some(location) = &mut error.location {
        location.file = location.file.rsplit('/').next().unwrap_or_default().to_owned();
    }
    error.to_string()
}

/// The lines of `file` that p4c's errors point at, as in `file(12)`.
fn named_lines(messages: &str, file: &str) -> BTreeSet<usize> {
    let mut in_warning = false;
    let mut lines = BTreeSet::new();
    for message in messages.lines() {
        if message.contains("warning:") || message.contains("error") {
            in_warning = message.contains("warning:");
        }

        let number = message.strip_prefix(file).and_then(|rest| rest.strip_prefix('(')?.split_once(')'));
        lines.extend(number.filter(|_| !in_warning).and_then(|(number, _)| number.parse::<usize>().ok()));
    }
    lines
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_lines_of_errors_count() {
        let messages = "a.p4(3): warning: unused\na.p4(4)\na.p4(9): error: no\n  x\na.p4(2)\ncore.p4(7)\n";
        assert_eq!(named_lines(messages, "a.p4"), [2, 9].into());
    }
}
