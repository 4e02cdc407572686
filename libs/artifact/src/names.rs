//! Finds a table, action, key or extern by its full name or by an unambiguous dotted suffix.

/// How many names an error lists before it counts the rest.
const LISTED: usize = 24;
/// How much of a user's text an error repeats.
const QUOTED_CHARS: usize = 80;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NameError {
    #[error("unknown {what} {}{}", quote(.name), advice(.what, .closest, .valid))]
    Unknown { what: &'static str, name: String, closest: Option<String>, valid: Vec<String> },
    #[error("{what} {} is ambiguous; write one of: {}", quote(.name), list(.candidates))]
    Ambiguous { what: &'static str, name: String, candidates: Vec<String> },
}

/// The position in `names` of the one that `name` means. `what` is a noun for errors, such as "table".
pub fn find<'a>(
    what: &'static str,
    name: &str,
    names: impl IntoIterator<Item = &'a str, IntoIter: Clone>,
) -> Result<usize, NameError> {
    let name = name.trim();
    let names = names.into_iter();
    if let Some(position) = names.clone().position(|full| full == name) {
        return Ok(position);
    }

    let mut fitting = names.clone().enumerate().filter(|(_, full)| has_suffix(full, name));
    match (fitting.next(), fitting.next()) {
        (Some((position, _)), None) => Ok(position),
        (Some(_), Some(_)) => Err(NameError::Ambiguous {
            what,
            name: name.into(),
            candidates: names.filter(|full| has_suffix(full, name)).map(String::from).collect(),
        }),
        (None, _) => Err(NameError::unknown(what, name, names)),
    }
}

impl NameError {
    /// The error for a `name` that is not among `valid`.
    pub fn unknown<'a>(what: &'static str, name: &str, valid: impl IntoIterator<Item = &'a str>) -> Self {
        let valid: Vec<String> = valid.into_iter().map(String::from).collect();
        let closest = closest(name, valid.iter().map(String::as_str)).map(String::from);
        Self::Unknown { what, name: name.into(), closest, valid }
    }
}

/// The name that `name` is most likely a misspelling of, in full or in a suffix.
pub fn closest<'a>(name: &str, names: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    if name.len() > 256 {
        return None;
    }

    let length = name.chars().count();
    let name = name.to_lowercase();
    let distance =
        |full: &str| suffixes(full).map(|end| strsim::osa_distance(&name, &end.to_lowercase())).min();

    names
        .into_iter()
        .filter_map(|full| Some((distance(full)?, full)))
        .filter(|(distance, _)| *distance <= length.div_ceil(3) && *distance < length)
        .min_by_key(|(distance, _)| *distance)
        .map(|(_, full)| full)
}

/// The shortest suffix of `full` that [`find`] takes for it among `names`.
pub fn shortest<'a, 'b>(full: &'a str, names: impl IntoIterator<Item = &'b str, IntoIter: Clone>) -> &'a str {
    let others = names.into_iter().filter(|other| *other != full);
    suffixes(full)
        .filter(|end| !others.clone().any(|other| other == *end || has_suffix(other, end)))
        .last()
        .unwrap_or(full)
}

/// A user's text in backquotes, cut to a length that suits a message, and with what is invisible spelt out.
pub fn quote(text: &str) -> String {
    let spell = |c: char| match c {
        '"' | '\'' | '\\' => c.to_string(),
        _ => c.escape_debug().to_string(),
    };

    let shown: String = text.chars().take(QUOTED_CHARS).map(spell).collect();
    format!("`{shown}{}`", if text.chars().nth(QUOTED_CHARS).is_some() { "…" } else { "" })
}

fn has_suffix(full: &str, suffix: &str) -> bool {
    full.strip_suffix(suffix).is_some_and(|start| start.ends_with('.'))
}

/// Longest first.
fn suffixes(full: &str) -> impl Iterator<Item = &str> {
    std::iter::once(full).chain(full.match_indices('.').map(|(dot, _)| &full[dot + 1..]))
}

fn advice(what: &str, closest: &Option<String>, valid: &[String]) -> String {
    match closest {
        _ if valid.is_empty() => format!("; there is no {what} here"),
        Some(closest) => format!("; did you mean `{closest}`? Valid: {}", list(valid)),
        None => format!("; valid: {}", list(valid)),
    }
}

fn list(names: &[String]) -> String {
    match names.split_at_checked(LISTED) {
        Some((first, rest)) if !rest.is_empty() => format!("{} and {} more", first.join(", "), rest.len()),
        _ => names.join(", "),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEYS: [&str; 4] = ["hdr.ipv4.dst", "hdr.ethernet.dst", "ipv4.dst", "meta.dport"];

    #[test]
    fn a_full_name_beats_a_suffix_and_a_suffix_is_whole_words() {
        assert_eq!(find("key", "ipv4.dst", KEYS), Ok(2));
        assert_eq!(find("key", "ethernet.dst", KEYS), Ok(1));
        assert_eq!(find("key", "dport", KEYS), Ok(3));
        assert!(find("key", "port", KEYS).is_err());
        assert!(find("key", "", KEYS).is_err());
    }

    #[test]
    fn errors_say_what_is_valid() {
        let message = |name| find("key", name, KEYS).unwrap_err().to_string();
        assert_eq!(
            message("dst"),
            "key `dst` is ambiguous; write one of: hdr.ipv4.dst, hdr.ethernet.dst, ipv4.dst"
        );
        assert!(message("dprot").starts_with("unknown key `dprot`; did you mean `meta.dport`? Valid: hdr."));
        assert!(message("ｖｌ\u{a0}ａｎ").starts_with(r"unknown key `ｖｌ\u{a0}ａｎ`; valid: "));
        assert!(message("vlan").starts_with("unknown key `vlan`; valid: hdr.ipv4.dst, "));
        assert_eq!(find("key", "a", []).unwrap_err().to_string(), "unknown key `a`; there is no key here");
    }

    #[test]
    fn the_shortest_suffix_finds_its_name() {
        assert_eq!(
            KEYS.map(|full| shortest(full, KEYS)),
            ["hdr.ipv4.dst", "ethernet.dst", "ipv4.dst", "dport"]
        );
    }
}
