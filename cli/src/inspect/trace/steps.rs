//! Runs the model over one node's live state, and puts what it does into words.

use std::collections::BTreeMap;

use p4k_artifact::interface::{Field, FieldKind};
use p4k_artifact::ports::{CPU, FROM_HOST, RECIRCULATE};
use p4k_artifact::state::{Batch, Entry, PipelineState, TableState};
use p4k_artifact::{Interface, PortId, TableId, Value};
use p4k_inspect::{Snapshot, TableContents, owners};
use p4k_ir::{Path, Program, VarId};
use p4k_model::{Destination, DropCause, Event, Lookup, Model, Observer, Origin, Output, StageKind};

use super::report::{LookupText, Step, StepKind, VerdictText};
use crate::inspect::entries::{CallText, EntryText, fields};

/// The fields through which the architectures' programs drop a frame or choose its port.
const VERDICT_FIELDS: [&str; 5] = ["drop", "egress_port", "egress_spec", "is_sent", "port"];
/// A loop of copies could otherwise fill the memory.
const MAX_STEPS: usize = 100_000;

/// Turns the model's events into steps.
struct StepRecorder<'a> {
    program: &'a Program,
    snapshot: &'a Snapshot,
    /// Who has set each default action that is not the program's.
    default_owners: BTreeMap<TableId, &'a str>,
    steps: Vec<Step>,
    stages: Vec<StageProgress>,
    /// The stage that ended last. A unicast frame's egress stage inherits its lookups from it.
    last_stage: StageProgress,
}

#[derive(Clone, Default)]
struct StageProgress {
    is_copy: bool,
    /// Until its parser starts, only the architecture sets fields.
    has_started: bool,
    /// The lookups whose actions are running.
    running: Vec<LookupText>,
    last_lookup: Option<LookupText>,
    /// The lookup whose action last changed one of [`VERDICT_FIELDS`].
    deciding_lookup: Option<LookupText>,
}

pub fn run_model(
    program: &Program,
    snapshot: &Snapshot,
    port: u32,
    frame: &[u8],
) -> (Vec<Step>, Vec<Output>) {
    let ports = snapshot.status.ports.iter().filter(|port| port.mode.is_up()).map(|port| PortId(port.id));
    let mut model = Model::new(program, ports);
    for port in &snapshot.status.ports {
        if let Some(mtu) = port.mtu {
            model.set_mtu(PortId(port.id), mtu);
        }
    }

    model.apply(&PipelineState {
        tables: snapshot
            .tables
            .iter()
            .map(|(id, contents)| (*id, table_state(&program.interface, *id, contents)))
            .collect(),
        profiles: snapshot.profiles.clone(),
        clone_sessions: snapshot.clone_sessions.clone(),
        multicast_groups: snapshot.multicast_groups.clone(),
        ..PipelineState::default()
    });
    for (id, cells) in &snapshot.registers {
        for (index, fields) in cells {
            model.write_register(*id, *index, fields.clone());
        }
    }

    let default_owners = snapshot.tables.iter().map(|(id, table)| (*id, table.default_owner.as_str()));
    record(program, snapshot, default_owners.collect(), model, port, frame)
}

/// Runs a frame through a model that has its state already. `snapshot` names the ports.
pub fn record(
    program: &Program,
    snapshot: &Snapshot,
    default_owners: BTreeMap<TableId, &str>,
    mut model: Model<'_>,
    port: u32,
    frame: &[u8],
) -> (Vec<Step>, Vec<Output>) {
    let mut recorder = StepRecorder {
        program,
        snapshot,
        default_owners,
        steps: Vec::new(),
        stages: Vec::new(),
        last_stage: StageProgress::default(),
    };
    let outcome = model.trace(PortId(port), frame, &mut recorder);
    (recorder.steps, outcome.outputs)
}

pub fn verdicts(steps: &[Step]) -> Vec<VerdictText> {
    let verdict = |step: &Step| if let StepKind::Verdict(it) = &step.kind { Some(it.clone()) } else { None };
    steps.iter().filter_map(verdict).collect()
}

/// Meters get no rates, and so are always green, because the tokens in their buckets are not known.
fn table_state(interface: &Interface, id: TableId, contents: &TableContents) -> TableState {
    // The program's own entries are among the contents, unless a controller has deleted them.
    let own = interface.tables.get(id.index()).into_iter().flat_map(|table| &table.entries);
    let batches = contents.entries.chunk_by(|a, b| a.owner == b.owner).map(|run| Batch {
        owner: run[0].owner.as_str().into(),
        entries: run.iter().map(|it| Entry { meter: None, ..it.installed.entry.clone() }).collect(),
    });
    TableState {
        batches: batches.collect(),
        deleted: own.map(|entry| (entry.key.clone(), entry.priority)).collect(),
        default_action: contents.default.action.clone(),
        ..TableState::default()
    }
}

pub fn port_text(snapshot: &Snapshot, id: u32) -> String {
    let known = |id| {
        let port = snapshot.status.ports.iter().find(|port| port.id == id)?;
        Some(match (port.name.as_str(), snapshot.status.node.as_str()) {
            ("", _) => format!("port {id}"),
            // A trace of files is on no node, and its ports lead nowhere.
            (name, "") => format!("port {id} ({name})"),
            (name, _) => format!("port {id} ({name}, {})", port.far_end()),
        })
    };

    match PortId(id) {
        CPU => known(id).unwrap_or("the CPU port".into()),
        RECIRCULATE => "recirculation".into(),
        _ => known(id)
            .or_else(|| known(id ^ FROM_HOST).map(|port| format!("the node, towards {port}")))
            .unwrap_or(format!("port {id}")),
    }
}

impl Observer for StepRecorder<'_> {
    fn observe(&mut self, event: Event<'_>) {
        let depth = self.stages.len();
        if let Some(kind) = self.describe(event).filter(|_| self.steps.len() < MAX_STEPS) {
            self.steps.push(Step { depth, kind });
        }
    }
}

impl StepRecorder<'_> {
    fn describe(&mut self, event: Event<'_>) -> Option<StepKind> {
        let program = self.program;
        let header = |id| program.segment(id).name.clone();

        Some(match event {
            Event::StageBegan { stage, path, egress_port, instance, .. } => {
                self.begin(stage, path, egress_port, instance)
            }
            Event::StageEnded => {
                self.last_stage = self.stages.pop()?;
                return None;
            }
            Event::Entered { state } => {
                self.stages.last_mut()?.has_started = true;
                StepKind::State { name: state.into() }
            }
            Event::Extracted { segment, fields: values, .. } => {
                let short =
                    |it: Field| Field { name: it.name.rsplit('.').next().unwrap_or_default().into(), ..it };
                let declared: Vec<_> =
                    program.segment(segment).fields.iter().map(|var| short(self.field(*var))).collect();
                StepKind::Extract { header: header(segment), fields: fields(&declared, values) }
            }
            Event::TooShort { segment } => StepKind::TooShort { header: segment.map(header) },
            Event::Changed { var, from, to } => return self.change(var, from, to),
            Event::LookedUp(lookup) => StepKind::Lookup(Box::new(self.look_up(lookup)?)),
            Event::ActionEnded => {
                self.stages.last_mut()?.running.pop();
                return None;
            }
            Event::Emitted { segment } => StepKind::Emit { header: header(segment) },
            Event::Digested(message) => {
                let digest = &program.interface.digests[message.id.index()];
                let fields = fields(&digest.fields, &message.fields);
                match &digest.log_format {
                    Some(format) => StepKind::Log { text: p4k_inspect::log_line(format, &fields.0) },
                    None => StepKind::Digest { name: digest.name.clone(), fields },
                }
            }
            Event::Left(output) => StepKind::Verdict(self.departure(output)?),
            Event::Dropped(cause) => StepKind::Verdict(self.drop_verdict(cause)?),
        })
    }

    fn begin(&mut self, kind: StageKind, path: Path, egress_port: PortId, instance: u16) -> StepKind {
        let origin = match path {
            Path::FromPort | Path::Unicast => "",
            Path::Multicast => " of a multicast copy",
            Path::CloneOfIngress | Path::CloneOfEgress => " of a clone",
            Path::Resubmit => ", resubmitted",
            Path::Recirculate => ", recirculated",
        };

        let inherited = if path == Path::Unicast {
            std::mem::take(&mut self.last_stage)
        } else {
            StageProgress::default()
        };
        self.stages.push(StageProgress {
            is_copy: !self.stages.is_empty(),
            has_started: false,
            running: Vec::new(),
            ..inherited
        });

        let instance = if instance > 0 { format!(", instance {instance}") } else { String::new() };
        StepKind::Stage {
            name: match kind {
                StageKind::Ingress => format!("ingress{origin}"),
                StageKind::Egress => {
                    format!("egress{origin} to {}{instance}", port_text(self.snapshot, egress_port.0))
                }
            },
        }
    }

    fn field(&self, var: VarId) -> Field {
        let var = self.program.var(var);
        Field { name: var.name.clone(), width: var.width, kind: FieldKind::Unsigned, type_name: None }
    }

    /// Only the fields of headers and structs are shown, which leaves out the compiler's own variables.
    fn change(&mut self, var: VarId, from: &Value, to: &Value) -> Option<StepKind> {
        let field = self.field(var);
        let stage = self.stages.last_mut().filter(|stage| stage.has_started)?;
        let last_word = field.name.rsplit('.').next()?;

        let is_in_header = || self.program.segments.iter().any(|segment| segment.fields.contains(&var));
        if VERDICT_FIELDS.contains(&last_word) && !is_in_header() {
            stage.deciding_lookup = stage.running.last().cloned();
        }

        let is_shown = field.name.contains('.') && !last_word.starts_with('$')
            || last_word == "$valid$" && !stage.running.is_empty();
        (is_shown || field.name == "parser_error").then(|| StepKind::Set {
            from: field.print(from),
            to: field.print(to),
            field: field.name,
        })
    }

    fn look_up(&mut self, lookup: Lookup<'_>) -> Option<LookupText> {
        let table = &self.program.interface.tables[lookup.table.index()];
        let owner = match lookup.hit {
            Some((_, Origin::ControlPlane(owner))) => owner,
            Some((_, Origin::ProgramText)) => owners::PROGRAM,
            Some((_, Origin::DataPlane)) => owners::DATA_PLANE,
            None => self.default_owners.get(&lookup.table).copied().unwrap_or(owners::PROGRAM),
        };

        let text = LookupText {
            table: table.name.clone(),
            key: fields(table.keys.iter().map(|key| &key.field), lookup.key),
            hit: lookup.hit.map(|(entry, _)| EntryText::of(table, entry)),
            runs: lookup.action.map(|call| CallText::of(table, call)).unwrap_or_default(),
            owner: owner.into(),
        };

        let stage = self.stages.last_mut()?;
        if lookup.action.is_some() {
            stage.running.push(text.clone());
            stage.last_lookup = Some(text.clone());
        }
        Some(text)
    }

    fn departure(&self, output: &Output) -> Option<VerdictText> {
        let stage = self.stages.last()?;
        let (verdict, text) = match output.destination {
            Destination::Port(port) => ("send", format!("sent to {}", port_text(self.snapshot, port.0))),
            Destination::Controller => ("controller", "sent to the controller".into()),
            Destination::PassOn { skip: 0 } => ("passOn", "passed on".into()),
            Destination::PassOn { skip } => ("passOn", format!("passed on, skipping {skip}")),
        };

        let by = stage.deciding_lookup.as_ref().map_or(String::new(), |it| format!(" by {}", it.citation()));
        let cause = stage.deciding_lookup.as_ref().map(|it| it.owner.clone());
        Some(VerdictText {
            verdict,
            copy: stage.is_copy,
            text: text + &by,
            cause,
            frame: Some(hex::encode(&output.frame)),
        })
    }

    fn drop_verdict(&self, cause: DropCause) -> Option<VerdictText> {
        let stage = self.stages.last()?;
        let blamed = stage.deciding_lookup.as_ref().or(stage.last_lookup.as_ref());
        let citation = blamed.map(LookupText::citation);
        let preposition = if stage.deciding_lookup.is_some() { "by" } else { "after" };

        let why = match (cause, citation) {
            (DropCause::Loop, _) => "for going round too often".into(),
            (DropCause::Mtu, _) => "for being longer than its port's MTU".into(),
            (DropCause::Assertion, _) => "by an assertion".into(),
            (DropCause::NoPort, None) => "because its port does not exist or is down".into(),
            (DropCause::NoPort, Some(citation)) => {
                format!("because its port does not exist or is down, after {citation}")
            }
            (DropCause::Program, None) => "by the program, which has looked in no table".into(),
            (DropCause::Program, Some(citation)) => format!("{preposition} {citation}"),
        };

        let cause = blamed
            .filter(|_| matches!(cause, DropCause::Program | DropCause::NoPort))
            .map(|it| it.owner.clone());
        Some(VerdictText {
            verdict: "drop",
            copy: stage.is_copy,
            text: format!("dropped {why}"),
            cause,
            frame: None,
        })
    }
}

impl LookupText {
    /// The action, its table and its owner, as a verdict cites them.
    fn citation(&self) -> String {
        let owner = match &*self.owner {
            owners::PROGRAM => "the program",
            owners::DATA_PLANE => "the data plane",
            owner => owner,
        };
        let part = if self.hit.is_some() { "an entry" } else { "the default action" };
        format!("{}, {part} of {} from {owner}", self.runs, self.table)
    }
}
