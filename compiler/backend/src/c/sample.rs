//! The instructions that differ in a run on a sample of a batch; see `p4k/sample.h`.

use p4k_artifact::interface::MeterUnit;
use p4k_artifact::{CounterId, MeterId};
use p4k_ir::Expr;

use super::function::{Function, line};
use crate::graph::{ApplySite, Effect, Inst};

impl Function<'_> {
    /// Writes the instruction if it differs in a run on a sample, and returns whether it does.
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
            (Effect::Count(counter, site), [.., omitted_bytes]) => {
                self.note_count(*counter, *site, &inst.args, omitted_bytes)
            }
            (Effect::Meter(meter, site), [.., colour, omitted_bytes]) => {
                self.note_meter(inst, *meter, *site, colour, omitted_bytes);
            }
            (Effect::Insert { .. }, _) => {
                line!(self, "if (!{}) goto split;", self.insert_call("holds", inst));
                for done in inst.defined() {
                    self.set(done, vec!["1".to_owned()]);
                }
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

    fn cell_number(&mut self, site: Option<ApplySite>, args: &[Expr]) -> String {
        match site {
            Some(site) => format!("{}.cell", self.match_var(site)),
            None => self.scalar(&args[0]),
        }
    }

    fn note_count(
        &mut self,
        counter: CounterId,
        site: Option<ApplySite>,
        args: &[Expr],
        omitted_bytes: &Expr,
    ) {
        // A learnt entry holds its own counter, and may be gone before the batch is counted.
        if let Some(site) = site {
            line!(self, "if (p4k_t{}_is_learnt(&{})) goto split;", site.table, self.match_var(site));
        }

        let cell = self.cell_number(site, args);
        let bytes = format!("sample->length + {}", self.scalar(omitted_bytes));
        line!(
            self,
            "if (p4k_sample_use(sample, (struct p4k_use){{ {counter}, 0, 0, {cell}, {bytes} }})) goto split;"
        );
    }

    /// Records the use of a meter. The run goes on as if the meter had tokens, so the frame keeps its colour.
    fn note_meter(
        &mut self,
        inst: &Inst,
        meter: MeterId,
        site: Option<ApplySite>,
        colour: &Expr,
        omitted_bytes: &Expr,
    ) {
        let colour = self.scalar(colour);
        let cell = self.cell_number(site, &inst.args);
        let cost = match self.interface.meters[meter.index()].unit {
            MeterUnit::Packets => "1".to_owned(),
            MeterUnit::Bytes => format!("sample->length + {}", self.scalar(omitted_bytes)),
        };

        line!(self, "operand = P4K_GREEN;");
        line!(self, "if (p4k_m{meter}_find({})) {{", self.cell(site, &inst.args));
        line!(self, "operand = {colour} < P4K_RED ? {colour} : P4K_RED;");
        line!(
            self,
            "if (p4k_sample_use(sample, (struct p4k_use){{ {meter}, 1, operand, {cell}, {cost} }})) goto split;"
        );
        line!(self, "}}");
        for result in inst.defined() {
            self.set(result, vec!["operand".to_owned()]);
        }
    }
}
