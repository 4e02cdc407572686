//! Calls of the functions that `crate::assembly` writes.

use p4k_ir::VarId;

use super::function::{Function, line};
use crate::assembly::Region;
use crate::graph::{Effect, Graph, Inst};
use crate::programs::Role;

/// The name of a region's function.
pub fn name(role: Role, region: &Region) -> String {
    format!("{}_b{}", role.function_name(), region.blocks[0])
}

/// The variables that a region reads or sets, which must all live in the map.
pub fn variables(graph: &Graph, region: &Region) -> Vec<VarId> {
    let mut vars = Vec::new();
    for block in region.blocks.iter().map(|&id| &graph.blocks[id]) {
        vars.extend(block.insts.iter().flat_map(Inst::defined));
        for arg in block.insts.iter().flat_map(|inst| &inst.args).chain(block.exit.args()) {
            arg.for_each_var(&mut |var| vars.push(var));
        }
    }

    vars.sort_unstable();
    vars.dedup();
    vars
}

impl Function<'_> {
    pub fn call_region(&mut self, region: &Region) {
        self.make_room_for(region);
        self.declarations.headers.insert("region");

        if let Some(area) = region.area {
            self.open(area);
        }
        let area = if region.area.is_some() { "area" } else { "(void *)s" };

        let cases: String =
            (1..).zip(&region.exits).map(|(case, next)| format!("case {case}: goto b{next}; ")).collect();
        let call = format!("{}(ctx, (void *)s, run.context, {area})", name(self.role, region));
        line!(self, "switch ({call}) {{ {cases}default: goto refused; }}");
    }

    /// Adds what the region uses to the maps' structs.
    fn make_room_for(&mut self, region: &Region) {
        let graph = self.graph;
        for var in variables(graph, region) {
            self.lvalues(var);
        }

        // Even a region without variables is passed the map.
        self.varbit_buffer(8);

        for inst in region.blocks.iter().flat_map(|&id| &graph.blocks[id].insts) {
            match (&inst.effect, inst.defined().next()) {
                (Effect::Save(area, slot) | Effect::Restore(area, slot), _) => _ = self.slot(*area, *slot),
                (Effect::LoadBytes, Some(var)) => _ = self.varbit_buffer(graph.width(var)),
                (Effect::StoreBytes, _) => _ = self.varbit_buffer(inst.args[2].width),
                _ => {}
            }
        }
    }
}
