//! The misses that have been looked into. They still count as misses.

use crate::case::Case;

const LIST: &str = include_str!("../known-misses.txt");

/// The paragraph of the list that names this case.
pub fn reason(case: &Case) -> Option<String> {
    let folder = case.path.parent()?.file_name()?.to_string_lossy();
    reason_in(LIST, &format!("{folder}/{}", case.name()))
}

fn reason_in(list: &str, program: &str) -> Option<String> {
    let is_name = |line: &&str| line.starts_with(' ');
    let paragraph =
        list.split("\n\n").find(|lines| lines.lines().filter(is_name).any(|line| line.trim() == program))?;
    Some(paragraph.lines().filter(|line| !is_name(line)).collect::<Vec<_>>().join(" "))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reason_covers_the_names_under_it() {
        let list = "One\nreason.\n  a/x\n  a/y\n\nAnother.\n  a/xy\n";
        assert_eq!(reason_in(list, "a/y").unwrap(), "One reason.");
        assert_eq!(reason_in(list, "a/xy").unwrap(), "Another.");
        assert_eq!(reason_in(list, "b/x"), None);
    }
}
