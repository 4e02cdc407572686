//! Entries and traffic, as STF, for three of p4c's example programs. Frames take the long way through each.

use std::path::{Path, PathBuf};

use super::scenario::{CLIENTS, ENTRIES, NEXT_MAC, SERVER, Scenario, from_client, to_client, tunnelled};
use super::workload::Preparation;
use crate::entries::{Routes, TEN_LENGTHS, seeded};
use crate::packets::{Flow, IPV4, ROUTER_MAC, SENDER_MAC, ethernet};

pub fn path(checkout: &Path, program: &str) -> PathBuf {
    checkout.join("backends/ebpf/psa/examples").join(program).with_extension("p4")
}

pub(super) fn list(checkout: &Path, flows: usize) -> Vec<(&'static str, Preparation<'_>)> {
    let work = |name, program, scenario: fn(usize) -> Scenario| -> (_, Preparation) {
        let prepare = move || scenario(flows).workload(&path(checkout, program));
        (name, Box::new(prepare))
    };

    vec![
        work("`l2l3-acl`, routed", "l2l3-acl", routed),
        work("`upf`, uplink", "upf", uplink),
        work("`upf`, downlink", "upf", downlink),
        work("`bng`, upstream", "bng", upstream),
        work("`bng`, downstream", "bng", downstream),
    ]
}

/// An untagged frame is tagged, routed by a group, switched, passed by the ACL and untagged.
fn routed(flows: usize) -> Scenario {
    let mut lines = vec![
        "add tbl_ingress_vlan ingress_port:1 vlan_tag.$valid$:0 push_vlan()".to_owned(),
        format!("add tbl_mac_learning src_addr:{SENDER_MAC} NoAction()"),
        format!("add tbl_routable dst_addr:{ROUTER_MAC} vlan_id:0 NoAction()"),
        "add tbl_vlan_egress egress_port:2 strip_vlan()".to_owned(),
    ];

    for member in 1..=4 {
        let mac = NEXT_MAC + member;
        lines.push(format!("member as {member} set_nexthop(smac:{ROUTER_MAC}, dmac:{mac}, vlan_id:2)"));
        lines.push(format!("add tbl_switching dst_addr:{mac} vlan_id:2 forward(output_port:2)"));
    }
    lines.push("group as 1 1 2 3 4".to_owned());

    let routes = Routes::new(32, TEN_LENGTHS, ENTRIES);
    for (at, (address, length)) in routes.prefixes.iter().enumerate() {
        lines.push(format!("add tbl_routing dst_addr:{address}/{length} group 1"));
        lines.push(format!(
            "add tbl_acl src_addr:{SERVER} dst_addr:{address} protocol:6 l4_sport:{at} l4_dport:22 drop()"
        ));
    }

    let mut random = seeded();
    let frame = |at| Flow { dst: routes.draw(&mut random).0 as u32, ..from_client(at) }.frame(ROUTER_MAC, 64);
    Scenario { lines, frames: (0..flows).map(frame).collect() }
}

/// `lookup` gives the entry that finds a session.
fn sessions(
    source: u32,
    destination: u32,
    lookup: fn(u32) -> String,
    rule: fn(u32) -> String,
) -> Vec<String> {
    let mut lines = vec![
        format!("add source_interface_lookup_by_port ingress_port:1 set_source_interface(src:{source})"),
        format!(
            "add ipv4_lpm dest:{destination} outer_dst_addr:{}/24 forward(srcAddr:{ROUTER_MAC}, dstAddr:{NEXT_MAC}, port:2)",
            SERVER & !0xff
        ),
        "add ingress_l4_dst_port l4_dport:5000 set_ingress_dst_port_range_id(range_id:1)".to_owned(),
    ];

    for session in 0..ENTRIES as u32 {
        lines.push(format!("add {} set_seid(seid:{session})", lookup(session)));
        lines.push(format!("add pdr_lookup 1 seid:{session} protocol:17 dst_port_range_id:1 upf.src:{source} set_far_id(far_id:{session})"));
        lines.push(format!("add far_lookup far_id:{session} {}", rule(session)));
    }
    lines
}

fn uplink(flows: usize) -> Scenario {
    let lines = sessions(
        0,
        2,
        |id| format!("session_lookup_by_teid teid:{id}"),
        |_| "far_forward(dest:2)".to_owned(),
    );

    Scenario { lines, frames: (0..flows).map(tunnelled).collect() }
}

fn downlink(flows: usize) -> Scenario {
    let lookup = |id| format!("session_lookup_by_ue_ip ipv4_dst:{}", CLIENTS + id);
    let rule = |id| {
        format!(
            "far_encap_forward(dest:0, teid:{id}, gtpu_remote_ip:{}, gtpu_local_ip:{})",
            SERVER + 1,
            SERVER + 2
        )
    };

    let frames = (0..flows).map(|at| to_client(at).frame(ROUTER_MAC, 64)).collect();
    Scenario { lines: sessions(2, 0, lookup, rule), frames }
}

fn gateway(destination: u32, length: u32) -> Vec<String> {
    vec![
        format!(
            "add fwd_classifier 1 eth_dst:{ROUTER_MAC} ig_port:1 ip_eth_type:{IPV4} set_forwarding_type(fwd_type:2)"
        ),
        format!(
            "add routing_v4 ipv4_dst:{destination}/{length} route(port_num:2, smac:{ROUTER_MAC}, dmac:{NEXT_MAC})"
        ),
    ]
}

/// A subscriber's frame loses its two tags and its PPPoE header.
fn upstream(flows: usize) -> Scenario {
    let mut lines = gateway(SERVER & !0xff, 24);
    lines.push("add next_vlan egress_port:2 set_vlan(vlan_id:7)".to_owned());
    lines.push("add egress_vlan vlan_id:7 eg_port:2 pop_vlan()".to_owned());
    for line in 1..=ENTRIES as u32 {
        lines.push(format!("add ingress_port_vlan 1 ig_port:1 vlan_id:10 inner_vlan_id:{line} vlan_is_valid:1 permit(port_type:1)"));
        lines.push(format!("add t_line_map s_tag:10 c_tag:{line} set_line(line_id:{line})"));
        lines.push(format!(
            "add t_pppoe_term_v4 line_id:{line} ipv4_src:{} pppoe_session_id:{line} term_enabled_v4()",
            CLIENTS + line - 1
        ));
    }

    let frame = |at: usize| {
        let line = 1 + (at % ENTRIES) as u16;
        let packet = from_client(at).packet(64);
        let headers = [10, 0x8100, line, 0x8864, 0x1100, line, 1 + packet.len() as u16].map(u16::to_be_bytes);
        ethernet(ROUTER_MAC, 0x8100, &[headers.as_flattened(), &[0x21], &packet].concat())
    };
    Scenario { lines, frames: (0..flows).map(frame).collect() }
}

/// A frame is metered, and gains two tags and a PPPoE header.
fn downstream(flows: usize) -> Scenario {
    let mut lines = gateway(CLIENTS, 16);
    lines.extend(
        [
            "add ingress_port_vlan 1 ig_port:1 vlan_is_valid:0 permit(port_type:2)",
            "add next_vlan egress_port:2 set_double_vlan(outer_vlan_id:10, inner_vlan_id:1)",
            "add t_line_map s_tag:10 c_tag:1 set_line(line_id:1)",
            "add t_line_session_map line_id:1 set_session(pppoe_session_id:1)",
            "add t_qos_v4 1 line_id:1 ipv4_dscp:46 qos_prio()",
            "meter_set_rates m_besteff 1 10000:1000000 10000:1000000",
        ]
        .map(str::to_owned),
    );

    let frames = (0..flows).map(|at| to_client(at).frame(ROUTER_MAC, 64)).collect();
    Scenario { lines, frames }
}
