//! A table's lookup and its actions' parameters.

use p4k_artifact::Interface;
use p4k_artifact::layout::{
    Index, Layout, TRIE_MAX_CHAIN, TRIE_MIN_ROOT_STRIDE, TRIE_MIN_STRIDE, TableLayout,
};

use super::{CSource, cell_address, fields, folded, learnt};

/// The words of a `struct p4k_cursor`.
const CURSOR_WORDS: u32 = 4;

pub fn declare(c: &mut CSource, id: usize, interface: &Interface, layout: &Layout) {
    let table = &interface.tables[id];
    let layout = &layout.tables[id];
    let name = format!("p4k_t{id}");
    let is_folded = folded::applies(table, layout);
    // A match points at its row's parameters, unless they may come from elsewhere too.
    let copies_params = is_folded || layout.learnt.is_some();

    c.line(format!("#define {name} {}", description(layout)));
    declare_match(c, &name, layout, copies_params);
    if layout.index == Index::Classifier && !is_folded {
        declare_classifier(c, &name, layout);
    }

    let has_selector = table.profile.is_some_and(|id| interface.profiles[id.index()].has_selector);
    let read_row = |c: &mut CSource| {
        c.line(format!("const struct p4k_row *row = p4k_row({name}, found);"));
        c.line("m->hit = row->hit & 1;");
        c.line("m->cell = row->cell;");
        if has_selector {
            c.line(format!("row = p4k_select({name}, row, selector_hash);"));
        }
        c.line("m->action = row->action - 1;");
        if copies_params {
            c.lines((0..layout.row.param_words).map(|at| format!("m->params[{at}] = row->params[{at}];")));
        } else {
            c.line("m->params = row->params;");
        }
    };

    let signature =
        format!("INLINE void {name}_lookup(const u64 *key, u32 selector_hash, struct {name}_match *m)");
    c.block(signature, |c| {
        if is_folded && folded::search(c, table, layout).is_complete() {
            return;
        }

        c.line(format!("struct p4k_root root = p4k_root({name});"));
        c.line("u32 found = root.miss;");
        if !is_folded && layout.index != Index::None {
            c.block("if (root.index)", |c| search(c, &name, layout));
        }

        read_row(c);
        if let Some(last_hits) = &layout.last_hits {
            c.line(format!("if (m->hit) p4k_note_hit({});", cell_address(last_hits, "m->cell")));
        }
        if let Some(learnt) = &layout.learnt {
            learnt::search(c, layout, learnt);
        }
    });

    for (action, packing) in layout.params.iter().enumerate() {
        let signature =
            format!("INLINE void {name}_a{action}_params(const struct {name}_match *m, u64 *params)");
        c.block(signature, |c| c.lines(fields::unpack(packing, "m->params", "params")));
    }

    learnt::declare_writes(c, &name, layout);
}

/// The struct that a lookup fills.
fn declare_match(c: &mut CSource, name: &str, layout: &TableLayout, copies_params: bool) {
    let params = if copies_params {
        format!("u64 params[{}]", layout.row.param_words)
    } else {
        "const u64 *params".into()
    };
    let learnt = if layout.learnt.is_some() { "struct p4k_learnt *learnt; " } else { "" };

    c.line(format!("struct {name}_match {{ u32 hit, action, cell; {params}; {learnt}}};"));
}

/// The table's `struct p4k_table`, as a constant.
fn description(layout: &TableLayout) -> String {
    let TableLayout { arena, row, key, key_bits, .. } = layout;
    let link = row.link.unwrap_or(0);
    // Without priorities, a classifier has all of a row's rank above its link.
    let rank = if layout.uses_priorities { row.words + 1 } else { 0 };

    format!(
        "((struct p4k_table){{ {} + {}, {}, {key_bits}, {}, {}, {}, {}, {link}, {}, {rank}, {} }})",
        arena.map.name(),
        arena.offset,
        arena.bytes,
        key.words,
        row.stored_words,
        row.value,
        row.mask.unwrap_or(0),
        row.words,
        u32::from(layout.may_have_lines()),
    )
}

/// Sets `found` from the index.
fn search(c: &mut CSource, name: &str, layout: &TableLayout) {
    let call = match layout.index {
        Index::None => return,
        Index::Direct => format!("p4k_find_direct({name}, root, words)"),
        Index::Hash => format!("p4k_find_hash({name}, root, words)"),
        Index::Trie => {
            let depth = 1 + layout.key_bits.saturating_sub(TRIE_MIN_ROOT_STRIDE).div_ceil(TRIE_MIN_STRIDE);
            format!("p4k_find_trie({name}, root, words, {depth}, {TRIE_MAX_CHAIN})")
        }
        Index::Classifier => {
            return c.with_buffer(CURSOR_WORDS + layout.key.words, |c| {
                c.lines(fields::pack(&layout.key, "key", "buffer", CURSOR_WORDS));
                c.forget_if_staged(CURSOR_WORDS + layout.key.words);
                c.line(format!("found = {name}_find(root, (void *)buffer);"));
            });
        }
    };

    c.with_buffer(layout.key.words, |c| {
        c.line("u64 *words = buffer;");
        c.lines(fields::pack(&layout.key, "key", "words", 0));
        c.forget_if_staged(layout.key.words);
        c.line(format!("found = {call};"));
    });
}

fn declare_classifier(c: &mut CSource, name: &str, layout: &TableLayout) {
    let mut conditions = Vec::new();
    let mut at = layout.row.ranges;
    for limbs in &layout.ranges {
        let mut above_low = Vec::new();
        let mut below_high = Vec::new();
        for &(limb, sign) in limbs {
            let sign = fields::constant(sign);
            let bits = format!("({} ^ {sign})", fields::read(limb, "key"));
            above_low.push((format!("row[{at}]"), bits.clone()));
            below_high.push((bits, format!("row[{}]", at + 1)));
            at += 2;
        }
        conditions.extend([fields::at_most(above_low), fields::at_most(below_high)]);
    }

    c.block(format!("INLINE u32 {name}_in_ranges(const u64 *key, const u64 *row)"), |c| {
        c.line(format!("return {};", fields::all(conditions)));
    });
    c.line(format!("P4K_CLASSIFIER({name}, {})", layout.key.words));
}
