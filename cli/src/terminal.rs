//! Colour, which is used only on a terminal.

use std::io::{IsTerminal, Write};

/// Whether what is written to `stream` may be coloured. Follows <https://no-color.org>.
pub fn has_colour(stream: &impl IsTerminal) -> bool {
    stream.is_terminal()
        && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
        && std::env::var_os("TERM").is_none_or(|term| term != "dumb")
}

/// Writes `label: message` to standard error.
pub fn report(label: &str, message: &str) {
    let mut stderr = std::io::stderr();
    let colour = if label == "warning" { "\x1b[1;33m" } else { "\x1b[1;31m" };
    let (on, off) = if has_colour(&stderr) { (colour, "\x1b[0m") } else { ("", "") };

    // There is nowhere left to report a closed standard error.
    let _ = writeln!(stderr, "{on}{label}{off}: {message}");
}
