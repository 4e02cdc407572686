use p4k_artifact::{PortId, Traits};

use super::placement::{MAX_CHAIN, MAX_LINKS_OF_A_NAMESPACE};
use super::*;
use crate::net::{IfIndex, Kind, Peer};
use crate::{Mode, Pipeline, Port, PortStatus};

const NIC: IfIndex = IfIndex(2);
const POD: IfIndex = IfIndex(3);
const PLAIN: Traits = Traits { has_xdp: true, replicates: false, breaks_offloads: false };

fn interfaces() -> Interfaces {
    let interface =
        |index, name: &str, kind| Interface { index, name: name.into(), kind, ..Interface::default() };
    let veth = Kind::Veth(Peer { namespace: Some(0), ..Peer::default() });
    [
        interface(NIC, "nic", Kind::Nic),
        interface(POD, "pod", veth),
        interface(IfIndex(4), "wg", Kind::NotEthernet),
    ]
    .into_iter()
    .collect()
}

fn pipeline(mode: Mode, priority: i32, ports: &[Port]) -> Pipeline {
    let ports = (1..).map(PortId).zip(ports.iter().cloned()).collect();
    Pipeline { mode, priority, ports, ..Pipeline::default() }
}

fn link(name: &str) -> Port {
    Port::Link { pipeline: PipelineName::new("a", name), port: PortId(9) }
}

/// The pipelines, named `namespace/name`, get slots 2, 4 and so on.
fn wired(pipelines: &[(&str, Pipeline, Traits)], refusals: &XdpRefusals) -> Wiring {
    let names: Vec<_> = pipelines
        .iter()
        .map(|(name, ..)| name.split_once('/').map(|(a, b)| PipelineName::new(a, b)).unwrap())
        .collect();

    let mut loaded_pipelines = LoadedPipelines::new();
    for ((name, (_, pipeline, traits)), number) in names.iter().zip(pipelines).zip(1..) {
        let loaded = LoadedPipeline {
            pipeline,
            slot: 2 * number,
            traits: *traits,
            forwards: true,
            takes_jumbo_in_xdp: true,
            is_format_1: false,
            is_audit: false,
            is_platform: pipeline.tier == crate::Tier::Platform,
            injector: None,
        };
        loaded_pipelines.insert(name, loaded);
    }

    wire(&loaded_pipelines, &interfaces(), refusals, false)
}

fn hooks(wiring: &Wiring, interface: IfIndex) -> Vec<(Hook, usize)> {
    wiring.interfaces[&interface].chains.iter().map(|(hook, chain)| (*hook, chain.len())).collect()
}

#[test]
fn a_chain_goes_by_priority_then_name_and_skips_stay_in_a_namespace() {
    let on_pod = |name, priority| (name, pipeline(Mode::Tc, priority, &[Port::interface("pod")]), PLAIN);
    let wiring = wired(
        &[on_pod("a/z", 1), on_pod("b/a", 1), on_pod("a/y", -1), on_pod("a/x", 2)],
        &XdpRefusals::new(),
    );
    let chain = &wiring.interfaces[&POD].chains[&Hook::Ingress];
    assert_eq!(
        chain.iter().map(|hop| (hop.program, hop.max_skip)).collect::<Vec<_>>(),
        [(6, 1), (2, 0), (4, 0), (8, 0)]
    );
}

#[test]
fn auto_takes_xdp_on_a_nic_and_tc_on_a_pod() {
    let both = pipeline(Mode::Auto, 0, &[Port::interface("nic"), Port::interface("pod")]);
    let wiring = wired(&[("a/p", both, PLAIN)], &XdpRefusals::new());
    assert_eq!((hooks(&wiring, NIC), hooks(&wiring, POD)), (vec![(Hook::Xdp, 1)], vec![(Hook::Ingress, 1)]));
    assert!(wiring.interfaces[&POD].needs.takes_redirects);
    assert_eq!(wiring.status(&Target::Interface(POD)), PortStatus::Tc { why_not_xdp: None });
}

#[test]
fn a_port_behind_a_link_that_refuses_redirects_puts_the_chain_in_tc() {
    let near = pipeline(Mode::Xdp, 0, &[Port::interface("nic"), link("far")]);
    let far = pipeline(Mode::Auto, 0, &[Port::interface("pod"), link("near")]);
    let wiring = wired(&[("a/near", near, PLAIN), ("a/far", far, PLAIN)], &[(POD, "no GRO".into())].into());
    assert_eq!(
        wiring.status(&Target::Interface(NIC)),
        PortStatus::Tc { why_not_xdp: Some("pod: no GRO".into()) }
    );
}

#[test]
fn one_pipeline_in_tc_puts_its_whole_chain_there() {
    let on_nic = |name, mode| (name, pipeline(mode, 0, &[Port::interface("nic")]), PLAIN);
    let wiring = wired(&[on_nic("a/x", Mode::Xdp), on_nic("a/t", Mode::Tc)], &XdpRefusals::new());
    assert_eq!(hooks(&wiring, NIC), [(Hook::Ingress, 2)]);
}

#[test]
fn what_a_linked_program_needs_falls_on_the_arrival_interface() {
    let near = pipeline(Mode::Xdp, 0, &[Port::interface("pod"), link("far")]);
    let copier = Traits { replicates: true, breaks_offloads: true, ..PLAIN };
    let wiring = wired(
        &[("a/near", near, PLAIN), ("a/far", pipeline(Mode::Auto, 0, &[]), copier)],
        &XdpRefusals::new(),
    );
    assert_eq!(hooks(&wiring, POD), [(Hook::Xdp, 1), (Hook::Ingress, 0), (Hook::Egress, 0)]);
    assert!(wiring.interfaces[&POD].needs.wire_frames);
}

#[test]
fn ports_that_cannot_be_attached_say_why() {
    let names: Vec<_> = (0..=MAX_CHAIN).map(|number| format!("a/{number:02}")).collect();
    let ports = [Port::interface("pod"), Port::interface("wg"), Port::interface("absent"), link("absent")];
    let crowd: Vec<_> = names.iter().map(|name| (&**name, pipeline(Mode::Tc, 0, &ports), PLAIN)).collect();
    let wiring = wired(&crowd, &XdpRefusals::new());
    assert_eq!(hooks(&wiring, POD), [(Hook::Ingress, MAX_CHAIN)]);
    let last: Vec<_> = wiring.ports.values().last().unwrap().values().cloned().collect();
    let refused = |why: &str| Target::Refused(why.into());
    let reasons = ["pod already has 16 pipelines, the limit", "wg does not carry Ethernet frames"];
    assert_eq!(last, [refused(reasons[0]), refused(reasons[1]), Target::Down, Target::Down]);
}

#[test]
fn one_namespace_cannot_take_every_hop() {
    let linked = |name, links| (name, pipeline(Mode::Tc, 0, &vec![link("far"); links]), PLAIN);
    let wiring =
        wired(&[linked("a/far", MAX_LINKS_OF_A_NAMESPACE + 1), linked("b/near", 1)], &XdpRefusals::new());
    let refused =
        |ports: &BTreeMap<_, _>| ports.values().filter(|it| matches!(it, Target::Refused(_))).count();
    assert_eq!(Vec::from_iter(wiring.ports.values().map(refused)), [1, 0]);
}
