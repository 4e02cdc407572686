//! The text of every file that was read, and positions in it.

use std::rc::Rc;

use crate::diagnostics::Location;

/// How much of a long line a message shows on each side of its mark, in bytes.
const CONTEXT: usize = 160;

/// A range of bytes in one of the [`Sources`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Span {
    pub file: u32,
    pub start: u32,
    pub end: u32,
}

impl Span {
    /// From here to the end of `last`, unless a macro or an include has put that elsewhere.
    pub fn to(self, last: Self) -> Self {
        if last.file == self.file && last.end > self.end { Self { end: last.end, ..self } } else { self }
    }
}

#[derive(Default)]
pub struct Sources(Vec<SourceFile>);

struct SourceFile {
    name: String,
    text: Rc<str>,
}

impl Sources {
    pub fn add(&mut self, name: &str, text: Rc<str>) -> u32 {
        self.0.push(SourceFile { name: name.to_owned(), text });
        self.0.len() as u32 - 1
    }

    pub fn name(&self, span: Span) -> &str {
        &self.0[span.file as usize].name
    }

    /// Whether it is in one of p4k's own headers.
    pub fn is_built_in(&self, span: Span) -> bool {
        self.name(span).starts_with('<')
    }

    pub fn locate(&self, span: Span) -> Option<Location> {
        let SourceFile { name, text } = self.0.get(span.file as usize)?;

        let start = text.floor_char_boundary(span.start as usize);
        let line_start = text[..start].rfind('\n').map_or(0, |newline| newline + 1);
        let line_end = text[start..].find('\n').map_or(text.len(), |length| start + length);
        let end = text.floor_char_boundary((span.end as usize).clamp(start, line_end).min(start + CONTEXT));

        let shown_start = if start - line_start > 8 * CONTEXT {
            text.floor_char_boundary(start - CONTEXT)
        } else {
            line_start
        };
        let shown_end = text.floor_char_boundary(line_end.min(end + CONTEXT));

        Some(Location {
            file: name.clone(),
            line: text[..start].bytes().filter(|&byte| byte == b'\n').count() + 1,
            column: text[line_start..start].chars().count() + 1,
            source_line: text[shown_start..shown_end].to_owned(),
            marked: start - shown_start..end - shown_start,
        })
    }
}
