apiVersion: v1
kind: ConfigMap
metadata: {name: code, namespace: one}
data:
  main.p4: |
    #include <psa.p4>
    header ethernet_t { bit<48> dst; bit<48> src; bit<16> type; }
    struct headers_t { ethernet_t ethernet; }
    struct metadata_t { bit<32> ipv4; bit<128> ipv6; bit<16> service; bool known; }
    struct pair_t { bit<8> low; bit<8> high; }
    struct none_t {}
    parser Parse(packet_in pkt, out headers_t hdr, inout metadata_t meta,
                 in psa_ingress_parser_input_metadata_t istd, in none_t resubmit, in none_t recirculate) {
        value_set<bit<16>>(4) types;
        value_set<pair_t>(4) pairs;
        state start { pkt.extract(hdr.ethernet); transition select(hdr.ethernet.type) { types: more; default: accept; } }
        state more {
            transition select(hdr.ethernet.src[7:0], hdr.ethernet.src[15:8]) { pairs: reject; default: accept; }
        }
    }
    control In(inout headers_t hdr, inout metadata_t meta,
               in psa_ingress_input_metadata_t istd, inout psa_ingress_output_metadata_t ostd) {
        Counter<bit<64>, bit<32>>(8, PSA_CounterType_t.PACKETS) frames;
        Meter<bit<32>>(8, PSA_MeterType_t.BYTES) policer;
        DirectMeter(PSA_MeterType_t.PACKETS) limiter;
        Register<bit<32>, bit<32>>(8) quota;
        Register<pair_t, bit<32>>(8) bounds;
        ActionSelector(PSA_HashAlgorithm_t.CRC32, 16, 16) backends;
        action send(PortId_t port, bit<48> mac) { hdr.ethernet.dst = mac; send_to_port(ostd, port); }
        action limit(bool strict) { if (limiter.execute() == PSA_MeterColor_t.RED && strict) { ingress_drop(ostd); } }
        table acl {
            key = { meta.ipv4: lpm; meta.ipv6: ternary; meta.service: range; meta.known: optional; }
            actions = { send; limit; }
            psa_direct_meter = limiter;
            psa_idle_timeout = PSA_IdleTimeout_t.NOTIFY_CONTROL;
            size = SIZE;
        }
        table balance {
            key = { hdr.ethernet.type: exact; hdr.ethernet.src: selector; }
            actions = { send; }
            psa_implementation = backends;
        }
        apply {
            frames.count(0);
            meta.ipv4 = quota.read(0);
            meta.service = (bit<16>) bounds.read(0).low;
            if (policer.execute(0) == PSA_MeterColor_t.GREEN && acl.apply().miss) { balance.apply(); }
        }
    }
    control Emit(packet_out pkt, out none_t clone, out none_t resubmit, out none_t normal,
                 inout headers_t hdr, in metadata_t meta, in psa_ingress_output_metadata_t istd) {
        apply { pkt.emit(hdr); }
    }
    parser NoParse(packet_in pkt, out none_t hdr, inout none_t meta, in psa_egress_parser_input_metadata_t istd,
                   in none_t normal, in none_t i2e, in none_t e2e) { state start { transition accept; } }
    control Out(inout none_t hdr, inout none_t meta,
                in psa_egress_input_metadata_t istd, inout psa_egress_output_metadata_t ostd) { apply {} }
    control NoEmit(packet_out pkt, out none_t clone, out none_t recirculate, inout none_t hdr, in none_t meta,
                   in psa_egress_output_metadata_t istd, in psa_egress_deparser_input_metadata_t edstd) { apply {} }
    PSA_Switch(IngressPipeline(Parse(), In(), Emit()), PacketReplicationEngine(),
               EgressPipeline(NoParse(), Out(), NoEmit()), BufferingQueueingEngine()) main;
---
apiVersion: p4k.dev/v1alpha1
kind: P4Pipeline
metadata: {name: all, namespace: one}
spec:
  source: {configMap: {name: code, main: main.p4}, defines: {SIZE: 64}}
  mode: XDP
  xdp2tc: CpuMap
  priority: -5
  nodeSelector:
    matchLabels: {kubernetes.io/os: linux}
    matchExpressions: [{key: zone, operator: NotIn, values: [test]}, {key: edge, operator: DoesNotExist}]
  rollout: {maxUnavailable: 25%}
  p4runtime: {enabled: true}
  metrics: {counters: [frames], maxSeries: 8}
  ports:
    - {name: up, id: 1, hostInterface: eth0, traffic: Both, offloads: Disable}
    - {name: pods, podSelector: {}, podInterface: net1, traffic: FromPort, offloads: Keep}
    - {name: near, link: {namespace: one, pipeline: all, port: far}}
    - {name: far, link: {pipeline: all, port: near}}
---
apiVersion: v1
kind: List
items:
  - apiVersion: p4k.dev/v1alpha1
    kind: TableEntry
    metadata: {name: acl, namespace: one}
    spec:
      pipeline: all
      table: In.acl
      nodeSelector: &nodes {matchLabels: {zone: east}}
      default: {action: limit, params: {strict: true}, meter: {committedRate: 1, committedBurst: 1}}
      entries:
        - match: {ipv4: 10.0.0.0/8, ipv6: "2001:db8::&&&ffff:ffff::", service: 0b101..0x2a, known: _}
          priority: 7
          action: limit
          params: {strict: false}
          meter: &rates {committedRate: 100, committedBurst: 10, peakRate: 200, peakBurst: 20}
          idleTimeout: 30s
        - {match: {ipv4: $(node.ip)}, action: send, params: {port: $(port.up), mac: "02:00:00:00:00:01"}}
        - {forEachPod: {}, match: {ipv4: $(pod.ip), ipv6: $(pod.ipv6)}, action: send, params: &pod {port: $(pod.port), mac: $(pod.mac)}}
  - apiVersion: p4k.dev/v1alpha1
    kind: TableEntry
    metadata: {name: balance, namespace: one}
    spec: {pipeline: all, table: balance, entries: [{match: {type: 1}, member: 1}, {match: {type: 2}, group: 1}]}
  - apiVersion: p4k.dev/v1alpha1
    kind: ActionProfile
    metadata: {name: backends, namespace: one}
    spec:
      pipeline: all
      profile: backends
      nodeSelector: *nodes
      members: [{id: 1, action: send, params: {port: 1, mac: 0}}]
      groups: [{id: 1, members: [{member: 1, weight: 2}, {forEachPod: {}, action: send, params: *pod}]}]
  - apiVersion: p4k.dev/v1alpha1
    kind: CloneSession
    metadata: {name: mirror, namespace: one}
    spec: {pipeline: all, id: 1, nodeSelector: *nodes, classOfService: 1, truncateBytes: 128, replicas: [{port: PSA_PORT_CPU}]}
  - apiVersion: p4k.dev/v1alpha1
    kind: MulticastGroup
    metadata: {name: everyone, namespace: one}
    spec: {pipeline: all, id: 1, nodeSelector: *nodes, replicas: [{forEachPod: {}, port: $(pod.port), instance: 1}]}
  - apiVersion: p4k.dev/v1alpha1
    kind: ValueSet
    metadata: {name: sets, namespace: one}
    spec: {pipeline: all, valueSet: types, nodeSelector: *nodes, members: [{value: 0x8100}, {forEachPod: {}, match: {value: 1}}]}
  - apiVersion: p4k.dev/v1alpha1
    kind: Meter
    metadata: {name: policer, namespace: one}
    spec: {pipeline: all, meter: policer, nodeSelector: *nodes, default: *rates, cells: [{forEachPod: {}, index: $(pod.port), rates: *rates}]}
  - apiVersion: p4k.dev/v1alpha1
    kind: Register
    metadata: {name: quota, namespace: one}
    spec: {pipeline: all, register: quota, nodeSelector: *nodes, default: {value: 1}, cells: [{forEachPod: {}, index: $(pod.port), value: 2}]}
  - apiVersion: p4k.dev/v1alpha1
    kind: Register
    metadata: {name: bounds, namespace: one}
    spec: {pipeline: all, register: bounds, default: {fields: {low: 1}}, cells: [{index: 0, fields: {low: 2, high: 3}}]}
