// Each kind of table. A frame names a table and holds its key, and leaves with the result.
#include "common.p4"

header query_t { bit<8> which; bit<32> a; bit<16> b; bit<4> c; bit<12> d; }
header wide_t { bit<128> key; bit<128> value; }
header answer_t { bit<4> hit; bit<4> ran; bit<8> value; }
struct headers_t { ethernet_t ethernet; query_t query; answer_t answer; wide_t wide; }
struct metadata_t { bit<8> set; }
struct pair_t { bit<16> b; bit<4> c; }

INGRESS_PARSER(Parse) {
    value_set<bit<32>>(4) numbers;
    value_set<pair_t>(4) pairs;
    value_set<bit<128>>(4) wides;
    state start {
        meta.set = 0;
        pkt.extract(hdr.ethernet);
        pkt.extract(hdr.query);
        pkt.extract(hdr.answer);
        transition select(hdr.query.which) { 0x20: number; 0x21: pair; 0x30 &&& 0xf0: wide; default: accept; }
    }
    state number { transition select(hdr.query.a) { 7: early; numbers: member; default: accept; } }
    state pair { transition select(hdr.query.b, hdr.query.c) { pairs: member; default: accept; } }
    state wide { pkt.extract(hdr.wide); transition select(hdr.wide.key) { wides: member; default: accept; } }
    state member { meta.set = 0x5e; transition accept; }
    state early { meta.set = 0xea; transition accept; }
}

INGRESS(Lookup) {
    DirectCounter<bit<64>>(PSA_CounterType_t.PACKETS_AND_BYTES) acl_hits;
    DirectCounter<bit<32>>(PSA_CounterType_t.PACKETS) chosen_hits;
    ActionProfile(16) profile;
    ActionSelector(PSA_HashAlgorithm_t.IDENTITY, 16, 16) selector;
    ActionSelector(PSA_HashAlgorithm_t.CRC32, 16, 32) hashing;

    action set(bit<8> value) { hdr.answer.value = value; }
    action sum(bit<8> first, bit<3> second) { hdr.answer.value = first + (bit<8>) second; }
    action set_counted(bit<8> value) { set(value); acl_hits.count(); }
    action set_chosen(bit<8> value) { set(value); chosen_hits.count(); }
    action set_wide(bit<128> value) { hdr.wide.value = value; }

    table exact_keys {
        key = { hdr.query.a: exact; hdr.query.d: exact; hdr.wide.isValid(): exact; }
        actions = { set; sum; NoAction; }
    }
    table prefixes { key = { hdr.query.a: lpm; } actions = { set; } default_action = set(0xdd); }
    table prefixes_per_key { key = { hdr.query.a: lpm; hdr.query.c: exact; } actions = { set; NoAction; } }
    table acl {
        key = { hdr.query.a: ternary; hdr.query.b: range; hdr.query.c: optional; hdr.query.d: lpm; }
        actions = { set_counted; }
        default_action = set_counted(0xdd);
        psa_direct_counter = acl_hits;
    }
    table fixed {
        key = { hdr.query.b: exact; }
        actions = { set; sum; }
        const entries = { 1: set(0x11); 2: sum(0x20, 2); }
        const default_action = set(0xcd);
    }
    table fixed_masks {
        key = { hdr.query.b: ternary; hdr.query.c: ternary; }
        actions = { set; NoAction; }
        const entries = { (0x1200 &&& 0xff00, _): set(1); (0x0034 &&& 0x00ff, 5): set(2); (_, 5): set(3); }
    }
    table fixed_prefixes {
        key = { hdr.query.b: lpm; }
        actions = { set; NoAction; }
        const entries = { 0x1000 &&& 0xf000: set(4); 0x1200 &&& 0xff00: set(8); }
    }
    table preset {
        key = { hdr.query.b: ternary; }
        actions = { set; NoAction; }
        entries = { priority = 10: 0x0100 &&& 0x0f00: set(10); priority = 30: 0x0001 &&& 0x000f: set(30); }
    }
    table signed_range { key = { (int<16>) hdr.query.b: range @name("number"); } actions = { set; NoAction; } }
    table keyless { actions = { set; } default_action = set(1); }
    table indirect { key = { hdr.query.b: exact; } actions = { set; sum; NoAction; } psa_implementation = profile; }
    table indirect_prefixes { key = { hdr.query.a: lpm; } actions = { set; sum; NoAction; } psa_implementation = profile; }
    table chosen {
        key = { hdr.query.a: lpm; hdr.query.b: selector; }
        actions = { set_chosen; NoAction; }
        psa_implementation = selector;
        psa_empty_group_action = set_chosen(0xee);
        psa_direct_counter = chosen_hits;
    }
    table hashed {
        key = { hdr.query.c: exact; hdr.query.a: selector; hdr.query.b: selector; }
        actions = { set; sum; NoAction; }
        psa_implementation = hashing;
    }
    table hashed_too {
        key = { hdr.query.d: ternary; hdr.query.a: selector; hdr.query.b: selector; }
        actions = { set; sum; NoAction; }
        psa_implementation = hashing;
    }
    table wide_exact { key = { hdr.wide.key: exact; } actions = { set_wide; NoAction; } }
    table wide_prefixes { key = { hdr.wide.key: lpm; } actions = { set_wide; NoAction; } }
    table wide_masks { key = { hdr.wide.key: ternary; hdr.wide.value[99:0]: range @name("low"); } actions = { set_wide; NoAction; } }

    apply {
        bool hit = false;
        send_to_port(ostd, PORT(2));
        hdr.answer.value = meta.set;
        switch (hdr.query.which) {
            0x01: { hit = exact_keys.apply().hit; }
            0x02: { hit = prefixes.apply().hit; }
            0x03: { hit = !prefixes_per_key.apply().miss; }
            0x04: { hit = acl.apply().hit; }
            0x05: { hit = fixed.apply().hit; }
            0x06: { hit = fixed_masks.apply().hit; }
            0x07: { hit = fixed_prefixes.apply().hit; }
            0x08: { hit = preset.apply().hit; }
            0x09: { hit = signed_range.apply().hit; }
            0x0a: { hit = keyless.apply().hit; }
            0x10: {
                switch (indirect.apply().action_run) {
                    set: { hdr.answer.ran = 1; }
                    sum: { hdr.answer.ran = 2; }
                    default: { hdr.answer.ran = 3; }
                }
            }
            0x11: { hit = indirect_prefixes.apply().hit; }
            0x12: { hit = chosen.apply().hit; }
            0x13: {
                switch (hashed.apply().action_run) {
                    set: { hdr.answer.ran = 1; }
                    sum: { hdr.answer.ran = 2; }
                }
            }
            0x14: { hit = hashed_too.apply().hit; }
            0x31: { hit = wide_exact.apply().hit; }
            0x32: { hit = wide_prefixes.apply().hit; }
            0x33: { hit = wide_masks.apply().hit; }
        }
        hdr.answer.hit = (bit<4>) (bit<1>) hit;
        hdr.query.setInvalid();
    }
}

INGRESS_DEPARSER(Deparse) { apply { pkt.emit(hdr); } }

P4K_NO_EGRESS(Parse(), Lookup(), Deparse());
