//! Reads STF, one command to a line.
//!
//! Commands that set state are not steps of their own. They are gathered, and the whole state is handed to the
//! engine before the next step that could observe it.
//!
//! ```text
//! 1  add acl dst:1 deny()
//! 2  add acl dst:2 deny()     step at line 2: Configure(both entries)
//! 3  packet 1 aabb            step at line 3: Send(port 1, aabb)
//! 4  expect 2 aa**            expectation at line 4: Frame(port 2, aa**)
//! ```

mod error;
mod externs;
mod replication;
mod tables;
mod traffic;
mod words;

use std::collections::BTreeSet;

use p4k_artifact::Interface;
use p4k_artifact::names::{self, NameError};
use p4k_artifact::state::PipelineState;
use p4k_ir::Program;

use crate::engine::add_reached_ports;
use crate::script::{Expectation, Step};
use crate::{Problem, Script, Sink};
use error::ParseResult;
use words::Words;

type Command = fn(&mut Parser<'_>, &mut Words) -> ParseResult<()>;

const COMMANDS: &[(&str, Command)] = &[
    ("packet", traffic::packet),
    ("expect", traffic::expect),
    ("no_packet", traffic::no_packet),
    ("ports", traffic::ports),
    ("mtu", traffic::mtu),
    ("check_drops", traffic::check_drops),
    ("sleep", traffic::sleep),
    // Each frame is processed completely before the next line runs, so there is nothing to wait for.
    ("wait", |_, _| Ok(())),
    ("add", tables::add),
    ("remove", tables::remove),
    ("setdefault", tables::set_default),
    ("member", tables::member),
    ("group", tables::group),
    ("check_counter", externs::check_counter),
    ("counter_read", externs::counter_read),
    ("check_register", externs::check_register),
    ("register_read", externs::register_read),
    ("register_write", externs::register_write),
    ("register_reset", externs::register_reset),
    ("meter_set_rates", externs::meter_set_rates),
    ("meter_array_set_rates", externs::meter_array_set_rates),
    ("meter_get_rates", externs::meter_get_rates),
    ("expect_digest", externs::expect_digest),
    ("mc_mgrp_create", replication::create_group),
    ("mc_mgrp_destroy", replication::destroy_group),
    ("mc_node_create", replication::create_node),
    ("mc_node_update", replication::update_node),
    ("mc_node_associate", replication::associate_node),
    ("mirroring_add", replication::mirror_to_port),
    ("mirroring_add_mc", replication::mirror_to_group),
    ("mirroring_delete", replication::delete_mirror),
    ("mirroring_get", replication::get_mirror),
];

struct Parser<'a> {
    interface: &'a Interface,
    script: Script,
    /// There is a `ports` line, so the pipeline has only the ports that the file names.
    lists_ports: bool,
    line: usize,
    last_packet_line: Option<usize>,
    /// Sinks with a bare `expect`, where anything may come.
    unchecked: BTreeSet<Sink>,
    /// The state that has been set so far, except what `entries` and `replication` hold.
    state: PipelineState,
    entries: tables::Entries,
    replication: replication::Replication,
    /// The last line that set something since the engine was last configured.
    pending_change: Option<usize>,
}

impl Script {
    /// Reads a test of `program`, or says what is wrong with each line.
    pub fn parse(text: &str, program: &Program) -> Result<Self, Vec<Problem>> {
        let mut parser = Parser {
            interface: &program.interface,
            lists_ports: false,
            script: Self::default(),
            line: 0,
            last_packet_line: None,
            unchecked: BTreeSet::new(),
            state: PipelineState::default(),
            entries: Default::default(),
            replication: Default::default(),
            pending_change: None,
        };

        let mut problems = Vec::new();
        for (line, text) in (1..).zip(text.lines()) {
            if let Err(error) = parser.read(line, text) {
                problems.push(Problem { line, message: error.to_string() });
            }
        }

        if problems.is_empty() { Ok(parser.finish(program)) } else { Err(problems) }
    }
}

impl Parser<'_> {
    fn read(&mut self, line: usize, text: &str) -> ParseResult<()> {
        self.line = line;
        let mut words = Words::split(text.split('#').next().unwrap_or(text))?;
        let Ok(name) = words.take("a command") else {
            return Ok(());
        };

        let Some((_, command)) = COMMANDS.iter().find(|(known, _)| name.eq_ignore_ascii_case(known)) else {
            return Err(NameError::unknown("command", &name, COMMANDS.iter().map(|(name, _)| *name)).into());
        };
        command(self, &mut words)?;
        words.finish()
    }

    fn finish(mut self, program: &Program) -> Script {
        self.configure();
        self.script.watched.retain(|sink| !self.unchecked.contains(sink));
        if !self.lists_ports {
            add_reached_ports(&mut self.script, program);
        }
        self.script
    }

    fn note_change(&mut self) {
        self.pending_change = Some(self.line);
    }

    /// Adds one step that gives the engine all the changes since the last step.
    fn configure(&mut self) {
        if let Some(line) = self.pending_change.take() {
            let mut state = self.state.clone();
            self.entries.add_to(&mut state);
            self.replication.add_to(&mut state);
            self.script.steps.push((line, Step::Configure(state)));
        }
    }

    fn step(&mut self, step: Step) {
        self.configure();
        self.script.steps.push((self.line, step));
    }

    fn expect(&mut self, expectation: Expectation) {
        self.script.expectations.push((self.line, expectation));
    }
}

/// The position and the item that `name` means, in full or as a suffix.
fn find<'a, T>(
    what: &'static str,
    name: &str,
    items: &'a [T],
    name_of: fn(&T) -> &str,
) -> ParseResult<(u32, &'a T)> {
    let position = names::find(what, name, items.iter().map(name_of))?;
    Ok((position as u32, &items[position]))
}
