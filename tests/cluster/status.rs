//! What users are told when their resources are wrong, and what packets meet meanwhile.

use p4k_tests::gate::{self, CLOSED, OPEN, SPARE};
use p4k_tests::{Cluster, NODES, Namespace, Pod, PodSpec, assert_mentions, edit, eventually};
use serde_json::json;

fn gated_pair(namespace: &Namespace) -> [Pod; 2] {
    namespace.converge(&[&gate::pipeline(), &gate::open(&[OPEN])]);
    namespace.start([gate::pod("client", NODES[1]), PodSpec::new("server", NODES[2])])
}

#[test]
#[ignore = "needs a cluster"]
fn a_bad_program_stalls_and_the_old_one_forwards() {
    let cluster = Cluster::shared();
    let namespace = cluster.namespace("bad-program");
    let [client, server] = gated_pair(&namespace);

    let mut pipeline = gate::pipeline();
    let mistake = "meta.service = hdr.ipv4.src;";
    let source = edit(gate::SOURCE, "meta.service = 0;", mistake);
    pipeline["spec"]["source"]["inline"] = source.as_str().into();
    namespace.apply(&[&pipeline]);

    let (row, line) = source.lines().enumerate().find(|(_, line)| line.contains(mistake)).unwrap();
    let place = format!(":{}:{}", row + 1, line.find("hdr.ipv4.src").unwrap() + 1);
    assert_mentions(&namespace.await_stalled(&pipeline), &[&place, "bit<16>", "bit<32>"]);

    eventually("an event says so too", || {
        namespace
            .kubectl("get events --field-selector=type=Warning,involvedObject.name=gate")
            .ok()
            .contains(&place)
    });
    client.assert_filtered(&server, OPEN, CLOSED);

    // The entries name a key that this program lacks.
    pipeline["spec"]["source"]["inline"] = edit(gate::SOURCE, "service", "listener").into();
    namespace.apply(&[&pipeline]);
    assert_mentions(&namespace.await_stalled(&pipeline), &["open", "service"]);
    client.assert_filtered(&server, OPEN, CLOSED);

    let entry = json!({"match": {"listener": SPARE}, "priority": 1, "action": "allow"});
    namespace.converge(&[&pipeline, &gate::entries("open", json!([entry]))]);
    client.assert_filtered(&server, SPARE, OPEN);
}

#[test]
#[ignore = "needs a cluster"]
fn bad_entries_stall_and_others_apply() {
    let cluster = Cluster::shared();
    let namespace = cluster.namespace("bad-entries");
    let [client, server] = gated_pair(&namespace);

    let entry = |name, key: &str, value| {
        gate::entries(name, json!([{"match": {key: value}, "priority": 1, "action": "allow"}]))
    };
    let mut no_table = entry("no-table", "service", json!(CLOSED));
    no_table["spec"]["table"] = "rulez".into();
    let cases = [
        (no_table, vec!["spec.table", "rulez", "rules"]),
        (entry("no-key", "sevrice", json!(CLOSED)), vec!["spec.entries[0].match", "sevrice", "meta.service"]),
        (entry("too-wide", "service", json!(70000)), vec!["spec.entries[0].match", "70000", "16"]),
        (
            gate::entries("no-action", json!([gate::rule(CLOSED, 1, "permit")])),
            vec!["spec.entries[0].action", "allow"],
        ),
    ];
    namespace.apply(&cases.each_ref().map(|(object, _)| object));

    // The schema cannot refuse this one, so it must not break the watch on entries.
    let malformed = entry("malformed", "service", json!({"nested": [1.5, null]}));
    let _ = namespace.kubectl("apply --validate=false -f -").input(&malformed).result();

    // An API server that dropped the null would turn this into a match of everything.
    let null = entry("null", "service", json!(null));
    namespace.kubectl("create --validate=false -f -").input(&null).ok();
    assert_mentions(&namespace.await_stalled(&null), &["the value is missing"]);

    for (object, words) in &cases {
        assert_mentions(&namespace.await_stalled(object), words);
    }

    namespace.converge(&[&gate::entries("good", json!([gate::rule(SPARE, 1, "allow")]))]);
    client.assert_filtered(&server, SPARE, CLOSED);
}

#[test]
#[ignore = "needs a cluster"]
fn the_oldest_claim_wins_and_a_full_table_says_so() {
    let cluster = Cluster::shared();
    let namespace = cluster.namespace("conflict");
    let [client, server] = gated_pair(&namespace);

    // Creation times have whole seconds, and in a tie the rival's name would put it first.
    std::thread::sleep(std::time::Duration::from_secs(1));
    let rival = gate::entries("a-rival", json!([gate::rule(OPEN, 1, "deny")]));
    namespace.apply(&[&rival]);
    assert_mentions(&namespace.await_stalled(&rival), &["open"]);
    client.assert_filtered(&server, OPEN, CLOSED);

    namespace.converge(&[&gate::open(&[SPARE])]);
    namespace.await_ready("tableentry/a-rival");
    client.assert_filtered(&server, SPARE, OPEN);

    let flood = gate::entries("flood", (6000..7100).map(|port| gate::rule(port, 1, "allow")).collect());
    namespace.apply(&[&flood]);
    assert_mentions(&namespace.await_stalled(&flood), &["1024"]);
    client.assert_filtered(&server, SPARE, 6000);
}
