// Each extern of PSA. A frame names an operation and holds its operands, and leaves with the result.
#include "common.p4"

header request_t { bit<8> operation; bit<8> index; bit<32> value; }
header data_t { bit<4> first; bit<12> second; bit<56> rest; }
header wide_t { bit<128> value; }
header ipv4_t {
    bit<8> version; bit<8> tos; bit<16> length; bit<32> fragment;
    bit<8> ttl; bit<8> protocol; bit<16> checksum; bit<32> src; bit<32> dst;
}
struct headers_t { ethernet_t ethernet; request_t request; data_t data; wide_t wide; ipv4_t ipv4; }
struct metadata_t { bit<32> parser_sum; }
struct flow_t { bit<16> packets; bit<1> is_odd; bit<48> last_source; }
struct station_t { bit<48> address; PortId_t port; }
struct wide_report_t { bit<3> tag; bit<128> value; }

INGRESS_PARSER(Parse) {
    Checksum<bit<16>>(PSA_HashAlgorithm_t.CRC16) crc16;
    Checksum<bit<32>>(PSA_HashAlgorithm_t.CRC32) crc32;
    InternetChecksum() sum;
    state start {
        pkt.extract(hdr.ethernet);
        pkt.extract(hdr.request);
        transition select(hdr.request.operation) { 0x40 .. 0x4f: data; 0x50 .. 0x5f: wide; 0x60 .. 0x6f: ipv4; default: accept; }
    }
    state data {
        pkt.extract(hdr.data);
        crc16.update(hdr.request.value);
        crc16.clear();
        crc16.update({ hdr.data.first, hdr.data.second });
        crc16.update(hdr.data.rest);
        crc32.update({ hdr.data.first, hdr.data.second });
        crc32.update(hdr.data.rest);
        meta.parser_sum = hdr.request.index == 16 ? (bit<32>) crc16.get() : crc32.get();
        transition accept;
    }
    state wide { pkt.extract(hdr.wide); transition accept; }
    state ipv4 {
        pkt.extract(hdr.ipv4);
        sum.add(hdr.ipv4);
        meta.parser_sum = sum.get_state() ++ sum.get();
        transition accept;
    }
}

bit<32> colour_code(in PSA_MeterColor_t colour) {
    return colour == PSA_MeterColor_t.GREEN ? 32w1 : colour == PSA_MeterColor_t.YELLOW ? 32w2 : 32w3;
}

INGRESS(Use) {
    Counter<bit<64>, bit<8>>(4, PSA_CounterType_t.PACKETS_AND_BYTES) both;
    Counter<bit<32>, bit<8>>(4, PSA_CounterType_t.PACKETS) packets;
    Counter<bit<32>, bit<8>>(4, PSA_CounterType_t.BYTES) bytes;
    Meter<bit<8>>(4, PSA_MeterType_t.PACKETS) packet_meter;
    Meter<bit<128>>(4, PSA_MeterType_t.BYTES) byte_meter;
    DirectMeter(PSA_MeterType_t.PACKETS) entry_meter;
    DirectCounter<bit<64>>(PSA_CounterType_t.PACKETS) entry_hits;
    Register<bit<32>, bit<8>>(4) totals;
    Register<bit<32>, bit<64>>(4, 0x1234) preset;
    Register<flow_t, bit<8>>(4) flows;
    Register<bit<128>, bit<128>>(4) wides;
    Random<bit<32>>(100, 103) dice;
    Random<bit<8>>(9, 9) loaded_dice;
    Counter<bit<32>, bit<32>>(5, PSA_CounterType_t.PACKETS) throws;
    Hash<bit<16>>(PSA_HashAlgorithm_t.CRC16) crc16;
    Hash<bit<32>>(PSA_HashAlgorithm_t.CRC32) crc32;
    Hash<bit<32>>(PSA_HashAlgorithm_t.IDENTITY) identity;
    Hash<bit<16>>(PSA_HashAlgorithm_t.ONES_COMPLEMENT16) ones;

    PSA_MeterColor_t given;

    action add_to_total() {
        @atomic {
            hdr.request.value = totals.read(hdr.request.index) + hdr.request.value;
            totals.write(hdr.request.index, hdr.request.value);
        }
    }
    action hash_in_action() { hdr.request.value = (bit<32>) crc16.get_hash(hdr.data); }
    action police() {
        entry_hits.count();
        hdr.request.value = colour_code(entry_meter.execute(given));
    }
    action police_twice(bit<8> cell) {
        hdr.request.value = colour_code(entry_meter.execute()) << 4 | colour_code(packet_meter.execute(cell));
    }
    table policed {
        key = { hdr.request.index: ternary; }
        actions = { police; police_twice; }
        default_action = police();
        psa_direct_meter = entry_meter;
        psa_direct_counter = entry_hits;
    }

    apply {
        bit<8> index = hdr.request.index;
        given = hdr.request.value == 3 ? PSA_MeterColor_t.RED
              : hdr.request.value == 2 ? PSA_MeterColor_t.YELLOW : PSA_MeterColor_t.GREEN;
        send_to_port(ostd, PORT(2));
        switch (hdr.request.operation) {
            0x10: { both.count(index); packets.count(index); bytes.count(index); }
            0x20: { hdr.request.value = colour_code(packet_meter.execute(index)); }
            0x21: { hdr.request.value = colour_code(packet_meter.execute(index, given)); }
            0x22: { policed.apply(); }
            0x30: { add_to_total(); }
            0x31: { hdr.request.value = preset.read(hdr.request.value ++ (bit<32>) index); }
            0x32: {
                flow_t flow = flows.read(index);
                flows.write(index, { flow.packets + 1, ~flow.is_odd, hdr.ethernet.src });
            }
            0x33: {
                bit<32> cell = dice.read() - 100;
                throws.count(cell < 4 ? cell : 4);
                cell = dice.read() - 100;
                throws.count(cell < 4 ? cell : 4);
                hdr.request.value = (bit<32>) loaded_dice.read();
                ostd.resubmit = true;
            }
            0x34: { hdr.request.value = (bit<32>) loaded_dice.read(); }
            0x40: { hash_in_action(); }
            0x41: { hdr.request.value = crc32.get_hash({ hdr.data.first, hdr.data.second, hdr.data.rest }); }
            0x42: { hdr.request.value = crc32.get_hash(32w1000, hdr.data, 32w7); }
            0x43: { hdr.request.value = identity.get_hash(hdr.data); }
            0x44:
            0x60: { hdr.request.value = meta.parser_sum; }
            0x50: { hdr.request.value = crc32.get_hash(hdr.wide.value); }
            0x51: { hdr.request.value = colour_code(byte_meter.execute(hdr.wide.value)); }
            0x52: {
                bit<128> old = wides.read((bit<128>) index);
                wides.write((bit<128>) index, old + hdr.wide.value);
                hdr.wide.value = old;
            }
            0x63: { hdr.request.value = (bit<32>) ones.get_hash({ hdr.ipv4.src, hdr.ipv4.dst }); }
        }
        hdr.ethernet.dst = (bit<48>) (PortIdUint_t) istd.ingress_port;
    }
}

INGRESS_DEPARSER(Deparse) {
    Digest<station_t>() stations;
    Digest<wide_report_t>() wide_reports;
    InternetChecksum() sum;
    apply {
        if (hdr.request.operation == 0x70) { stations.pack({ hdr.ethernet.src, PORT(hdr.ethernet.dst) }); }
        if (hdr.request.operation == 0x53) { wide_reports.pack({ 5, hdr.wide.value }); }
        if (hdr.request.operation == 0x61) {
            hdr.ipv4.ttl = hdr.ipv4.ttl - 1;
            hdr.ipv4.checksum = 0;
            sum.add(hdr.ipv4);
            hdr.ipv4.checksum = sum.get();
        }
        if (hdr.request.operation == 0x62) {
            sum.set_state(~hdr.ipv4.checksum);
            sum.subtract(hdr.ipv4.src);
            hdr.ipv4.src = hdr.request.value;
            sum.add(hdr.ipv4.src);
            hdr.ipv4.checksum = sum.get();
        }
        pkt.emit(hdr);
    }
}

P4K_NO_EGRESS(Parse(), Use(), Deparse());
