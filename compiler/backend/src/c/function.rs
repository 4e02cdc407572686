//! One BPF program as a C function: its variables, its blocks, and the prologue around them.
//!
//! The other modules here add methods to [`Function`], each for one kind of instruction or expression.

use std::collections::BTreeSet;
use std::fmt::Write;

use p4k_artifact::Interface;
use p4k_ir::VarId;

use super::declarations::Declarations;
use super::limbs::{Limbs, ZERO, limb_count};
use super::region;
use super::storage::{MapStruct, Storage};
use crate::graph::{ApplySite, Graph, SaveArea};
use crate::optimise::Liveness;
use crate::programs::{BpfProgram, Role};

/// With `Storage::All`, a longer array of arguments or results is in the map.
const MAX_STACK_LIMBS: usize = 8;

/// Appends a line of C to a function.
macro_rules! line {
    ($function:expr, $($format:tt)*) => {{
        let text = format!($($format)*);
        $function.line(&text)
    }};
}
pub(super) use line;

pub struct Function<'a> {
    pub interface: &'a Interface,
    pub graph: &'a Graph,
    pub role: Role,
    pub declarations: &'a mut Declarations,
    /// The labels of the epilogue that the body jumps to.
    pub epilogue_labels: BTreeSet<&'static str>,
    pub sites: BTreeSet<ApplySite>,
    /// Whether the body uses `s`, the pointer to the variables that live in a map.
    pub uses_scratch: bool,
    /// The save area that the C variable `area` points at, so that a block looks it up only once.
    pub open_area: Option<SaveArea>,
    storage: Storage,
    /// For each variable, whether it lives in the map.
    in_memory: Vec<bool>,
    locals: BTreeSet<VarId>,
    body: String,
    temporaries: usize,
    /// How many temporaries the present instruction keeps in memory.
    spilled: usize,
}

impl<'a> Function<'a> {
    pub fn write(
        interface: &'a Interface,
        program: &'a BpfProgram,
        storage: Storage,
        declarations: &'a mut Declarations,
    ) -> String {
        let graph = &program.graph;
        let liveness = Liveness::of(graph);

        let mut in_memory = vec![storage == Storage::All; graph.widths.len()];
        if storage == Storage::Crossing {
            for var in liveness.crossing().iter() {
                in_memory[var.0 as usize] = true;
            }
        }

        let mut region_of = vec![None; graph.blocks.len()];
        for region in &program.regions {
            region.blocks.iter().for_each(|&id| region_of[id] = Some(region));
            region::variables(graph, region).iter().for_each(|var| in_memory[var.0 as usize] = true);
        }

        let mut function = Self {
            interface,
            graph,
            role: program.role,
            declarations,
            epilogue_labels: BTreeSet::new(),
            sites: BTreeSet::new(),
            uses_scratch: false,
            open_area: None,
            storage,
            in_memory,
            locals: BTreeSet::new(),
            body: String::new(),
            temporaries: 0,
            spilled: 0,
        };
        function.zero(liveness.at_start(0).iter());

        let predecessors = graph.predecessor_counts();
        for (id, block) in graph.blocks.iter().enumerate() {
            if region_of[id].is_some_and(|region| region.blocks[0] != id) {
                continue;
            }

            _ = writeln!(function.body, "b{id}:;");
            function.open_area = None;
            if let Some(region) = region_of[id] {
                function.call_region(region);
                continue;
            }

            // Where paths join, LLVM must reload from the map, or the verifier would still know the values.
            if storage == Storage::Crossing && predecessors[id] > 1 {
                function.line("P4K_FORGET();");
            }

            for inst in &block.insts {
                function.spilled = 0;
                function.inst(inst);
            }
            function.exit(&block.exit);
        }

        function.finish(program.function_name())
    }

    fn zero(&mut self, vars: impl Iterator<Item = VarId>) {
        let (in_memory, local): (Vec<_>, Vec<_>) = vars.partition(|var| self.in_memory[var.0 as usize]);

        for var in local {
            self.set(var, vec![ZERO.to_owned(); limb_count(self.graph.width(var))]);
        }

        for &var in &in_memory {
            let width = self.graph.width(var);
            self.memory().cleared_value(format!("v{}", var.0), width);
        }
        if !in_memory.is_empty() {
            self.uses_scratch = true;
            self.line("P4K_CLEAR(s);");
        }
    }

    fn finish(mut self, name: &str) -> String {
        if self.role == Role::Sample {
            return self.finish_for_samples(name);
        }

        let is_xdp = self.role == Role::Xdp;
        let section = if is_xdp { "xdp" } else { "tc" };
        let parameter = format!("{} *ctx", self.context_type());

        let mut text = format!("\nINLINE int {name}_body({parameter})\n{{\n");
        _ = writeln!(
            text,
            "\tconst struct p4k_run run = {{ ctx, {}, p4k_element(&p4k_context, 0) }};",
            u8::from(is_xdp)
        );
        text += "\tif (!run.context) return p4k_discard(run);\n";

        text += &self.local_declarations();
        text += &self.admission();
        text += &self.open_memory("p4k_scratch", if is_xdp { "0" } else { "run.context->depth" });

        let epilogue = self.epilogue();
        let entry = format!("SEC(\"{section}\") int {name}({parameter}) {{ return {name}_body(ctx); }}");
        format!("{text}{}{epilogue}}}\n{entry}\n", self.body)
    }

    fn finish_for_samples(self, name: &str) -> String {
        let parameters = "struct p4k_sample *sample";

        let mut text = format!("\nINLINE int {name}_body({parameters})\n{{\n");
        text += "\tconst struct p4k_run run = { NULL, 0, p4k_element(&p4k_context, 0) };\n";
        text += "\tif (!run.context || !sample) return 1;\n";
        text += &self.local_declarations();
        text += &self.open_memory("p4k_locals", "0");
        text += &self.body;
        text += "refused:\nsplit:\n\treturn 1;\n}\n";

        _ = writeln!(
            text,
            "__attribute__((weak)) NOINLINE int {name}({parameters}) {{ return {name}_body(sample); }}"
        );
        text
    }

    fn local_declarations(&self) -> String {
        let mut text = "\tu64 outcome, operand, service;\n\tu8 *p, *head;\n\tvoid *area;\n".to_owned();

        for &var in &self.locals {
            _ = writeln!(text, "\tu64 {};", self.local(var).join(", "));
        }
        for site in &self.sites {
            _ = writeln!(text, "\tstruct p4k_t{}_match m{};", site.table, site.number);
        }
        text
    }

    /// The C that decides whether the body runs on this frame, and counts the frame.
    fn admission(&self) -> String {
        let checksum =
            if self.declarations.may_see_checksum { "P4K_MAY_SEE_CHECKSUM" } else { "P4K_SEES_NO_CHECKSUM" };
        match self.role {
            Role::Tc => format!(
                "\toutcome = (u32)p4k_admit(run, {checksum});\n\tif (unlikely(outcome == P4K_PASSES)) goto step_aside;\n\
                 \tif (unlikely(outcome != P4K_ADMITTED)) goto decided;\n"
            ),
            Role::Xdp => {
                "\tif (run.context->packet.path == P4K_FROM_PORT) p4k_count_arrival(run);\n".to_owned()
            }
            Role::TcCopy | Role::Sample => String::new(),
        }
    }

    /// Points `s` at the variables that are in a map, if there are any.
    fn open_memory(&self, map: &str, index: &str) -> String {
        if !self.uses_scratch {
            return String::new();
        }

        let qualifier = if self.storage == Storage::All { "volatile " } else { "" };
        format!(
            "\t{qualifier}struct {map} *s = p4k_element(&{map}, {index});\n\tif (!s) goto refused;\n\tP4K_CENTRE(s);\n"
        )
    }

    /// What `s` points at.
    pub fn memory(&mut self) -> &mut MapStruct {
        if self.role == Role::Sample { &mut self.declarations.locals } else { &mut self.declarations.scratch }
    }

    pub fn context_type(&self) -> &'static str {
        if self.role == Role::Xdp { "struct xdp_md" } else { "struct __sk_buff" }
    }

    pub fn line(&mut self, text: &str) {
        _ = writeln!(self.body, "\t{text}");
    }

    fn local(&self, var: VarId) -> Limbs {
        (0..limb_count(self.graph.width(var))).map(|limb| format!("v{}_{limb}", var.0)).collect()
    }

    /// The C lvalues of a variable's limbs.
    pub fn lvalues(&mut self, var: VarId) -> Limbs {
        if !self.in_memory[var.0 as usize] {
            self.locals.insert(var);
            return self.local(var);
        }

        self.uses_scratch = true;
        let width = self.graph.width(var);
        let members = self.memory().value(format!("v{}", var.0), width);
        members.iter().map(|member| format!("s->{member}")).collect()
    }

    pub fn read(&mut self, var: VarId) -> Limbs {
        let lvalues = self.lvalues(var);
        if !self.in_memory[var.0 as usize] {
            return lvalues;
        }

        let values = lvalues.iter().map(|place| format!("(u64){place}")).collect();
        if self.storage == Storage::All && lvalues.len() > 1 { values } else { self.copy_all(values) }
    }

    /// No limb of `value` may read `var`, unless it is the only one.
    pub fn set(&mut self, var: VarId, value: Limbs) {
        for (place, limb) in self.lvalues(var).iter().zip(value) {
            line!(self, "{place} = {limb};");
        }
    }

    /// Puts a limb in a temporary, unless it is a name or a literal already. Its value has `limbs` in all.
    pub fn bind(&mut self, limb: String, limbs: usize) -> String {
        let is_plain = limb.starts_with("(u64)s->") && !limb.contains(' ')
            || limb.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        if is_plain { limb } else { self.copy(&limb, limbs) }
    }

    pub fn bind_all(&mut self, value: Limbs) -> Limbs {
        let limbs = value.len();
        value.into_iter().map(|limb| self.bind(limb, limbs)).collect()
    }

    pub fn copy_all(&mut self, value: Limbs) -> Limbs {
        value.iter().map(|limb| self.copy(limb, value.len())).collect()
    }

    /// Makes room in `s->temporary` until the end of the instruction, and returns where it starts.
    fn reserve(&mut self, limbs: usize) -> usize {
        let start = self.spilled;
        self.spilled += limbs;
        self.uses_scratch = true;
        self.memory().array("temporary", start + limbs);
        start
    }

    /// A pointer to room in the map for an array, if it is too long for the stack of such a program.
    pub fn array_in_memory(&mut self, limbs: usize) -> Option<String> {
        let is_long = self.storage == Storage::All && limbs > MAX_STACK_LIMBS;
        is_long.then(|| format!("(s->temporary + {})", self.reserve(limbs)))
    }

    /// Puts a limb in a new temporary. With `Storage::All`, those of wide values are in the map.
    pub fn copy(&mut self, limb: &str, limbs: usize) -> String {
        if self.storage == Storage::All && limbs > 1 {
            let place = format!("s->temporary[{}]", self.reserve(1));
            line!(self, "{place} = {limb};");
            return format!("(u64){place}");
        }

        self.temporaries += 1;
        line!(self, "u64 t{} = {limb};", self.temporaries);
        format!("t{}", self.temporaries)
    }
}
