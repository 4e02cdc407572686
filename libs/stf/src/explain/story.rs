//! What the model does to each frame, in words.

use p4k_artifact::Value;
use p4k_artifact::interface::Field;
use p4k_ir::{Path, Program, SegmentId};
use p4k_model::{Destination, DropCause, Event, Lookup, Observer, StageKind};

use super::fields::Layout;

/// A loop of copies could otherwise fill the screen.
const MAX_STEPS: usize = 40;

/// One frame's way through the pipeline.
#[derive(Default)]
pub struct Story {
    /// What became of it and of each copy, such as "was sent to port 2".
    pub fates: Vec<String>,
    pub steps: Vec<String>,
    /// The frames that left, each with its headers.
    pub outputs: Vec<(Vec<u8>, Layout)>,
}

pub struct Narrator<'a> {
    program: &'a Program,
    /// One for each frame that is sent, in order.
    pub stories: Vec<Story>,
    /// What each stage that is running has emitted.
    stages: Vec<Vec<(SegmentId, Vec<u8>)>>,
    /// The frame that the last egress stage began with, and the headers that ingress gave it.
    before_egress: (Vec<u8>, Layout),
    last_emitted: Vec<(SegmentId, Vec<u8>)>,
}

impl<'a> Narrator<'a> {
    pub fn new(program: &'a Program) -> Self {
        Self {
            program,
            stories: Vec::new(),
            stages: Vec::new(),
            before_egress: Default::default(),
            last_emitted: Vec::new(),
        }
    }

    fn step(&mut self, text: String) {
        if let Some(story) = self.stories.last_mut().filter(|story| story.steps.len() < MAX_STEPS) {
            story.steps.push(text);
        }
    }

    fn fate(&mut self, text: &str) {
        let how = if self.stages.len() > 1 { "had a copy" } else { "was" };
        if let Some(story) = self.stories.last_mut().filter(|story| story.fates.len() < MAX_STEPS) {
            story.fates.push(format!("{how} {text}"));
        }
    }

    fn parsed(&mut self, header: &str) {
        let last = self.stories.last_mut().and_then(|story| story.steps.last_mut());
        match last.filter(|step| step.starts_with("parsed ")) {
            Some(step) if step.ends_with(header) => {}
            Some(step) => *step += &format!(", {header}"),
            None => self.step(format!("parsed {header}")),
        }
    }

    fn looked_up(&mut self, lookup: Lookup<'_>) {
        let table = &self.program.interface.tables[lookup.table.index()];
        let key = pairs(table.keys.iter().map(|key| &key.field), lookup.key);
        let outcome = if lookup.hit.is_some() { "hit" } else { "missed" };

        let ran = lookup.action.map(|call| {
            let action = &table.actions[call.action.index()];
            format!(" and ran {}({})", action.name, pairs(&action.params, &call.params))
        });
        self.step(format!("{} [{key}] {outcome}{}", table.name, ran.unwrap_or_default()));
    }

    fn began(&mut self, stage: StageKind, path: Path, frame: &[u8]) {
        match path {
            Path::FromPort => self.stories.push(Story::default()),
            Path::Resubmit => self.step("resubmitted".into()),
            Path::Recirculate => self.step("recirculated".into()),
            _ => {}
        }

        let emitted = self.stages.last().unwrap_or(&self.last_emitted);
        let layout = if stage == StageKind::Egress { Layout::of(emitted, frame) } else { Layout::default() };
        self.before_egress = (frame.to_vec(), layout);
        self.stages.push(Vec::new());
    }
}

impl Observer for Narrator<'_> {
    fn observe(&mut self, event: Event<'_>) {
        let program = self.program;
        match event {
            Event::StageBegan { stage, path, frame, .. } => self.began(stage, path, frame),
            Event::StageEnded => self.last_emitted = self.stages.pop().unwrap_or_default(),
            Event::Extracted { segment, advanced: true, .. } => self.parsed(&program.segment(segment).name),
            Event::TooShort { segment } => {
                let wanted = segment.map_or("the parser does", |segment| &program.segment(segment).name);
                self.step(format!("the frame ends before {wanted}"));
            }
            Event::LookedUp(lookup) => self.looked_up(lookup),
            Event::Left(output) => {
                self.fate(&match output.destination {
                    Destination::Port(port) => format!("sent to port {port}"),
                    Destination::Controller => "sent to the controller".into(),
                    Destination::PassOn { .. } => "passed on".into(),
                });

                let mut layout = Layout::of(self.stages.last().map_or(&[][..], Vec::as_slice), &output.frame);
                layout.inherit(&output.frame, &self.before_egress.0, &self.before_egress.1);
                if let Some(story) = self.stories.last_mut() {
                    story.outputs.push((output.frame.clone(), layout));
                }
            }
            Event::Dropped(cause) => self.fate(match cause {
                DropCause::Program => "dropped by the program",
                DropCause::Assertion => "dropped by an assertion",
                DropCause::NoPort => "dropped because its port does not exist",
                DropCause::Loop => "dropped for going round too often",
                DropCause::Mtu => "dropped for being longer than its port's MTU",
            }),
            _ => {}
        }
    }

    fn emitting(&mut self, segment: SegmentId, bytes: &[u8]) {
        if let Some(emitted) = self.stages.last_mut() {
            emitted.push((segment, bytes.to_vec()));
        }
    }
}

fn pairs<'a>(fields: impl IntoIterator<Item = &'a Field>, values: &[Value]) -> String {
    let pairs =
        fields.into_iter().zip(values).map(|(field, value)| format!("{}={}", field.name, field.print(value)));
    pairs.collect::<Vec<_>>().join(", ")
}
