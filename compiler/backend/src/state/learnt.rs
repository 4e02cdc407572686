//! The entries of a table that the data plane writes.

use p4k_artifact::layout::{LEARNT_HEADER_WORDS, LearntLayout, TableLayout};

use super::{CSource, fields};

/// Statements that replace a miss by a learnt entry, if there is one.
pub fn search(c: &mut CSource, layout: &TableLayout, learnt: &LearntLayout) {
    c.line("m->learnt = NULL;");
    c.line("if (m->hit) return;");
    with_key(c, layout, 0, |c| {
        c.line(format!("m->learnt = p4k_find_learnt(&{}, buffer);", learnt.map.name()))
    });

    c.line("if (!m->learnt) return;");
    c.line("m->hit = 1;");
    c.line("m->action = m->learnt->action;");

    // Copied at once, since the kernel reuses a deleted entry's memory without waiting for its readers.
    let copy =
        |at| format!("m->params[{at}] = ((volatile u64 *)m->learnt)[{}];", learnt.params as usize + at);
    c.lines((0..layout.row.param_words).map(copy));
}

pub fn declare_writes(c: &mut CSource, name: &str, layout: &TableLayout) {
    c.block(format!("INLINE void {name}_set_idle(const struct {name}_match *m, u64 idle_ns)"), |c| {
        if layout.learnt.is_some() {
            c.line("if (m->learnt) p4k_set_idle(m->learnt, idle_ns);");
        }
    });

    c.block(format!("INLINE u32 {name}_is_learnt(const struct {name}_match *m)"), |c| {
        c.line(if layout.learnt.is_some() { "return m->learnt != NULL;" } else { "return 0;" });
    });

    let Some(learnt) = &layout.learnt else { return };
    let map = learnt.map.name();
    let parameters = "const u64 *key, u32 action, const u64 *params, u64 idle_ns";

    c.block(format!("INLINE u32 {name}_insert({parameters})"), |c| {
        with_entry(c, layout, learnt, |c| {
            c.line(format!("return !bpf_map_update_elem(&{map}, buffer, entry, BPF_ANY);"));
        });
        c.line("return 0;");
    });

    // `holds` says whether inserting would change nothing but the entry's age, which a lookup renews too.
    // That is never so for an entry with counters, since inserting resets them.
    c.block(format!("INLINE u32 {name}_holds({parameters})"), |c| {
        if learnt.counters.is_empty() {
            with_entry(c, layout, learnt, |c| {
                c.line(format!("struct p4k_learnt *held = p4k_find_learnt(&{map}, buffer);"));
                c.line("if (!held) return 0;");
                c.line("u64 difference = (held->action ^ action) | (held->idle_ns ^ idle_ns);");
                let words = learnt.params..learnt.words;
                c.lines(words.map(|at| format!("difference |= ((u64 *)held)[{at}] ^ entry[{at}];")));
                c.line("return !difference;");
            });
        }
        c.line("return 0;");
    });

    c.block(format!("INLINE void {name}_delete(const u64 *key)"), |c| {
        with_key(c, layout, 0, |c| c.line(format!("bpf_map_delete_elem(&{map}, buffer);")));
    });
}

/// Runs `body` with the packed key in `buffer`, and the entry to insert in `entry`.
fn with_entry(c: &mut CSource, layout: &TableLayout, learnt: &LearntLayout, body: impl FnOnce(&mut CSource)) {
    with_key(c, layout, learnt.words, |c| {
        c.line(format!("u64 *entry = buffer + {};", key_words(layout)));
        c.line("*(struct p4k_learnt *)entry = (struct p4k_learnt){ action, idle_ns, bpf_ktime_get_coarse_ns() };");
        c.lines((LEARNT_HEADER_WORDS..learnt.words).map(|at| format!("entry[{at}] = 0;")));

        for (action, packing) in layout.params.iter().enumerate() {
            c.block(format!("if (action == {action})"), |c| {
                c.lines(fields::pack(packing, "params", "entry", learnt.params));
            });
        }

        body(c);
    });
}

fn key_words(layout: &TableLayout) -> u32 {
    layout.key.words.max(1)
}

/// Runs `body` with the packed key in `buffer`, and room for `more_words` after it.
fn with_key(c: &mut CSource, layout: &TableLayout, more_words: u32, body: impl FnOnce(&mut CSource)) {
    c.with_buffer(key_words(layout) + more_words, |c| {
        c.line("buffer[0] = 0;");
        c.lines(fields::pack(&layout.key, "key", "buffer", 0));
        body(c);
    });
}
