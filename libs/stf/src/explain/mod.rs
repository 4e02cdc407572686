//! Says why a test failed, by running it again on the model and watching.
//!
//! ```text
//! 4: this frame never came to port 2
//!   the frame of line 3 was dropped by the program:
//!     parsed hdr.ethernet, hdr.ipv4
//!     Route.routes [hdr.ipv4.dst=10.0.0.9] missed and ran Route.drop()
//! ```

mod fields;
mod story;

use std::collections::{BTreeMap, BTreeSet};

use p4k_ir::Program;

use self::story::{Narrator, Story};
use crate::judge::Fault;
use crate::script::Expectation;
use crate::{Observation, Problem, Script, Seen, observe_on_model};

impl Script {
    /// Like [`Self::judge`], and each message goes on to say which fields differ, and where the frame went and why.
    pub fn explain(&self, program: &Program, transcript: &[Observation]) -> Vec<Problem> {
        let faults = self.faults(transcript);
        if faults.is_empty() {
            return Vec::new();
        }

        let mut narrator = Narrator::new(program);
        let on_model = observe_on_model(self, program, &mut narrator).unwrap_or_default();
        let stories: BTreeMap<usize, Story> =
            self.frames().map(|(line, _)| line).zip(narrator.stories).collect();

        let explain = |Fault { mut problem, output }| {
            let expectation =
                self.expectations.iter().find(|(line, _)| *line == problem.line).map(|(_, it)| it);
            let mut lines = differences(program, &stories, expectation, output);

            let meant = expectation.and_then(|expectation| self.packet_meant_by(problem.line, expectation));
            for line in meant.into_iter().chain(output.map(|output| output.line)).collect::<BTreeSet<_>>() {
                let agrees = on_model
                    .iter()
                    .filter(|it| it.line == line)
                    .eq(transcript.iter().filter(|it| it.line == line));
                lines.extend(stories.get(&line).into_iter().flat_map(|story| tell(line, story, agrees)));
            }

            problem.message.extend(lines.iter().map(|line| format!("\n  {line}")));
            problem
        };
        faults.into_iter().map(explain).collect()
    }

    /// The line of the packet that an expectation is most likely about. STF does not say, but files put it either
    /// before all its expectations or after them.
    fn packet_meant_by(&self, line: usize, expectation: &Expectation) -> Option<usize> {
        match expectation {
            Expectation::NoFrame { packet_line } => return Some(*packet_line),
            Expectation::Reading { .. } => return None,
            Expectation::Frame(..) | Expectation::Digest { .. } => {}
        }

        let packets = || self.frames().map(|(line, _)| line);
        let first_expected = self.expectations.iter().find(|(_, it)| matches!(it, Expectation::Frame(..)));
        let expects_first =
            first_expected.zip(packets().next()).is_some_and(|((first, _), packet)| *first < packet);

        let next = packets().find(|&packet| expects_first && packet > line);
        next.or_else(|| packets().take_while(|&packet| packet < line).last())
    }
}

fn differences(
    program: &Program,
    stories: &BTreeMap<usize, Story>,
    expectation: Option<&Expectation>,
    output: Option<&Observation>,
) -> Vec<String> {
    let (Some(Expectation::Frame(_, pattern)), Some(Observation { line, seen: Seen::Frame(_, frame) })) =
        (expectation, output)
    else {
        return Vec::new();
    };

    // Where a kernel's frame is not the model's, one of the same length still has its headers in the same places.
    let outputs = || stories.get(line).into_iter().flat_map(|story| &story.outputs);
    let alike =
        outputs().find(|(it, _)| it == frame).or_else(|| outputs().find(|(it, _)| it.len() == frame.len()));
    alike.map(|(_, layout)| layout.differences(program, pattern, frame)).unwrap_or_default()
}

fn tell(line: usize, story: &Story, engine_agrees: bool) -> Vec<String> {
    let fates = if story.fates.is_empty() {
        "was multicast to no port".to_owned()
    } else {
        story.fates.join(", and ")
    };
    let place = if engine_agrees { "" } else { "on the model, which differs from this engine, " };
    let colon = if story.steps.is_empty() { "" } else { ":" };

    let steps = story.steps.iter().map(|step| format!("  {step}"));
    [format!("{place}the frame of line {line} {fates}{colon}")].into_iter().chain(steps).collect()
}
