//! Instructions as C: mostly calls into `bpf/` and into what `state` declares.

use p4k_ir::{Expr, VarId};

use super::function::{Function, line};
use super::limbs::{Limbs, limb_count, masked};
use crate::graph::{ApplySite, Effect, Inst, ReplicaKind, SaveArea};
use crate::programs::Role;

impl Function<'_> {
    pub fn inst(&mut self, inst: &Inst) {
        if self.role == Role::Sample && self.sample_inst(inst) {
            return;
        }

        let args = &inst.args;
        match &inst.effect {
            Effect::Assign => self.assign(inst),
            Effect::Entry => self.result(inst, "1 + run.context->packet.resume"),
            Effect::TakeTicket => line!(self, "{};", self.runtime_call("ticket", "p4k_take_ticket", args)),
            Effect::Save(area, slot) => {
                let value = self.value(&args[0]);
                let members = self.slot(*area, *slot);
                self.with_area(*area, |this| {
                    for (member, limb) in members.iter().zip(value) {
                        line!(this, "a->{member} = {limb};");
                    }
                });
            }
            Effect::Restore(area, slot) => {
                let value: Limbs =
                    self.slot(*area, *slot).iter().map(|member| format!("a->{member}")).collect();
                self.with_area(*area, |this| inst.defined().for_each(|var| this.set(var, value.clone())));
            }
            Effect::Load { bytes, positions } => self.load(inst, *bytes, positions),
            Effect::Store { bytes, positions } => self.store(inst, *bytes, positions),
            Effect::Reach { bytes } => self.reach(inst, *bytes),
            Effect::Peek { bytes, position } => self.peek(inst, *bytes, *position),
            Effect::Poke { positions } => self.poke(inst, positions),
            Effect::LoadBytes => self.load_bytes(inst),
            Effect::StoreBytes => self.store_bytes(inst),
            Effect::Require => {
                line!(self, "if ({} > p4k_length(run)) goto {};", self.scalar(&args[0]), Self::failure(inst))
            }
            Effect::RequirePort => {
                line!(self, "if (!p4k_port_exists({})) goto {};", self.scalar(&args[0]), Self::failure(inst))
            }
            Effect::Pull => line!(self, "if (p4k_pull(run, {})) goto refused;", self.scalar(&args[0])),
            Effect::Resize => {
                let resize = self.runtime_call("fast_resize", "p4k_resize", args);
                line!(self, "if ({resize}) goto {};", Self::failure(inst));
            }
            Effect::Truncate => line!(self, "{};", self.runtime_call("truncate", "p4k_truncate", args)),
            Effect::AfterEdit => {
                line!(self, "if ({}) goto refused;", self.runtime_call("checksum", "p4k_after_edit", args))
            }
            Effect::PortMtu => {
                let mtu = format!("p4k_port_mtu({})", self.scalar(&args[0]));
                self.result(inst, &mtu);
            }
            Effect::Queue(measure) => {
                self.declarations.reads_queues = true;
                let function = match measure {
                    p4k_ir::QueueMeasure::Depth => "p4k_queue_depth",
                    p4k_ir::QueueMeasure::Delay => "p4k_queue_delay",
                };
                let measured = format!("P4K_MEASURE_QUEUE({function}, {})", self.scalar(&args[0]));
                self.result(inst, &measured);
            }
            Effect::SumFrom => {
                let sum = self.runtime_call("payload", "p4k_payload_sum", args);
                self.result(inst, &sum);
            }
            Effect::FrameLength => self.result(inst, "p4k_length(run)"),
            Effect::Now => self.result(inst, "bpf_ktime_get_ns()"),
            Effect::Random => {
                for var in inst.defined() {
                    self.set(var, vec![masked("bpf_get_prandom_u32()", self.graph.width(var))]);
                }
            }
            Effect::Replicate(kind, path) => {
                self.declarations.headers.insert("copies");
                let kind = match kind {
                    ReplicaKind::Session => "SESSION",
                    ReplicaKind::Multicast => "MULTICAST",
                    ReplicaKind::Flood => "FLOOD",
                };

                let id = self.scalar(&args[0]);
                let class_of_service = self.scalar(&args[1]);
                line!(
                    self,
                    "p4k_replicate(ctx, P4K_REPLICAS_{kind}, {id}, {}, {class_of_service});",
                    *path as u8
                );
            }
            _ => self.state_inst(inst),
        }
    }

    /// An instruction on a table or an extern.
    fn state_inst(&mut self, inst: &Inst) {
        let args = &inst.args[..];
        match (&inst.effect, args) {
            (Effect::Lookup(site), [key @ .., hash]) => {
                let key = self.array(key);
                let hash = self.scalar(hash);
                let found = self.match_var(*site);
                line!(self, "p4k_t{}_lookup({key}, {hash}, &{found});", site.table);

                for (var, member) in inst.results.iter().zip(["hit", "action"]) {
                    if let Some(var) = *var {
                        self.set(var, vec![format!("{found}.{member}")]);
                    }
                }
            }
            (Effect::Params(site, action), _) => {
                let call = format!("p4k_t{}_a{action}_params(&{}, out)", site.table, self.match_var(*site));
                self.results_from_array(inst, &call);
            }
            (Effect::Count(counter, site), [.., omitted_bytes]) => {
                line!(
                    self,
                    "p4k_c{counter}_count({}, {});",
                    self.cell(*site, args),
                    self.amounts(omitted_bytes)
                );
            }
            (Effect::Meter(meter, site), [.., colour, omitted_bytes]) => {
                let call = format!(
                    "p4k_m{meter}_execute({}, {}, {})",
                    self.cell(*site, args),
                    self.scalar(colour),
                    self.amounts(omitted_bytes)
                );
                self.result(inst, &call);
            }
            (Effect::RegisterRead(register), [index]) => {
                let call = format!("p4k_r{register}_read({}, out)", self.scalar(index));
                self.results_from_array(inst, &call);
            }
            (Effect::RegisterWrite(register), [index, fields @ ..]) => {
                line!(self, "p4k_r{register}_write({}, {});", self.scalar(index), self.array(fields));
            }
            (Effect::Lock, _) => line!(self, "if (!p4k_lock()) {{ outcome = P4K_DROP_LOCK; goto drop; }}"),
            (Effect::Unlock, _) => line!(self, "p4k_unlock();"),
            (Effect::Digest(digest), _) => line!(self, "p4k_d{digest}_send({});", self.array(args)),
            (Effect::Insert { .. }, _) => {
                let call = self.insert_call("insert", inst);
                self.result(inst, &call);
            }
            (Effect::Delete(table), _) => line!(self, "p4k_t{table}_delete({});", self.array(args)),
            (Effect::SetIdleTime(site), [idle]) => {
                line!(
                    self,
                    "p4k_t{}_set_idle(&{}, {});",
                    site.table,
                    self.match_var(*site),
                    self.scalar(idle)
                );
            }
            (effect, _) => {
                line!(self, "\n#error an instruction was not lowered: {:.20}", format!("{effect:?}"))
            }
        }
    }

    /// A call of the table's `insert` or `holds` function, with the key and the entry of an `Insert`.
    pub fn insert_call(&mut self, function: &str, inst: &Inst) -> String {
        let (Effect::Insert { table, keys, action }, [fields @ .., idle]) = (&inst.effect, &inst.args[..])
        else {
            return String::new();
        };

        let (key, params) = fields.split_at(*keys);
        format!(
            "p4k_t{table}_{function}({}, {action}, {}, {})",
            self.array(key),
            self.array(params),
            self.scalar(idle)
        )
    }

    fn assign(&mut self, inst: &Inst) {
        let Some(var) = inst.defined().next() else { return };
        let mut value = self.value(&inst.args[0]);

        // Limbs are stored one at a time, so a later one must not read what an earlier one has overwritten.
        let mut reads_itself = false;
        inst.args[0].for_each_var(&mut |read| reads_itself |= read == var);
        if reads_itself && value.len() > 1 {
            value = self.copy_all(value);
        }

        self.set(var, value);
    }

    /// Evaluates `call`, for an instruction with one result of at most 64 bits.
    pub fn result(&mut self, inst: &Inst, call: &str) {
        match inst.defined().next() {
            Some(var) => self.set(var, vec![call.to_owned()]),
            None => line!(self, "{call};"),
        }
    }

    /// Evaluates `call`, which fills the array `out` with the limbs of all the instruction's results.
    fn results_from_array(&mut self, inst: &Inst, call: &str) {
        let counts: Vec<usize> = self.result_widths(inst).into_iter().map(limb_count).collect();
        let limbs = counts.iter().sum();
        match self.array_in_memory(limbs) {
            Some(array) => line!(self, "{{ u64 *out = (u64 *){array}; {call}; P4K_FORGET();"),
            None => line!(self, "{{ u64 out[{limbs}]; {call};"),
        }

        let mut first = 0;
        for (var, count) in inst.results.iter().zip(counts) {
            if let Some(var) = *var {
                self.set(var, (first..first + count).map(|limb| format!("out[{limb}]")).collect());
            }
            first += count;
        }

        line!(self, "}}");
    }

    fn result_widths(&self, inst: &Inst) -> Vec<u32> {
        let fields = match inst.effect {
            Effect::Params(site, action) => {
                &self.interface.tables[site.table.index()].actions[action.index()].params[..]
            }
            Effect::RegisterRead(register) => &self.interface.registers[register.index()].fields,
            _ => &[],
        };
        fields.iter().map(|field| field.width).collect()
    }

    /// An array of all the values' limbs.
    fn array(&mut self, values: &[Expr]) -> String {
        // Each limb is stored as soon as it is computed, so that LLVM never holds them all.
        if let Some(array) = self.array_in_memory(values.iter().map(|value| limb_count(value.width)).sum()) {
            let mut positions = 0..;
            for value in values {
                for (limb, at) in self.value(value).iter().zip(&mut positions) {
                    line!(self, "{array}[{at}] = {limb};");
                }
            }
            line!(self, "P4K_FORGET();");
            return format!("(const u64 *){array}");
        }

        let limbs: Limbs = values.iter().flat_map(|value| self.value(value)).collect();
        format!("(const u64[]){{ {} }}", if limbs.is_empty() { "0".to_owned() } else { limbs.join(", ") })
    }

    /// A call of a function from `p4k/{header}.h`, which is then included.
    fn runtime_call(&mut self, header: &'static str, function: &str, args: &[Expr]) -> String {
        self.declarations.headers.insert(header);

        let args: String = args.iter().map(|arg| format!(", {}", self.scalar(arg))).collect();
        format!("{function}(run{args})")
    }

    /// The C variable that holds what a table application matched.
    pub fn match_var(&mut self, site: ApplySite) -> String {
        self.sites.insert(site);
        format!("m{}", site.number)
    }

    /// The argument that picks a counter's or meter's cell: a match if it is direct, or else an index.
    pub fn cell(&mut self, site: Option<ApplySite>, args: &[Expr]) -> String {
        match site {
            Some(site) => format!("&{}", self.match_var(site)),
            None => self.scalar(&args[0]),
        }
    }

    /// The frames and bytes to count or meter.
    fn amounts(&mut self, omitted_bytes: &Expr) -> String {
        format!("1, p4k_length(run) + {}", self.scalar(omitted_bytes))
    }

    /// The struct members that hold a saved variable's limbs.
    pub fn slot(&mut self, area: SaveArea, slot: VarId) -> Limbs {
        let memory = if area == SaveArea::Ticket {
            &mut self.declarations.handover
        } else {
            &mut self.declarations.scratch
        };
        memory.value(format!("saved{}", slot.0), self.graph.width(slot))
    }

    /// Points the C variable `area` at a save area, and returns the name of its struct.
    pub fn open(&mut self, area: SaveArea) -> &'static str {
        let (name, index) = match area {
            SaveArea::Own => ("p4k_scratch", "run.context->depth"),
            SaveArea::Parent => ("p4k_scratch", "run.context->depth - 1"),
            SaveArea::Ticket => ("p4k_handover", "run.context->ticket"),
        };

        if self.open_area != Some(area) {
            line!(self, "area = p4k_element(&{name}, {index}); if (!area) goto refused;");
        }
        self.open_area = Some(area);
        name
    }

    /// Runs `access` where `a` points at the area.
    fn with_area(&mut self, area: SaveArea, access: impl FnOnce(&mut Self)) {
        let name = self.open(area);
        line!(self, "{{ volatile struct {name} *a = area;");
        access(self);
        line!(self, "}}");
    }
}
