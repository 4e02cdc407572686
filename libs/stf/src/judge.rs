//! Compares what an engine saw with what the script expects.
//!
//! Each port and each digest is a stream of its own. The outputs of different `packet` lines must come in the order
//! of the `expect` lines, but the copies of one packet may come in any order.
//!
//! ```text
//! expect 1 a*     one packet gives a1 and a2          passes: a2 takes `a*`, and a1 takes `a1`
//! expect 1 a1     one packet gives a1, the next a2    fails: a1 takes `a*`, and a2 is not `a1`
//! ```

use std::collections::BTreeMap;

use num_bigint::BigInt;
use p4k_artifact::{DigestId, Value};

use crate::pattern::Pattern;
use crate::script::Expectation;
use crate::{Observation, Problem, Script, Seen, Sink};

/// How many digits of two frames are shown, around where they differ.
const SHOWN_DIGITS: usize = 160;

/// The frames at one sink, or the digests of one kind.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Stream {
    Frames(Sink),
    Digests(DigestId),
}

type Expected<'a> = &'a (usize, Expectation);

#[derive(Default)]
struct StreamItems<'a> {
    expected: Vec<Expected<'a>>,
    seen: Vec<&'a Observation>,
}

/// A problem, with the output that was judged wrong if there is one.
pub(crate) struct Fault<'a> {
    pub problem: Problem,
    pub output: Option<&'a Observation>,
}

impl Script {
    /// The test has passed if there are no problems.
    pub fn judge(&self, transcript: &[Observation]) -> Vec<Problem> {
        self.faults(transcript).into_iter().map(|fault| fault.problem).collect()
    }

    pub(crate) fn faults<'a>(&'a self, transcript: &'a [Observation]) -> Vec<Fault<'a>> {
        let mut streams: BTreeMap<Stream, StreamItems> =
            self.watched.iter().map(|&sink| (Stream::Frames(sink), Default::default())).collect();
        let mut problems = Vec::new();

        for expected @ (line, expectation) in &self.expectations {
            match expectation {
                Expectation::Frame(sink, _) => {
                    streams.entry(Stream::Frames(*sink)).or_default().expected.push(expected)
                }
                Expectation::Digest { id, .. } => {
                    streams.entry(Stream::Digests(*id)).or_default().expected.push(expected)
                }
                Expectation::NoFrame { .. } | Expectation::Reading { .. } => {
                    let message = judge_alone(*line, expectation, transcript);
                    let problem = message.map(|message| Problem { line: *line, message });
                    problems.extend(problem.map(|problem| Fault { problem, output: None }));
                }
            }
        }

        for observation in transcript {
            let stream = match &observation.seen {
                Seen::Frame(sink, _) => Stream::Frames(*sink),
                Seen::Digest(digest) => Stream::Digests(digest.id),
                Seen::Reading(_) => continue,
            };
            streams.entry(stream).and_modify(|items| items.seen.push(observation));
        }

        problems.extend(streams.values().filter_map(|items| judge_stream(&items.expected, &items.seen)));
        problems.sort_by(|a, b| a.problem.cmp(&b.problem));
        problems
    }
}

/// Checks an expectation that belongs to no stream, and returns what is wrong.
fn judge_alone(line: usize, expectation: &Expectation, transcript: &[Observation]) -> Option<String> {
    let caused_by = |line| {
        let first = transcript.partition_point(|observation| observation.line < line);
        transcript[first..].iter().take_while(move |observation| observation.line == line)
    };

    match expectation {
        Expectation::NoFrame { packet_line } => caused_by(*packet_line)
            .find(|observation| matches!(observation.seen, Seen::Frame(..)))
            .map(|observation| format!("expected no frame, but got {}", describe(&observation.seen))),

        Expectation::Reading { what, position, relation, value, sign_bit } => {
            let number = |value: &Value| match sign_bit {
                Some(bit) if value.0.bit(u64::from(*bit)) => {
                    BigInt::from(value.0.clone()) - (BigInt::from(2) << bit)
                }
                _ => BigInt::from(value.0.clone()),
            };
            let found = caused_by(line).find_map(|observation| match &observation.seen {
                Seen::Reading(values) => values.get(*position).map(number),
                _ => None,
            });

            let symbol = relation.symbol;
            let wanted = number(value);
            match found {
                Some(found) if (relation.holds)(found.cmp(&wanted)) => None,
                Some(found) => Some(format!("expected {what} {symbol} {wanted}, but it is {found}")),
                None => Some(format!("{what} was not read")),
            }
        }
        Expectation::Frame(..) | Expectation::Digest { .. } => None,
    }
}

/// Reports only the first problem, because one missing frame puts all that follow out of step.
fn judge_stream<'a>(mut expected: &[Expected], seen: &[&'a Observation]) -> Option<Fault<'a>> {
    for outputs in seen.chunk_by(|a, b| a.line == b.line) {
        let (candidates, later) = expected.split_at(outputs.len().min(expected.len()));
        expected = later;

        let mut matched_by = vec![None; candidates.len()];
        let unmatched: Vec<usize> = (0..outputs.len())
            .filter(|&index| {
                !assign(index, outputs, candidates, &mut matched_by, &mut vec![false; candidates.len()])
            })
            .collect();
        if let Some(&first) = unmatched.first() {
            let Observation { line: cause, seen } = outputs[first];
            let problem = match matched_by.iter().position(Option::is_none).map(|index| candidates[index]) {
                Some((line, expectation)) => {
                    Problem { line: *line, message: describe_mismatch(expectation, seen, *cause) }
                }
                None => Problem { line: *cause, message: format!("no line expects {}", describe(seen)) },
            };
            return Some(Fault { problem, output: Some(outputs[first]) });
        }
    }

    expected.first().map(|(line, expectation)| {
        let message = match expectation {
            Expectation::Frame(sink, _) => format!("this frame never came to port {sink}"),
            _ => "this digest never came".into(),
        };
        Fault { problem: Problem { line: *line, message }, output: None }
    })
}

/// Finds an expectation for `seen[index]`, moving other outputs to another that they satisfy if need be. This is the
/// augmenting-path step of bipartite matching.
fn assign(
    index: usize,
    seen: &[&Observation],
    candidates: &[Expected],
    matched_by: &mut [Option<usize>],
    tried: &mut [bool],
) -> bool {
    let fitting =
        || (0..candidates.len()).filter(|&candidate| satisfies(&candidates[candidate].1, &seen[index].seen));
    let free = fitting().find(|&candidate| matched_by[candidate].is_none());
    let chosen = free.or_else(|| {
        fitting().find(|&candidate| {
            !std::mem::replace(&mut tried[candidate], true)
                && matched_by[candidate]
                    .is_some_and(|other| assign(other, seen, candidates, matched_by, tried))
        })
    });
    chosen.inspect(|&candidate| matched_by[candidate] = Some(index)).is_some()
}

fn satisfies(expectation: &Expectation, seen: &Seen) -> bool {
    match (expectation, seen) {
        (Expectation::Frame(_, pattern), Seen::Frame(_, frame)) => pattern.difference(frame).is_none(),
        (Expectation::Digest { fields, .. }, Seen::Digest(digest)) => fields
            .iter()
            .zip(&digest.fields)
            .all(|(wanted, value)| wanted.as_ref().is_none_or(|wanted| wanted == value)),
        _ => false,
    }
}

fn describe(seen: &Seen) -> String {
    let list = |values: &[Value]| {
        values.iter().map(|value| format!("{:#x}", value.0)).collect::<Vec<_>>().join(", ")
    };
    match seen {
        Seen::Frame(sink, frame) => format!("this frame at port {sink}: {}", excerpt(&hex::encode(frame), 0)),
        Seen::Digest(digest) => format!("the digest ({})", list(&digest.fields)),
        Seen::Reading(values) => list(values),
    }
}

fn describe_mismatch(expectation: &Expectation, seen: &Seen, cause: usize) -> String {
    match (expectation, seen) {
        (Expectation::Frame(sink, pattern), Seen::Frame(_, frame)) => {
            format!("the frame that line {cause} sent to port {sink} {}", frame_difference(pattern, frame))
        }
        (Expectation::Digest { name, .. }, _) => format!("line {cause} gave `{name}` {}", describe(seen)),
        _ => describe(seen),
    }
}

fn frame_difference(pattern: &Pattern, frame: &[u8]) -> String {
    let position = pattern.difference(frame).unwrap_or(0);
    let start = position.saturating_sub(SHOWN_DIGITS * 3 / 4) & !1;
    format!(
        "({} bytes) differs at byte {}\n  expected {}\n  received {}\n           {:indent$}^",
        frame.len(),
        position / 2,
        excerpt(&pattern.to_string(), start),
        excerpt(&hex::encode(frame), start),
        "",
        indent = position - start + usize::from(start > 0),
    )
}

/// At most [`SHOWN_DIGITS`] digits from `start`, with an ellipsis at each end that is cut.
fn excerpt(digits: &str, start: usize) -> String {
    let end = digits.len().min(start + SHOWN_DIGITS);
    let ellipsis = |is_cut| if is_cut { "…" } else { "" };
    format!("{}{}{}", ellipsis(start > 0), digits.get(start..end).unwrap_or(""), ellipsis(end < digits.len()))
}

#[cfg(test)]
mod tests {
    use p4k_artifact::PortId;
    use p4k_ir::Program;

    use super::*;

    /// Each frame is the line that caused it, its port, and its one byte.
    fn judge(script: &str, frames: &[(usize, u32, u8)]) -> Vec<String> {
        let observe = |&(line, port, byte): &(usize, u32, u8)| Observation {
            line,
            seen: Seen::Frame(Sink::Port(PortId(port)), vec![byte]),
        };
        let transcript: Vec<_> = frames.iter().map(observe).collect();
        let script = Script::parse(script, &Program::default()).unwrap();
        script.judge(&transcript).iter().map(ToString::to_string).collect()
    }

    #[test]
    fn copies_of_one_frame_come_in_any_order_but_frames_do_not() {
        let script = "packet 0 00\npacket 0 00\nexpect 1 a*\nexpect 1 a1";
        assert_eq!(judge(script, &[(1, 1, 0xa1), (1, 1, 0xa2)]), [""; 0]);
        assert_eq!(
            judge(script, &[(1, 1, 0xa1), (2, 1, 0xa2)]),
            [
                "4: the frame that line 2 sent to port 1 (1 bytes) differs at byte 0\n  expected a1\n  received a2\n            ^"
            ]
        );
    }

    #[test]
    fn a_missing_or_surplus_frame_fails() {
        assert_eq!(judge("packet 0 00\nexpect 1 aa", &[]), ["2: this frame never came to port 1"]);
        assert_eq!(judge("packet 0 00", &[(1, 0, 0xaa)]), ["1: no line expects this frame at port 0: aa"]);
    }

    #[test]
    fn an_unwatched_port_matters_only_to_no_packet() {
        assert_eq!(judge("packet 0 00\nexpect 0", &[(1, 0, 0xaa), (1, 7, 0xaa)]), [""; 0]);
        assert_eq!(
            judge("packet 0 00\nno_packet", &[(1, 7, 0xaa)]),
            ["2: expected no frame, but got this frame at port 7: aa"]
        );
    }
}
