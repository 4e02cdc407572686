//! Writes `p4k_charge`. A run on a sample only records the counters and meters that it uses, and this
//! function later applies each record for all the frames of the batch.

use std::collections::BTreeSet;
use std::fmt::Write;

use p4k_artifact::Interface;
use p4k_artifact::interface::Cells;

use crate::graph::{Effect, Graph};

pub fn function<'a>(interface: &Interface, graphs: impl Iterator<Item = &'a Graph>) -> String {
    let cell = |cells: &Cells| match cells {
        Cells::Indexed { .. } => "use->cell".to_owned(),
        Cells::Direct(table) => format!("&(struct p4k_t{table}_match){{ .cell = use->cell }}"),
    };

    let mut counters = BTreeSet::new();
    let mut meters = BTreeSet::new();
    for inst in graphs.flat_map(Graph::insts) {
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
