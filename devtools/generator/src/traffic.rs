//! Writes an STF test that expects whatever the model does.

use anyhow::{Result, anyhow};
use p4k_artifact::Value;
use p4k_artifact::interface::{Cells, Interface};
use p4k_ir::Program;
use p4k_stf::{Script, Seen, Transcript, fits_a_wire};

use crate::entries::{self, PORTS, Setup};
use crate::rng::Rng;

const FRAMES: u32 = 40;
/// Types that the kernel treats specially.
const ETHER_TYPES: [u16; 6] = [0x0800, 0x86dd, 0x0806, 0x8100, 0x88a8, 0x8847];
/// The comparison that a check has until the model has given the exact value.
const ANY_VALUE: &str = ">= 0";

pub fn generate(rng: &mut Rng, program: &Program) -> Result<String> {
    let frames: Vec<_> = (0..FRAMES).map(|_| (rng.pick(&PORTS), frame(rng))).collect();
    let setup = entries::generate(rng, program, &frames);

    let mut lines = vec!["ports 1 2 3 pass controller".to_owned()];
    lines.extend(setup.lines.iter().cloned());
    lines.extend(frames.iter().map(|(port, frame)| format!("packet {port} {}", hex::encode(frame))));
    lines.extend(checks(&program.interface, &setup).iter().map(|check| format!("{check} {ANY_VALUE}")));

    loop {
        let transcript = p4k_stf::run_on_model(&parse(&lines.join("\n"), program)?, program)?;
        // The kernel would drop an output that no interface can carry, so the packet that causes it is removed.
        match transcript.iter().find(|it| matches!(&it.seen, Seen::Frame(_, frame) if !fits_a_wire(frame))) {
            Some(observation) => _ = lines.remove(observation.line - 1),
            None => return Ok(with_expectations(lines, &transcript, &program.interface)),
        }
    }
}

pub fn parse(text: &str, program: &Program) -> Result<Script> {
    Script::parse(text, program).map_err(|problems| anyhow!("the test is wrong at line {}", problems[0]))
}

/// Random bytes. Many frames are short enough to end in the middle of a header.
fn frame(rng: &mut Rng) -> Vec<u8> {
    let length = match rng.in_range(0..=9) {
        0..=2 => rng.in_range(14..=60),
        3 => rng.in_range(200..=1500),
        _ => rng.in_range(60..=200),
    };

    let mut frame: Vec<u8> = (0..length).map(|_| rng.byte()).collect();
    if rng.one_in(3) {
        frame[12..14].copy_from_slice(&rng.pick(&ETHER_TYPES).to_be_bytes());
    }

    if fits_a_wire(&frame) { frame } else { self::frame(rng) }
}

/// The start of a check of each number that the pipeline keeps.
fn checks(interface: &Interface, setup: &Setup) -> Vec<String> {
    let mut checks: Vec<String> =
        ["program", "no_port", "loop"].map(|reason| format!("check_drops {reason}")).into();

    for counter in &interface.counters {
        let cells: Vec<String> = match &counter.cells {
            Cells::Indexed { size, .. } => (0..*size).map(|index| index.to_string()).collect(),
            Cells::Direct(table) => {
                let labels = setup.labels.get(table).into_iter().flatten().take(8).cloned();
                labels.chain(["default".into()]).collect()
            }
        };
        for (cell, unit) in cells.iter().flat_map(|cell| [(cell, "packets"), (cell, "bytes")]) {
            checks.push(format!("check_counter {}({cell}) {unit}", counter.name));
        }
    }

    for register in &interface.registers {
        checks.extend((0..register.size).map(|index| format!("check_register {}({index})", register.name)));
    }
    checks
}

fn with_expectations(mut lines: Vec<String>, transcript: &Transcript, interface: &Interface) -> String {
    for observation in transcript {
        let line = &mut lines[observation.line - 1];
        match &observation.seen {
            Seen::Frame(sink, frame) => *line += &format!("\nexpect {sink} {} $", hex::encode(frame)),
            Seen::Digest(digest) => {
                let declared = &interface.digests[digest.id.index()];
                *line += &format!("\nexpect_digest {}", declared.name);
                for (field, value) in declared.fields.iter().zip(&digest.fields) {
                    *line += &format!(" {}:{}", field.name, field.print(value));
                }
            }
            Seen::Reading(values) => {
                let is_bytes = line.ends_with(&format!(" bytes {ANY_VALUE}"));
                let Value(value) = &values[usize::from(is_bytes)];
                *line = line.replace(ANY_VALUE, &format!("== {value:#x}"));
            }
        }
    }
    lines.join("\n") + "\n"
}
