#include <v1model.p4>

@p4runtime_translation("example.com/tenant", bit<32>)
type bit<12> tenant_t;
@p4runtime_translation("example.com/vrf", string)
type bit<10> vrf_t;
enum bit<16> reason_t { NEW = 1, MOVED = 7 }

@controller_header("packet_in") @id(3)
header punt_t { @id(4) bit<9> port; @padding bit<7> unused; }
header ethernet_t { bit<48> dst; bit<48> src; bit<16> kind; }
struct headers_t { ethernet_t ethernet; }
struct inner_t { tenant_t tenant; }
struct meta_t { @name("outer") inner_t inner; }
struct notice_t { ethernet_t frame; tuple<reason_t, bool> why; }

parser Parse(packet_in pkt, out headers_t hdr, inout meta_t meta, inout standard_metadata_t std) {
    state start { pkt.extract(hdr.ethernet); transition accept; }
}

@name("Renamed")
control In(inout headers_t hdr, inout meta_t meta, inout standard_metadata_t std) {
    counter(8, CounterType.packets) arrivals;

    @id(0x01000021) @brief("Routes")
    action route(@refers_to(vrfs, id) vrf_t vrf, @id(1) bit<9> port) { std.egress_spec = port; }
    action notify() { digest<notice_t>(1, { hdr.ethernet, { reason_t.NEW, true } }); }

    @id(0x12) @owner[team = "edge", rank = 1 + 1]
    table routes {
        key = { std.ingress_port: selector; meta.inner.tenant: ternary; std.parser_error: exact @id(9); }
        actions = { @tableonly route; }
        @name("paths") @max_group_size(4) implementation = action_selector(HashAlgorithm.crc16, 16, 8);
    }
    table forgotten { actions = { NoAction; } }

    apply { routes.apply(); notify(); if (false) { forgotten.apply(); } }
}

control Out(inout headers_t hdr, inout meta_t meta, inout standard_metadata_t std) { apply { } }
control Sums(inout headers_t hdr, inout meta_t meta) { apply { } }
control Deparse(packet_out pkt, in headers_t hdr) { apply { pkt.emit(hdr); } }

@pkginfo(name = "annotated", version = "2")
V1Switch(Parse(), Sums(), In(), Out(), Sums(), Deparse()) main;
