//! The examples do not make the datapath split the GSO batches of an established TCP connection.
//!
//! near ── the pipeline's machine, which routes ── far

use std::fs;
use std::net::IpAddr;

use p4k_datapath::sandbox::{Namespace, Sandbox};

use crate::examples::EXAMPLES;
use crate::run::{FOLDER, Run};
use crate::traffic::{shell, splits_of_established_tcp};

const FAR: [u8; 4] = [198, 51, 100, 2];

const PIPELINE: &str = "\
apiVersion: p4k.dev/v1alpha1
kind: P4Pipeline
metadata: {name: example}
spec:
  mode: TC
  source:
    configMap: {name: example}
  ports:
    - {name: left, hostInterface: left, traffic: Both}
    - {name: right, hostInterface: right, traffic: Both}
";

const KUSTOMIZATION: &str = "\
resources: [pipeline.yaml]
configMapGenerator: [{name: example, files: [main.p4], options: {disableNameSuffixHash: true}}]
";

const ROUTES: &str = "table: routes, entries: [
  {match: {dst: 10.0.0.2/32}, action: forward, params: {port: $(port.left), mac: '02:00:00:00:00:01'}},
  {match: {dst: 198.51.100.2/32}, action: forward, params: {port: $(port.right), mac: '02:00:00:00:00:04'}}]";

fn hosts() -> [Namespace; 2] {
    let sandbox = Sandbox::enter().unwrap();
    let [near, far] = ["near", "far"].map(|name| sandbox.namespace(name).unwrap());
    sandbox.veth_into("left", &near, "eth0").unwrap();
    sandbox.veth_into("right", &far, "eth0").unwrap();

    shell(
        "echo 1 > /proc/sys/net/ipv4/ip_forward
         ip address add 10.0.0.1/24 dev left
         ip address add 198.51.100.1/24 dev right
         ip -n near link set eth0 address 02:00:00:00:00:01
         ip -n near address add 10.0.0.2/24 dev eth0
         ip -n near route add default via 10.0.0.1
         ip -n far link set eth0 address 02:00:00:00:00:04
         ip -n far address add 198.51.100.2/24 dev eth0
         ip -n far route add default via 198.51.100.1",
    );
    [near, far]
}

fn resource(kind: &str, spec: &str) -> String {
    let head = format!("apiVersion: p4k.dev/v1alpha1\nkind: {kind}\nmetadata: {{name: example}}");
    format!("---\n{head}\nspec: {{pipeline: example, {spec}}}\n")
}

fn program(example: &str) -> String {
    fs::read_to_string(format!("{EXAMPLES}/{example}/main.p4")).unwrap()
}

/// The P4 in a manifest.
fn inline_program(path: &str) -> String {
    let text = fs::read_to_string(format!("{EXAMPLES}/{path}")).unwrap();
    let (_, rest) = text.split_once("inline: |\n").unwrap();
    rest.split("---\n").next().unwrap().into()
}

/// How many frames the splitter carries while `near` talks to `far` at `address`.
fn splits(program: &str, resources: &str, address: [u8; 4]) -> u64 {
    let [near, far] = hosts();
    fs::create_dir(FOLDER).unwrap();
    fs::write(format!("{FOLDER}/main.p4"), program).unwrap();
    fs::write(format!("{FOLDER}/kustomization.yaml"), KUSTOMIZATION).unwrap();
    fs::write(format!("{FOLDER}/pipeline.yaml"), [PIPELINE, resources].concat()).unwrap();

    let run = Run::start();
    run.expect("ready");
    splits_of_established_tcp(&near, &far, IpAddr::from(address))
}

/// Shows that the other tests can fail.
#[test]
fn the_monitor_splits_them_since_it_writes_a_register() {
    assert!(splits(&program("monitor"), "", FAR) > 0);
}

#[test]
fn the_readmes_firewall() {
    let sources =
        resource("TableEntry", "table: sources, entries: [{match: {src: 10.0.0.2/32}, action: allow}]");
    assert_eq!(splits(&inline_program("../README.md"), &sources, FAR), 0);
}

#[test]
fn firewall() {
    let policy =
        resource("TableEntry", "table: policy, entries: [{match: {dst: 198.51.100.2}, action: allow}]");
    assert_eq!(splits(&program("firewall"), &policy, FAR), 0);
}

#[test]
fn pna_firewall() {
    let ports = "table: open_ports, entries: [{match: {protocol: 6, dst: 8080}, action: let_in}]";
    assert_eq!(splits(&program("pna-firewall"), &resource("TableEntry", ports), FAR), 0);
}

#[test]
fn guard() {
    assert_eq!(splits(&inline_program("guard/pipeline.yaml"), &resource("TableEntry", ROUTES), FAR), 0);
}

#[test]
fn router() {
    assert_eq!(splits(&program("router"), &resource("TableEntry", ROUTES), FAR), 0);
}

#[test]
fn load_balancer() {
    let servers = "profile: servers, groups: [{id: 1, members: [{action: serve, params: {ip: 198.51.100.2, port: 8080}}]}]";
    let services =
        "table: services, entries: [{match: {ipv4.dst: 192.0.2.80, protocol: 6, ports.dst: 8080}, group: 1}]";
    let resources = resource("ActionProfile", servers) + &resource("TableEntry", services);
    assert_eq!(splits(&program("load-balancer"), &resources, [192, 0, 2, 80]), 0);
}
