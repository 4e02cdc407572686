//! Reads STF, one command to a line.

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
use words::Words;

/// The error is a message about the present line.
type Parsed<T> = Result<T, String>;
type Command = fn(&mut Reader<'_>, &mut Words) -> Parsed<()>;

const COMMANDS: &[(&str, Command)] = &[
    ("packet", traffic::packet),
    ("expect", traffic::expect),
    ("no_packet", traffic::no_packet),
    ("ports", traffic::ports),
    ("mtu", traffic::mtu),
    ("check_drops", traffic::check_drops),
    ("sleep", traffic::sleep),
    // Each frame has gone all its way before the next line runs.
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

struct Reader<'a> {
    interface: &'a Interface,
    script: Script,
    /// There is a `ports` line, so the pipeline has only the ports that the file names.
    lists_ports: bool,
    line: usize,
    last_packet_line: Option<usize>,
    /// Sinks with a bare `expect`, where anything may come.
    unchecked: BTreeSet<Sink>,
    /// All that has been set, but for what `entries` and `replication` hold.
    state: PipelineState,
    entries: tables::Entries,
    replication: replication::Replication,
    /// The last line that set something since the engine was last configured.
    unsent_change: Option<usize>,
}

impl Script {
    /// Reads a test of `program`, or says what is wrong with each line.
    pub fn parse(text: &str, program: &Program) -> Result<Self, Vec<Problem>> {
        let mut reader = Reader {
            interface: &program.interface,
            lists_ports: false,
            script: Self::default(),
            line: 0,
            last_packet_line: None,
            unchecked: BTreeSet::new(),
            state: PipelineState::default(),
            entries: Default::default(),
            replication: Default::default(),
            unsent_change: None,
        };
        let problems: Vec<Problem> = (1..)
            .zip(text.lines())
            .filter_map(|(line, text)| reader.read(line, text).err().map(|message| Problem { line, message }))
            .collect();
        if problems.is_empty() { Ok(reader.finish(program)) } else { Err(problems) }
    }
}

impl Reader<'_> {
    fn read(&mut self, line: usize, text: &str) -> Parsed<()> {
        self.line = line;
        let mut words = Words::split(text.split('#').next().unwrap_or(text))?;
        let Ok(name) = words.take("a command") else {
            return Ok(());
        };
        let (_, command) =
            (COMMANDS.iter().find(|(known, _)| name.eq_ignore_ascii_case(known))).ok_or_else(|| {
                NameError::unknown("command", &name, COMMANDS.iter().map(|(name, _)| *name)).to_string()
            })?;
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
        self.unsent_change = Some(self.line);
    }

    /// Hands the engine all the changes since the last step at once.
    fn configure(&mut self) {
        if let Some(line) = self.unsent_change.take() {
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
) -> Parsed<(u32, &'a T)> {
    let position = names::find(what, name, items.iter().map(name_of)).map_err(|error| error.to_string())?;
    Ok((position as u32, &items[position]))
}
