//! Runs the model over one node's live state, and puts what it does into words.

use p4k_artifact::interface::{Field, FieldKind};
use p4k_artifact::ports::{CPU, FROM_HOST, RECIRCULATE};
use p4k_artifact::state::{Batch, Entry, PipelineState, TableState};
use p4k_artifact::{PortId, Value};
use p4k_inspect::{Snapshot, TableContents, owners};
use p4k_ir::{Path, Program, VarId};
use p4k_model::{Destination, DropCause, Event, Lookup, Model, Observer, Origin, Output, StageKind};
use serde::Serialize;

use crate::inspect::entries::{CallText, EntryText, fields};
use crate::inspect::output::Pairs;

/// The fields through which the architectures' programs drop a frame or choose its port.
const VERDICT_FIELDS: [&str; 5] = ["drop", "egress_port", "egress_spec", "is_sent", "port"];
/// A loop of copies could otherwise fill the memory.
const MAX_STEPS: usize = 100_000;

#[derive(Serialize)]
pub struct Step {
    /// How many stages it stands in; a copy's stages are inside the one that made it.
    pub depth: usize,
    #[serde(flatten)]
    pub kind: Kind,
}

#[derive(Serialize)]
#[serde(tag = "step", rename_all = "camelCase")]
pub enum Kind {
    Stage { name: String },
    State { name: String },
    Extract { header: String, fields: Pairs },
    TooShort { header: Option<String> },
    Lookup(Box<LookupText>),
    Set { field: String, from: String, to: String },
    Emit { header: String },
    Digest { name: String, fields: Pairs },
    Log { text: String },
    Verdict(Verdict),
}

#[derive(Clone, Serialize)]
pub struct LookupText {
    pub table: String,
    pub key: Pairs,
    pub hit: Option<EntryText>,
    pub runs: CallText,
    pub owner: String,
}

#[derive(Clone, Serialize)]
pub struct Verdict {
    /// `drop`, `send`, `controller` or `passOn`.
    pub verdict: &'static str,
    pub copy: bool,
    pub text: String,
    /// The resource behind the entry or the default action that decided it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cause: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub frame: Option<String>,
}

struct Narrator<'a> {
    program: &'a Program,
    snapshot: &'a Snapshot,
    steps: Vec<Step>,
    stages: Vec<Stage>,
    /// What the last stage knew when it handed its frame on.
    handed_on: Stage,
}

#[derive(Clone, Default)]
struct Stage {
    is_copy: bool,
    /// Until its parser starts, only the architecture sets fields.
    has_started: bool,
    /// The lookups whose actions are running.
    running: Vec<LookupText>,
    last_lookup: Option<LookupText>,
    /// The lookup whose action last changed one of [`VERDICT_FIELDS`].
    decider: Option<LookupText>,
}

pub fn narrate(program: &Program, snapshot: &Snapshot, port: u32, frame: &[u8]) -> (Vec<Step>, Vec<Output>) {
    let ports = snapshot.status.ports.iter().filter(|port| port.mode.is_up()).map(|port| PortId(port.id));
    let mut model = Model::new(program, ports);
    for port in &snapshot.status.ports {
        port.mtu.into_iter().for_each(|mtu| model.set_mtu(PortId(port.id), mtu));
    }
    model.apply(&PipelineState {
        tables: snapshot.tables.iter().map(|(id, contents)| (*id, table_state(contents))).collect(),
        profiles: snapshot.profiles.clone(),
        clone_sessions: snapshot.clone_sessions.clone(),
        multicast_groups: snapshot.multicast_groups.clone(),
        ..PipelineState::default()
    });
    for (id, cells) in &snapshot.registers {
        cells.iter().for_each(|(index, fields)| model.write_register(*id, *index, fields.clone()));
    }
    let mut narrator =
        Narrator { program, snapshot, steps: Vec::new(), stages: Vec::new(), handed_on: Stage::default() };
    let outcome = model.trace(PortId(port), frame, &mut narrator);
    (narrator.steps, outcome.outputs)
}

/// Meters are left without rates, and so green: their tokens are not known.
fn table_state(contents: &TableContents) -> TableState {
    let batches = contents.entries.chunk_by(|a, b| a.owner == b.owner).map(|run| Batch {
        owner: run[0].owner.as_str().into(),
        entries: run.iter().map(|it| Entry { meter: None, ..it.installed.entry.clone() }).collect(),
    });
    TableState {
        batches: batches.collect(),
        default_action: contents.default.action.clone(),
        ..TableState::default()
    }
}

pub fn port_text(snapshot: &Snapshot, id: u32) -> String {
    let known = |id| {
        snapshot
            .status
            .ports
            .iter()
            .find(|port| port.id == id)
            .map(|it| format!("port {id} ({}, {})", it.name, it.far_end()))
    };
    match PortId(id) {
        CPU => known(id).unwrap_or("the CPU port".into()),
        RECIRCULATE => "recirculation".into(),
        _ => (known(id).or_else(|| Some(format!("the node, towards {}", known(id ^ FROM_HOST)?))))
            .unwrap_or(format!("port {id}")),
    }
}

impl Observer for Narrator<'_> {
    fn observe(&mut self, event: Event<'_>) {
        let depth = self.stages.len();
        if let Some(kind) = self.describe(event).filter(|_| self.steps.len() < MAX_STEPS) {
            self.steps.push(Step { depth, kind });
        }
    }
}

impl Narrator<'_> {
    fn describe(&mut self, event: Event<'_>) -> Option<Kind> {
        let (program, header) = (self.program, |id| self.program.segment(id).name.clone());
        Some(match event {
            Event::StageBegan { stage, path, egress_port, instance, .. } => {
                self.begin(stage, path, egress_port, instance)
            }
            Event::StageEnded => {
                self.handed_on = self.stages.pop()?;
                return None;
            }
            Event::Entered { state } => {
                self.stages.last_mut()?.has_started = true;
                Kind::State { name: state.into() }
            }
            Event::Extracted { segment, fields: values, .. } => {
                let short =
                    |it: Field| Field { name: it.name.rsplit('.').next().unwrap_or_default().into(), ..it };
                let declared: Vec<_> =
                    program.segment(segment).fields.iter().map(|var| short(self.field(*var))).collect();
                Kind::Extract { header: header(segment), fields: fields(&declared, values) }
            }
            Event::TooShort { segment } => Kind::TooShort { header: segment.map(header) },
            Event::Changed { var, from, to } => return self.change(var, from, to),
            Event::LookedUp(lookup) => Kind::Lookup(Box::new(self.look_up(lookup)?)),
            Event::ActionEnded => return self.stages.last_mut()?.running.pop().and(None),
            Event::Emitted { segment } => Kind::Emit { header: header(segment) },
            Event::Digested(message) => {
                let digest = &program.interface.digests[message.id.index()];
                let fields = fields(&digest.fields, &message.fields);
                match &digest.log_format {
                    Some(format) => Kind::Log { text: p4k_inspect::log_line(format, &fields.0) },
                    None => Kind::Digest { name: digest.name.clone(), fields },
                }
            }
            Event::Left(output) => Kind::Verdict(self.departure(output)?),
            Event::Dropped(cause) => Kind::Verdict(self.drop_verdict(cause)?),
        })
    }

    fn begin(&mut self, kind: StageKind, path: Path, egress_port: PortId, instance: u16) -> Kind {
        let origin = match path {
            Path::FromPort | Path::Unicast => "",
            Path::Multicast => " of a multicast copy",
            Path::CloneOfIngress | Path::CloneOfEgress => " of a clone",
            Path::Resubmit => ", resubmitted",
            Path::Recirculate => ", recirculated",
        };
        let inherited =
            if path == Path::Unicast { std::mem::take(&mut self.handed_on) } else { Stage::default() };
        self.stages.push(Stage {
            is_copy: !self.stages.is_empty(),
            has_started: false,
            running: Vec::new(),
            ..inherited
        });
        let instance = if instance > 0 { format!(", instance {instance}") } else { String::new() };
        Kind::Stage {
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
    fn change(&mut self, var: VarId, from: &Value, to: &Value) -> Option<Kind> {
        let field = self.field(var);
        let (stage, last_word) =
            (self.stages.last_mut().filter(|it| it.has_started)?, field.name.rsplit('.').next()?);
        let is_in_header = || self.program.segments.iter().any(|segment| segment.fields.contains(&var));
        if VERDICT_FIELDS.contains(&last_word) && !is_in_header() {
            stage.decider = stage.running.last().cloned();
        }
        let is_shown = field.name.contains('.') && !last_word.starts_with('$')
            || last_word == "$valid$" && !stage.running.is_empty();
        (is_shown || field.name == "parser_error").then(|| Kind::Set {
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
            None => self.snapshot.tables.get(&lookup.table).map_or(owners::PROGRAM, |it| &it.default_owner),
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

    fn departure(&self, output: &Output) -> Option<Verdict> {
        let stage = self.stages.last()?;
        let (verdict, text) = match output.destination {
            Destination::Port(port) => ("send", format!("sent to {}", port_text(self.snapshot, port.0))),
            Destination::Controller => ("controller", "sent to the controller".into()),
            Destination::PassOn { skip: 0 } => ("passOn", "passed on".into()),
            Destination::PassOn { skip } => ("passOn", format!("passed on, skipping {skip}")),
        };
        let by = stage.decider.as_ref().map_or(String::new(), |it| format!(" by {}", it.credit()));
        let cause = stage.decider.as_ref().map(|it| it.owner.clone());
        Some(Verdict {
            verdict,
            copy: stage.is_copy,
            text: text + &by,
            cause,
            frame: Some(hex::encode(&output.frame)),
        })
    }

    fn drop_verdict(&self, cause: DropCause) -> Option<Verdict> {
        let stage = self.stages.last()?;
        let blamed = stage.decider.as_ref().or(stage.last_lookup.as_ref());
        let (credit, link) =
            (blamed.map(LookupText::credit), if stage.decider.is_some() { "by" } else { "after" });
        let why = match (cause, credit) {
            (DropCause::Loop, _) => "for going round too often".into(),
            (DropCause::Mtu, _) => "for being longer than its port's MTU".into(),
            (DropCause::Assertion, _) => "by an assertion".into(),
            (DropCause::NoPort, None) => "because its port does not exist or is down".into(),
            (DropCause::NoPort, Some(credit)) => {
                format!("because its port does not exist or is down, after {credit}")
            }
            (DropCause::Program, None) => "by the program, which has looked in no table".into(),
            (DropCause::Program, Some(credit)) => format!("{link} {credit}"),
        };
        let cause = blamed
            .filter(|_| matches!(cause, DropCause::Program | DropCause::NoPort))
            .map(|it| it.owner.clone());
        Some(Verdict {
            verdict: "drop",
            copy: stage.is_copy,
            text: format!("dropped {why}"),
            cause,
            frame: None,
        })
    }
}

impl LookupText {
    fn credit(&self) -> String {
        let owner = match &*self.owner {
            owners::PROGRAM => "the program",
            owners::DATA_PLANE => "the data plane",
            owner => owner,
        };
        let part = if self.hit.is_some() { "an entry" } else { "the default action" };
        format!("{}, {part} of {} from {owner}", self.runs, self.table)
    }
}
