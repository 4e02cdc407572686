//! The words of one command.

use std::collections::VecDeque;
use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;

use p4k_artifact::interface::{Field, Table};
use p4k_artifact::names::{NameError, quote};
use p4k_artifact::state::ActionCall;
use p4k_artifact::{ActionId, Value};

use crate::bmv2::config::Lined;
use crate::bmv2::values;
use crate::{Finding, Place};

pub const ARROW: &str = "=>";

pub struct Words<'a> {
    pub command: &'a str,
    /// Those that have not been taken.
    pub rest: VecDeque<&'a str>,
    path: &'a Arc<Path>,
    line: u32,
}

impl<'a> Words<'a> {
    /// `None` for a line that is blank or a comment.
    pub fn split(path: &'a Arc<Path>, line: u32, text: &'a str) -> Option<Self> {
        // Concatenated files may each start with a byte-order mark.
        let text = text.trim_start_matches('\u{feff}');
        let text = ["#", "//"].iter().fold(text, |text, comment| text.split(comment).next().unwrap_or(text));

        let mut rest = VecDeque::new();
        for (index, part) in text.split(ARROW).enumerate() {
            rest.extend((index > 0).then_some(ARROW));
            rest.extend(part.split_whitespace());
        }
        Some(Self { command: rest.pop_front()?, rest, path, line })
    }

    pub fn says(&self, message: impl Display) -> Finding {
        Place { path: self.path.clone(), position: Some((self.line as usize, 1)) }.says(message)
    }

    pub fn lined<T>(&self, item: T) -> Lined<T> {
        Lined { line: self.line, item }
    }

    pub fn take(&mut self, what: &str) -> Result<&'a str, Finding> {
        self.rest.pop_front().ok_or_else(|| self.says(format_args!("`{}` needs {what}", self.command)))
    }

    /// Takes a name, and looks it up with `find`.
    pub fn named<T>(
        &mut self,
        what: &str,
        find: impl FnOnce(&str) -> Result<T, NameError>,
    ) -> Result<T, Finding> {
        find(self.take(what)?).map_err(|error| self.says(error))
    }

    pub fn number(&mut self, what: &str) -> Result<u32, Finding> {
        let word = self.take(what)?;
        self.parse_number(what, word)
    }

    pub fn parse_number(&self, what: &str, word: &str) -> Result<u32, Finding> {
        let number = match word.strip_prefix("0x") {
            Some(digits) => u32::from_str_radix(digits, 16),
            None => word.parse(),
        };
        number.map_err(|_| self.says(format_args!("{} is not {what}", quote(word))))
    }

    pub fn value(&mut self, field: &Field) -> Result<Value, Finding> {
        values::value(field, self.take("a value")?).map_err(|error| match &*field.name {
            "" => self.says(error),
            name => self.says(format_args!("{name}: {error}")),
        })
    }

    /// Takes all the remaining words as the parameters of one of the table's actions.
    pub fn call(&mut self, table: &Table, id: ActionId) -> Result<ActionCall, Finding> {
        self.rest.pop_front_if(|word| *word == ARROW);

        let action = &table.actions[id.index()];
        if self.rest.len() != action.params.len() {
            let wanted = values::counted("parameter", action.params.iter());
            return Err(self.says(format_args!("{} takes {wanted}, not {}", action.name, self.rest.len())));
        }

        let params = action.params.iter().map(|param| self.value(param)).collect::<Result<_, _>>()?;
        Ok(ActionCall { action: id, params })
    }

    /// The error for a handle that names nothing.
    pub fn unknown(&self, what: &str, handle: u32) -> Finding {
        self.says(format_args!("no {what} that this file has made has the number {handle}"))
    }

    pub fn finish(&self) -> Result<(), Finding> {
        match self.rest.front() {
            Some(extra) => Err(self.says(format_args!("`{}` ends before {}", self.command, quote(extra)))),
            None => Ok(()),
        }
    }
}
