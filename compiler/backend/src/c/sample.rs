//! The instructions that differ in a run on a sample of a batch; see `p4k/sample.h`.

use std::collections::BTreeSet;
use std::fmt::Write;

use p4k_artifact::interface::{Cells, MeterUnit};
use p4k_artifact::{CounterId, Interface, MeterId};
use p4k_ir::Expr;

use super::function::{Function, line};
use crate::graph::{Effect, Graph, Inst, Site};

impl Function<'_> {
    /// Returns whether the instruction is one of them.
    pub fn sample_inst(&mut self, inst: &Inst) -> bool {
        match (&inst.effect, &inst.args[..]) {
            (Effect::SplitIf, [condition]) => line!(self, "if ({}) goto split;", self.scalar(condition)),
            (Effect::IsBatch, _) => self.result(inst, "sample->is_of_batch & 1"),
            (Effect::FrameLength, _) => self.result(inst, "sample->length"),
            (Effect::Now, _) => self.result(inst, "p4k_sample_now(sample)"),
            (Effect::Require, [length]) => {
                line!(self, "if ({} > sample->length) goto {};", self.scalar(length), Self::failure(inst));
            }
            (Effect::Resize, [growth]) => {
                line!(self, "if (p4k_sample_resize(sample, {})) goto split;", self.scalar(growth));
            }
            (Effect::Load { bytes, positions }, [offset]) => {
                let offset = self.scalar(offset);
                line!(self, "if ({offset} + {bytes} > sample->length) goto {};", Self::failure(inst));
                line!(self, "P4K_SAMPLE_WINDOW(p, {offset}, {bytes});");
                self.read_fields(inst, *bytes, positions);
            }
            (Effect::LoadLabels { bytes, positions }, [offset]) => {
                self.open_labels(offset, *bytes);
                self.read_fields(inst, *bytes, positions);
            }
            (Effect::Store { bytes, positions }, [offset, values @ ..]) => {
                let offset = self.scalar(offset);
                let start = positions.first().unwrap_or(&0);
                let end =
                    positions.iter().zip(values).map(|(at, value)| at + value.width / 8).max().unwrap_or(0);
                line!(
                    self,
                    "if (p4k_sample_write(sample, {offset} + {start}, {offset} + {end})) goto split;"
                );
                line!(self, "P4K_SAMPLE_WINDOW(p, {offset}, {bytes});");
                self.write_fields(inst, positions);
            }
            (Effect::StoreLabels { bytes, positions }, [offset, ..]) => {
                self.open_labels(offset, *bytes);
                self.write_fields(inst, positions);
            }
            (Effect::LoadVarbitLabels, _) => self.load_bytes(inst),
            (Effect::StoreVarbitLabels, _) => self.store_bytes(inst),
            (Effect::Count(counter, site), [.., unseen]) => {
                self.note_count(*counter, *site, &inst.args, unseen)
            }
            (Effect::Meter(meter, site), [.., colour, unseen]) => {
                self.note_meter(inst, *meter, *site, colour, unseen);
            }
            (Effect::Insert { .. }, _) => {
                line!(self, "if (!{}) goto split;", self.insert_call("holds", inst));
                inst.defined().for_each(|done| self.set(done, vec!["1".to_owned()]));
            }
            _ => return false,
        }
        true
    }

    fn open_labels(&mut self, offset: &Expr, bytes: u32) {
        line!(self, "P4K_SAMPLE_WINDOW(p, {}, {bytes}); p = P4K_LABELS_OF(p);", self.scalar(offset));
    }

    /// The call that moves a varbit, or its labels, between the sample and the buffer.
    pub fn sample_varbit_call(effect: &Effect, offset: &str, length: &str) -> String {
        let how = match effect {
            Effect::StoreBytes => "P4K_VARBIT_STORE",
            Effect::StoreVarbitLabels => "P4K_VARBIT_STORE | P4K_VARBIT_LABELS",
            Effect::LoadVarbitLabels => "P4K_VARBIT_LABELS",
            _ => "0",
        };
        format!("p4k_sample_varbit(sample, (void *)s->varbit, {offset}, {length}, {how})")
    }

    fn cell_number(&mut self, site: Option<Site>, args: &[Expr]) -> String {
        match site {
            Some(site) => format!("{}.cell", self.found(site)),
            None => self.scalar(&args[0]),
        }
    }

    fn note_count(&mut self, counter: CounterId, site: Option<Site>, args: &[Expr], unseen: &Expr) {
        // A learnt entry holds its own counter, and may be gone before the batch is counted.
        if let Some(site) = site {
            line!(self, "if (p4k_t{}_is_learnt(&{})) goto split;", site.table, self.found(site));
        }

        let cell = self.cell_number(site, args);
        let bytes = format!("sample->length + {}", self.scalar(unseen));
        line!(
            self,
            "if (p4k_sample_use(sample, (struct p4k_use){{ {counter}, 0, 0, {cell}, {bytes} }})) goto split;"
        );
    }

    /// The run goes on as if the meter had tokens, which leaves the frame its colour.
    fn note_meter(&mut self, inst: &Inst, meter: MeterId, site: Option<Site>, colour: &Expr, unseen: &Expr) {
        let colour = self.scalar(colour);
        let cell = self.cell_number(site, &inst.args);
        let cost = match self.interface.meters[meter.index()].unit {
            MeterUnit::Packets => "1".to_owned(),
            MeterUnit::Bytes => format!("sample->length + {}", self.scalar(unseen)),
        };

        line!(self, "operand = P4K_GREEN;");
        line!(self, "if (p4k_m{meter}_find({})) {{", self.cell(site, &inst.args));
        line!(self, "operand = {colour} < P4K_RED ? {colour} : P4K_RED;");
        line!(
            self,
            "if (p4k_sample_use(sample, (struct p4k_use){{ {meter}, 1, operand, {cell}, {cost} }})) goto split;"
        );
        line!(self, "}}");
        inst.defined().for_each(|result| self.set(result, vec!["operand".to_owned()]));
    }
}

/// The function that applies what a run has noted of a counter or a meter.
pub fn charge_function(interface: &Interface, graph: &Graph) -> String {
    let cell = |cells: &Cells| match cells {
        Cells::Indexed { .. } => "use->cell".to_owned(),
        Cells::Direct(table) => format!("&(struct p4k_t{table}_match){{ .cell = use->cell }}"),
    };

    let mut counters = BTreeSet::new();
    let mut meters = BTreeSet::new();
    for inst in graph.insts() {
        match inst.effect {
            Effect::Count(counter, _) => _ = counters.insert(counter),
            Effect::Meter(meter, _) => _ = meters.insert(meter),
            _ => {}
        }
    }

    let mut text = "\nNOINLINE int p4k_charge(struct p4k_use *use, u32 frames, u32 charge)\n{\n".to_owned();
    text += "\tif (!use) return 0;\n\tu32 total = frames * use->amount;\n";
    for id in meters {
        let meter = format!("p4k_m{id}_find({})", cell(&interface.meters[id.index()].cells));
        _ = writeln!(
            text,
            "\tif (use->is_meter && use->id == {id}) return p4k_charge_meter({meter}, use->colour, total, charge);"
        );
    }
    text += "\tif (use->is_meter || charge != P4K_COUNT) return 0;\n";
    for id in counters {
        let cell = cell(&interface.counters[id.index()].cells);
        _ = writeln!(text, "\tif (use->id == {id}) {{ p4k_c{id}_count({cell}, frames, total); return 0; }}");
    }
    text + "\treturn 0;\n}\n"
}
