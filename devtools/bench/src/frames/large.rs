//! Entries and traffic for our three large programs, which do the work of those in [`super::p4c`]. Each also exists as
//! C tuned by hand. Frames take the long way through each.

use super::scenario::{CLIENTS, ENTRIES, NEXT_MAC, SERVER, Scenario, from_client, to_client, tunnelled};
use super::workload::{Preparation, Workload};
use crate::entries::{Routes, TEN_LENGTHS, seeded};
use crate::packets::{Flow, ROUTER_MAC, SENDER_MAC, ethernet};
use crate::programs::Source;

const CAMPUS: &str = include_str!("../../programs/large/campus.c");
const MOBILE: &str = include_str!("../../programs/large/mobile.c");
const BROADBAND: &str = include_str!("../../programs/large/broadband.c");

pub fn source(program: &str) -> Source {
    Source::own(&format!("large/{program}.p4"), &[])
}

pub(super) fn list<'a>(flows: usize) -> Vec<(&'static str, Preparation<'a>)> {
    let work = |name, program: &'static str, tuned, scenario: fn(usize) -> Scenario| -> (_, Preparation) {
        let prepare =
            move || Ok(Workload { tuned: Some(tuned), ..scenario(flows).workload(&source(program).path)? });
        (name, Box::new(prepare))
    };

    vec![
        work("`campus`, routed", "campus", CAMPUS, routed),
        work("`mobile`, uplink", "mobile", MOBILE, uplink),
        work("`mobile`, downlink", "mobile", MOBILE, downlink),
        work("`broadband`, upstream", "broadband", BROADBAND, upstream),
        work("`broadband`, downstream", "broadband", BROADBAND, downstream),
    ]
}

/// An untagged frame is tagged, routed by a group, switched, passed by the ACL and untagged.
fn routed(flows: usize) -> Scenario {
    let mut lines = vec![
        "add access_ports ingress_port:1 tagged:0 join(vlan:1)".to_owned(),
        format!("add known src:{SENDER_MAC} NoAction()"),
        format!("add gateways dst:{ROUTER_MAC} vlan:1 NoAction()"),
        "add exits egress_port:2 untag()".to_owned(),
    ];

    for member in 1..=4 {
        let mac = NEXT_MAC + member;
        lines.push(format!("member paths {member} via(src:{ROUTER_MAC}, dst:{mac}, vlan:2)"));
        lines.push(format!("add stations dst:{mac} vlan:2 unicast(port:2)"));
    }
    lines.push("group paths 1 1 2 3 4".to_owned());

    let routes = Routes::new(32, TEN_LENGTHS, ENTRIES);
    for (at, (address, length)) in routes.prefixes.iter().enumerate() {
        lines.push(format!("add routes dst:{address}/{length} group 1"));
        lines.push(format!("add acl src:{SERVER} dst:{address} protocol:6 src_port:{at} dst_port:22 deny()"));
    }

    let mut random = seeded();
    let frame = |at| Flow { dst: routes.draw(&mut random).0 as u32, ..from_client(at) }.frame(ROUTER_MAC, 64);
    Scenario { lines, frames: (0..flows).map(frame).collect() }
}

fn route(key: &str) -> String {
    format!("add routes {key} via(src:{ROUTER_MAC}, dst:{NEXT_MAC}, port:2)")
}

/// `lookup` gives the table and the key that find a session, and `treatment` its action.
fn sessions(lookup: fn(u32) -> String, treatment: fn(u32) -> String) -> Vec<String> {
    let mut lines = vec![
        "add sides ingress_port:1 face(which:1)".to_owned(),
        "add dst_classes dst_port:5000 class_dst(class:1)".to_owned(),
        route(&format!("network:2 target:{}/24", SERVER & !0xff)),
    ];

    for id in 0..ENTRIES as u32 {
        lines.push(format!("add {} belong(id:{id})", lookup(id)));
        lines.push(format!("add rules 1 session:{id} side:1 protocol:17 dst_class:1 treat(id:{id})"));
        lines.push(format!("add treatments treatment:{id} {}", treatment(id)));
    }
    lines
}

fn uplink(flows: usize) -> Scenario {
    let lines = sessions(|id| format!("tunnels tunnel:{id}"), |_| "plain(to:2)".to_owned());
    Scenario { lines, frames: (0..flows).map(tunnelled).collect() }
}

fn downlink(flows: usize) -> Scenario {
    let lines = sessions(
        |id| format!("handsets dst:{}", CLIENTS + id),
        |id| format!("wrap(to:2, tunnel:{id}, local:{}, remote:{})", SERVER + 2, SERVER + 1),
    );
    Scenario { lines, frames: (0..flows).map(|at| to_client(at).frame(ROUTER_MAC, 64)).collect() }
}

/// A subscriber's frame loses its two tags and its PPPoE header.
fn upstream(flows: usize) -> Scenario {
    let mut lines = vec![
        format!("add gateways 1 ingress_port:1 dst:{ROUTER_MAC} NoAction()"),
        route(&format!("dst:{}/24", SERVER & !0xff)),
        "add uplinks egress_port:2 to_core(vlan:7)".to_owned(),
        "add trunks egress_port:2 outer:7 untagged()".to_owned(),
    ];
    for line in 1..=ENTRIES as u32 {
        let address = CLIENTS + line - 1;
        lines.push(format!(
            "add admitted 1 ingress_port:1 tagged:1 outer.vlan:10 inner.vlan:{line} NoAction()"
        ));
        lines.push(format!("add lines outer_vlan:10 inner_vlan:{line} on_line(line:{line})"));
        lines.push(format!("add subscribers line:{line} session:{line} src:{address} NoAction()"));
    }

    let frame = |at: usize| {
        let line = 1 + (at % ENTRIES) as u16;
        let packet = from_client(at).packet(64);
        let headers =
            [10, 0x8100, line, 0x8864, 0x1100, line, 2 + packet.len() as u16, 0x21].map(u16::to_be_bytes);
        ethernet(ROUTER_MAC, 0x8100, &[headers.as_flattened(), &packet].concat())
    };
    Scenario { lines, frames: (0..flows).map(frame).collect() }
}

/// A frame is metered, and gains two tags and a PPPoE header.
fn downstream(flows: usize) -> Scenario {
    let mut lines = vec![
        format!("add gateways 1 ingress_port:1 dst:{ROUTER_MAC} NoAction()"),
        route(&format!("dst:{CLIENTS}/16")),
    ];
    lines.extend(
        [
            "add admitted 1 ingress_port:1 tagged:0 NoAction()",
            "add uplinks egress_port:2 to_line(outer:10, inner:1)",
            "add lines outer_vlan:10 inner_vlan:1 on_line(line:1)",
            "add sessions line:1 in_session(session:1)",
            "add premium_traffic 1 line:1 dscp:46 NoAction()",
            "meter_set_rates ordinary 1 10000:1000000 10000:1000000",
        ]
        .map(str::to_owned),
    );
    Scenario { lines, frames: (0..flows).map(|at| to_client(at).frame(ROUTER_MAC, 64)).collect() }
}
