//! Prints results as aligned columns, JSON or YAML.

use std::io::{self, Write};

use serde::{Serialize, Serializer};

use crate::exit::{Failure, Outcome};
use crate::terminal;

#[derive(Clone, Copy, clap::Args)]
pub struct Output {
    /// How to print the result
    #[arg(short = 'o', long = "output", value_name = "FORMAT", value_enum, default_value_t = Format::Text)]
    pub format: Format,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    #[value(alias = "wide")]
    Text,
    Json,
    Yaml,
}

/// Names with their values, in order. It serialises as a map.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Pairs(pub Vec<(String, String)>);

impl Output {
    pub fn print(self, value: &impl Serialize, text: impl FnOnce() -> String) -> Outcome {
        let text = match self.format {
            Format::Text => text(),
            Format::Json => serde_json::to_string_pretty(value).map_err(Failure::environment)? + "\n",
            Format::Yaml => serde_saphyr::to_string(value).map_err(Failure::environment)?,
        };
        write(&text).map(drop)
    }

    /// If there are no rows, it says so on standard error, as kubectl does.
    pub fn print_rows<T: Serialize>(
        self,
        rows: &[T],
        if_empty: &str,
        text: impl FnOnce() -> String,
    ) -> Outcome {
        if rows.is_empty() && self.format == Format::Text {
            eprintln!("{if_empty}");
            return Ok(());
        }
        self.print(&rows, text)
    }
}

/// Writes to standard output, and returns false if the pipe is closed.
///
/// Control characters are replaced, because names come from P4 programs and must not steer the terminal.
pub fn write(text: &str) -> Result<bool, Failure> {
    let text = text.replace(|c: char| c.is_control() && !matches!(c, '\n' | BOLD | PLAIN), "\u{fffd}");
    let (bold, plain) = if terminal::has_colour(&io::stdout()) { ("\x1b[1m", "\x1b[0m") } else { ("", "") };

    match io::stdout().write_all(text.replace(BOLD, bold).replace(PLAIN, plain).as_bytes()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        outcome => outcome.map(|()| true).map_err(Failure::environment),
    }
}

// Markers that stand for the escape sequences until the text has been sanitised.
const BOLD: char = '\u{e}';
const PLAIN: char = '\u{f}';

/// Marks text that [`write()`] makes bold on a terminal.
pub fn bold(text: impl std::fmt::Display) -> String {
    format!("{BOLD}{text}{PLAIN}")
}

/// Aligns rows under their titles, leaving out each column that is empty in every row.
pub fn columns<const N: usize>(titles: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows: Vec<_> = rows.into_iter().collect();
    let width = |at: usize| rows.iter().map(|row| row[at].chars().count()).max().filter(|width| *width > 0);
    let shown: Vec<_> = (0..N).filter_map(|at| Some((at, width(at)?.max(titles[at].len())))).collect();

    let line = |cells: [&str; N]| {
        let padded =
            shown.iter().map(|&(at, width)| pad(if cells[at].is_empty() { "-" } else { cells[at] }, width));
        Vec::from_iter(padded).join("   ").trim_end().to_owned()
    };

    let lines = rows.iter().map(|row| line(row.each_ref().map(String::as_str)));
    [bold(line(titles))].into_iter().chain(lines).map(|line| line + "\n").collect()
}

/// Pads by hand, because `format!` panics at a width of more than 65,535.
fn pad(text: &str, width: usize) -> String {
    text.to_owned() + &" ".repeat(width.saturating_sub(text.chars().count()))
}

/// A cell's text, which is empty for `None`.
pub fn cell(value: Option<impl ToString>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

/// A few nodes by name, and more by their number.
pub fn nodes(names: &[String]) -> String {
    if names.len() > 3 { format!("{} nodes", names.len()) } else { names.join(",") }
}

impl Pairs {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn joined(&self, separator: &str) -> String {
        let pairs = self
            .0
            .iter()
            .map(|(name, value)| if name.is_empty() { value.clone() } else { format!("{name}={value}") });
        Vec::from_iter(pairs).join(separator)
    }
}

impl Serialize for Pairs {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(
            self.0.iter().map(|(name, value)| (if name.is_empty() { "value" } else { name }, value)),
        )
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_column_may_have_any_width() {
        let text = super::columns(["A", "B"], [["x".repeat(70_000), "1".into()], ["y".into(), "2".into()]]);
        assert_eq!(text.lines().last().unwrap().len(), 70_004);
    }
}
