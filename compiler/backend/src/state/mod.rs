//! The C for a program's tables and externs: their maps, and the functions through which generated code
//! uses them. Names come from ids alone.
//!
//! These functions take and give fields as a `u64` array with each field's limbs, least significant first.
//!
//! ```text
//! table 0         p4k_t0_lookup, and p4k_t0_a1_params for its action 1
//! counter 0       p4k_c0_count
//! meter 0         p4k_m0_execute
//! register 0      p4k_r0_read, p4k_r0_write
//! digest 0        p4k_d0_send
//! ```

mod externs;
mod fields;
mod folded;
mod learnt;
mod table;

use p4k_artifact::Interface;
use p4k_artifact::layout::{COUNTER_WORDS, CellArray, Layout, MapId, MapKind, TooLarge};

/// A key or an entry of more words than this is put together in a per-CPU map, not on the stack.
const MAX_STACK_WORDS: u32 = 10;

pub fn declarations(interface: &Interface) -> Result<String, TooLarge> {
    let layout = Layout::of(interface)?;

    let mut c = CSource::default();
    for id in 0..layout.tables.len() {
        table::declare(&mut c, id, interface, &layout);
    }
    externs::declare(&mut c, interface, &layout);

    let mut head = CSource::default();
    for header in ["classifier", "externs", "learnt"] {
        head.line(format!("#include <p4k/{header}.h>"));
    }
    for (id, map) in layout.maps.iter().enumerate() {
        head.line(map_declaration(MapId(id), map.kind));
    }
    if c.staged_words > 0 {
        head.line(format!("MAP(p4k_stage, BPF_MAP_TYPE_PERCPU_ARRAY, 4, {}, 1, 0);", c.staged_words * 8));
    }

    Ok(head.text + &c.text)
}

fn map_declaration(id: MapId, kind: MapKind) -> String {
    let name = id.name();
    match kind {
        MapKind::Memory { bytes } => format!("P4K_ARRAY(u8, {name}, {bytes});"),
        MapKind::Counters { cells } => {
            format!("MAP({name}, BPF_MAP_TYPE_PERCPU_ARRAY, 4, {}, {cells}, 0);", COUNTER_WORDS * 8)
        }
        MapKind::Learnt { key_bytes, value_bytes, entries } => {
            format!("MAP({name}, BPF_MAP_TYPE_HASH, {key_bytes}, {value_bytes}, {entries}, 0);")
        }
        MapKind::Ring { bytes } => format!("MAP({name}, BPF_MAP_TYPE_RINGBUF, 0, 0, {bytes}, 0);"),
    }
}

/// The address of the cell at the C expression `index`.
fn cell_address(cells: &CellArray, index: &str) -> String {
    format!("p4k_cell({} + {}, {index}, {}, {})", cells.map.name(), cells.offset, cells.count, cells.stride)
}

/// C text under construction.
#[derive(Default)]
struct CSource {
    text: String,
    depth: usize,
    /// The size of the largest buffer that did not fit on the stack.
    staged_words: u32,
}

impl CSource {
    fn line(&mut self, line: impl AsRef<str>) {
        self.text.extend(std::iter::repeat_n('\t', self.depth));
        self.text.push_str(line.as_ref());
        self.text.push('\n');
    }

    fn lines(&mut self, lines: impl IntoIterator<Item = String>) {
        for line in lines {
            self.line(line);
        }
    }

    fn block(&mut self, head: impl AsRef<str>, body: impl FnOnce(&mut Self)) {
        self.line(format!("{} {{", head.as_ref()));
        self.depth += 1;
        body(self);
        self.depth -= 1;
        self.line("}");
    }

    /// Keeps LLVM from holding a copy of a buffer on the stack, when it is too long for that.
    fn forget_if_staged(&mut self, words: u32) {
        if words > MAX_STACK_WORDS {
            self.line("P4K_FORGET();");
        }
    }

    /// Runs `body` with `buffer`, which has room for `words`.
    fn with_buffer(&mut self, words: u32, body: impl FnOnce(&mut Self)) {
        if words <= MAX_STACK_WORDS {
            self.line(format!("u64 buffer[{words}];"));
            return body(self);
        }

        self.staged_words = self.staged_words.max(words);
        self.line("u64 *buffer = bpf_map_lookup_elem(&p4k_stage, &(u32){0});");
        self.block("if (buffer)", body);
    }
}
