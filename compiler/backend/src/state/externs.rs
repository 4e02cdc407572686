//! Counters, meters, registers, digests and the lock.

use p4k_artifact::Interface;
use p4k_artifact::interface::{Cells, Counter, CounterUnit, Digest, Meter, MeterUnit};
use p4k_artifact::layout::{COUNTER_WORDS, LEARNT_HEADER_WORDS, Layout, MapId, Packing, RegisterLayout};

use super::{CSource, cell_address, fields};

pub fn declare(c: &mut CSource, interface: &Interface, layout: &Layout) {
    c.line(format!("#define p4k_common_state ((struct p4k_common *){})", layout.common.map.name()));
    c.line("INLINE u32 p4k_lock(void) { return p4k_acquire(&p4k_common_state->lock, P4K_ATOMIC_WAIT_NS); }");
    c.line("INLINE void p4k_unlock(void) { p4k_release(&p4k_common_state->lock); }");

    for (id, counter) in interface.counters.iter().enumerate() {
        declare_counter(c, id, counter, layout);
    }
    for (id, meter) in interface.meters.iter().enumerate() {
        declare_meter(c, id, meter, layout);
    }
    for (id, register) in layout.registers.iter().enumerate() {
        declare_register(c, id, register);
    }

    if let Some(ring) = layout.ring {
        for (id, (digest, packing)) in interface.digests.iter().zip(&layout.digests).enumerate() {
            declare_digest(c, id, digest, packing, ring);
        }
    }
}

/// The parameter that picks a cell, and the cell's number in terms of it.
fn cell_parameter(cells: &Cells) -> (String, &'static str) {
    match cells {
        Cells::Indexed { .. } => ("u32 index".into(), "index"),
        Cells::Direct(table) => (format!("const struct p4k_t{table}_match *m"), "m->cell"),
    }
}

fn declare_counter(c: &mut CSource, id: usize, counter: &Counter, layout: &Layout) {
    let cells = &layout.counters[id];
    let (parameter, cell) = cell_parameter(&counter.cells);
    let amounts = match counter.unit {
        CounterUnit::Packets => "packets, 0",
        CounterUnit::Bytes => "0, bytes",
        CounterUnit::PacketsAndBytes => "packets, bytes",
    };

    c.block(format!("INLINE void p4k_c{id}_count({parameter}, u32 packets, u32 bytes)"), |c| {
        match counter.cells {
            Cells::Indexed { size, .. } => c.line(format!("if (index >= {size}U) return;")),
            Cells::Direct(table) => {
                let learnt = layout.tables[table.index()].learnt.iter().flat_map(|learnt| &learnt.counters);
                if let Some((_, at)) = learnt.zip(0..).find(|(counter, _)| counter.index() == id) {
                    let counter = format!("(u64 *)m->learnt + {}", LEARNT_HEADER_WORDS + COUNTER_WORDS * at);
                    c.line(format!("if (m->learnt) return p4k_count_learnt({counter}, {amounts});"));
                }
            }
        }
        c.line(format!("p4k_count(&{}, {} + {cell}, {amounts});", cells.map.name(), cells.offset));
    });
}

fn declare_meter(c: &mut CSource, id: usize, meter: &Meter, layout: &Layout) {
    let (parameter, cell) = cell_parameter(&meter.cells);
    let cost = match meter.unit {
        MeterUnit::Packets => "packets",
        MeterUnit::Bytes => "bytes",
    };

    c.block(format!("INLINE struct p4k_meter *p4k_m{id}_find({parameter})"), |c| {
        match meter.cells {
            Cells::Indexed { size, .. } => c.line(format!("if (index >= {size}U) return NULL;")),
            // Nothing can give a learnt entry rates.
            Cells::Direct(table) => c.line(format!("if (p4k_t{table}_is_learnt(m)) return NULL;")),
        }
        c.line(format!("return p4k_if_configured({});", cell_address(&layout.meters[id], cell)));
    });

    let argument = if matches!(meter.cells, Cells::Direct(_)) { "m" } else { "index" };
    c.block(format!("INLINE u32 p4k_m{id}_execute({parameter}, u32 colour, u32 packets, u32 bytes)"), |c| {
        c.line(format!("return p4k_meter(p4k_m{id}_find({argument}), colour, {cost});"));
    });
}

fn declare_register(c: &mut CSource, id: usize, register: &RegisterLayout) {
    let RegisterLayout { cells, fields: packing, .. } = register;
    let words = packing.words;

    // A cell of one word is read and written atomically, and needs no lock. Waiting for the lock of a longer
    // one fails only if a loader died while holding it. The access then goes ahead, and releases the lock.

    let access = |c: &mut CSource, to: &str, from: &str| {
        c.block(format!("if (index < {}U)", cells.count), |c| {
            c.line(format!("volatile u64 *cell = {};", cell_address(cells, "index")));
            if words > 1 {
                c.line(format!("p4k_acquire((void *)&cell[{words}], P4K_CELL_WAIT_NS);"));
            }
            c.lines((0..words).map(|at| format!("{to}[{at}] = {from}[{at}];")));
            if words > 1 {
                c.line(format!("p4k_release((void *)&cell[{words}]);"));
            }
        });
    };

    c.block(format!("INLINE void p4k_r{id}_read(u32 index, u64 *fields)"), |c| {
        c.with_buffer(words, |c| {
            c.lines((0..words).map(|at| format!("buffer[{at}] = 0;")));
            access(c, "buffer", "cell");
            c.forget_if_staged(words);
            c.lines(fields::unpack(packing, "buffer", "fields"));
        });
    });

    c.block(format!("INLINE void p4k_r{id}_write(u32 index, const u64 *fields)"), |c| {
        c.with_buffer(words, |c| {
            c.lines(fields::pack(packing, "fields", "buffer", 0));
            c.forget_if_staged(words);
            access(c, "cell", "buffer");
        });
    });
}

fn declare_digest(c: &mut CSource, id: usize, digest: &Digest, packing: &Packing, ring: MapId) {
    c.block(format!("INLINE void p4k_d{id}_send(const u64 *fields)"), |c| {
        if digest.log_format.is_some() {
            c.line("if (!p4k_may_log(p4k_common_state)) return;");
        }

        let bytes = 8 + packing.words * 8;
        c.line(format!("u64 *message = bpf_ringbuf_reserve(&{}, {bytes}, 0);", ring.name()));
        c.block("if (!message)", |c| {
            c.line("__sync_fetch_and_add(&p4k_common_state->lost_digests, 1);");
            c.line("return;");
        });

        c.line(format!("message[0] = {id};"));
        c.lines(fields::pack(packing, "fields", "message", 1));
        c.line("bpf_ringbuf_submit(message, 0);");
    });
}
