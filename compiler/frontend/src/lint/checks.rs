//! What counts as a mistake on one path.

use std::collections::{BTreeMap, BTreeSet};

use p4k_ir::{Label, Op, Program, Stmt, VarId};

use super::ipv4::Ipv4;
use super::path::{Key, Path, Value};
use crate::marks::{Mark, Marks};
use crate::source::{Sources, Span};

/// How a path ends with no destination. The earlier is the surer sign of a mistake.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Undecided {
    /// After the write with this label.
    Edited(Label),
    WithoutLookup,
    /// By a `return` or an `exit`, also without a lookup.
    EndedEarly,
    AfterLookup,
}

#[derive(Default)]
pub struct Findings {
    /// The first read of each header on a path where it is invalid.
    pub invalid_reads: BTreeMap<VarId, Span>,
    /// The headers that are valid when the frame is deparsed, and that nothing emits.
    pub lost_headers: BTreeSet<VarId>,
    /// A write to each IPv4 header that is left with its old checksum.
    pub stale_checksums: BTreeMap<VarId, Span>,
    /// With the control that ends so.
    pub undecided: Option<(Undecided, Span)>,
}

pub struct Checks<'a> {
    marks: &'a Marks,
    sources: &'a Sources,
    /// By their validity variables.
    ipv4: BTreeMap<VarId, Ipv4>,
    /// The architecture's headers that nothing emits or copies.
    never_emitted: Vec<VarId>,
    pub findings: Findings,
}

impl<'a> Checks<'a> {
    pub fn new(program: &Program, marks: &'a Marks, sources: &'a Sources) -> Self {
        let deparsed = || marks.headers.keys().copied().filter(|&header| is_deparsed(marks, header));
        let mut ipv4: BTreeMap<_, _> = deparsed()
            .filter_map(|header| Some((header, Ipv4::of(program, &marks.headers[&header])?)))
            .collect();

        // An egress that has headers of its own may mend the checksum for ingress.
        if let [(of_ingress, _), (of_egress, _)] = &marks.deparsed[..] {
            let mut assigned = BTreeSet::new();
            Stmt::walk(&program.egress, &mut |stmt| assigned.extend(stmt.results()));
            if ipv4
                .iter()
                .any(|(header, it)| of_egress.contains(&header.0) && assigned.contains(&it.checksum))
            {
                ipv4.retain(|header, _| !of_ingress.contains(&header.0));
            }
        }

        let kept = kept_headers(program, marks);
        let never_emitted = deparsed().filter(|header| !kept.contains(header)).collect();
        Self { marks, sources, ipv4, never_emitted, findings: Findings::default() }
    }

    pub fn ipv4_fields(&self) -> impl Iterator<Item = VarId> {
        self.ipv4.values().flat_map(|header| header.fields.iter().copied())
    }

    /// Returns whether to follow the path further. One that has read an invalid header would only mislead.
    pub fn at_mark(&mut self, label: Label, mark: &Mark, path: &mut Path) -> bool {
        let label_value = Value::Constant(label.0.into());

        match mark {
            Mark::Read { header, guards, span }
                if !path.is_valid(*header) && !self.sources.is_built_in(*span) =>
            {
                let mut ways = vec![path.clone()];
                for guard in guards {
                    std::mem::take(&mut ways)
                        .into_iter()
                        .take(4)
                        .for_each(|way| way.assume(guard, true, &mut ways));
                }
                if ways.is_empty() {
                    return true;
                }

                if !path.has(Key::IsVouchedFor) {
                    self.findings.invalid_reads.entry(*header).or_insert(*span);
                }
                return false;
            }
            Mark::Write { header, span } if is_deparsed(self.marks, *header) => {
                if path.is_valid(*header) && !path.has(Key::FirstWrite) && !self.sources.is_built_in(*span) {
                    path.set(Key::FirstWrite, label_value);
                }
                if self.ipv4.contains_key(header) {
                    path.set(Key::LastWrite(*header), label_value);
                }
            }
            Mark::Decision { .. } => path.raise(Key::HasDecided),
            Mark::EarlyEnd => path.raise(Key::HasEndedEarly),
            Mark::EndOfDecision(control) if !path.has(Key::HasDecided) => {
                let how = match label_at(path, Key::FirstWrite) {
                    Some(write) => Undecided::Edited(write),
                    None if path.has(Key::HasLookedUp) => Undecided::AfterLookup,
                    None if path.has(Key::HasEndedEarly) => Undecided::EndedEarly,
                    None => Undecided::WithoutLookup,
                };
                if self.findings.undecided.is_none_or(|(earlier, _)| how < earlier) {
                    self.findings.undecided = Some((how, *control));
                }
            }
            _ => {}
        }
        true
    }

    pub fn after_extract(&self, fields: &[VarId], path: &mut Path) {
        let Some(header) = fields.first().and_then(|&first| self.marks.header_of(first)) else { return };
        if let Some(ipv4) = self.ipv4.get(&header).filter(|ipv4| fields.contains(&ipv4.checksum)) {
            path.set(Key::OldChecksum(header), path.var(ipv4.checksum));
            path.set(Key::OldFields(header), ipv4.digest(path));
        }
    }

    pub fn at_deparse(&mut self, path: &Path) {
        self.findings.lost_headers.extend(self.never_emitted.iter().filter(|&&header| path.is_valid(header)));

        for (&header, ipv4) in self.ipv4.iter().filter(|(header, _)| path.is_valid(**header)) {
            let checksum = path.var(ipv4.checksum);
            let is_old =
                checksum == Value::Constant(0) || path.get(Key::OldChecksum(header)) == Some(checksum);
            let has_changed = path.get(Key::OldFields(header)) != Some(ipv4.digest(path));

            let write = label_at(path, Key::LastWrite(header)).and_then(|label| self.marks.get(label));
            if let Some(Mark::Write { span, .. }) = write.filter(|_| is_old && has_changed) {
                self.findings.stale_checksums.entry(header).or_insert(*span);
            }
        }
    }
}

fn is_deparsed(marks: &Marks, header: VarId) -> bool {
    marks.deparsed.iter().any(|(vars, _)| vars.contains(&header.0))
}

fn label_at(path: &Path, key: Key) -> Option<Label> {
    match path.get(key)? {
        Value::Constant(label) => Some(Label(label as u32)),
        Value::Unknown(_) => None,
    }
}

/// The headers that are emitted, or that a program has a usual reason not to emit.
fn kept_headers(program: &Program, marks: &Marks) -> BTreeSet<VarId> {
    let header_of = |segment| marks.header_of(*program.segment(segment).fields.first()?);
    let mut kept = BTreeSet::new();
    let mut extracted = BTreeSet::new();

    for stage in [&program.ingress, &program.egress] {
        Stmt::walk(stage, &mut |stmt| match stmt {
            Stmt::Op(Op::Emit(segment)) => kept.extend(header_of(*segment)),
            Stmt::Op(Op::Extract { segment, .. }) => extracted.extend(header_of(*segment)),
            // A header that is copied whole may be emitted under another name.
            Stmt::Assign(to, value) if marks.header_of(*to).is_some() => value.for_each_var(&mut |from| {
                kept.extend(marks.header_of(from).filter(|header| {
                    from.0 == header.0 + 1
                        && marks.header_of(*to).is_some_and(|other| other != *header && to.0 == other.0 + 1)
                }));
            }),
            _ => {}
        });
    }

    let is_empty = |vars: &std::ops::Range<u32>| vars.len() == 1;
    let excused =
        marks.headers.iter().filter(|(_, header)| header.is_for_controller || is_empty(&header.vars));
    kept.extend(excused.map(|(validity, _)| *validity));

    // What ingress does not parse, it has put there for egress to take off.
    if let [(of_ingress, _), (of_egress, _)] = &marks.deparsed[..] {
        let path_of = |header: &VarId| marks.headers[header].name.split_once('.').map(|(_, path)| path);
        let parsed: BTreeSet<_> =
            extracted.iter().filter(|it| of_ingress.contains(&it.0)).map(path_of).collect();
        kept.extend(
            extracted.iter().filter(|it| of_egress.contains(&it.0) && !parsed.contains(&path_of(it))),
        );
    }
    kept
}
