//! `kubectl p4`, P4Runtime and the metrics, on a cluster.

use std::fs;
use std::path::Path;

use p4k_tests::{
    Cluster, NODES, Namespace, Run, SYSTEM_NAMESPACE, assert_mentions, edit, eventually, gate, kubectl, read,
    run,
};
use serde_json::{Value, json};

fn p4(namespace: &Namespace, arguments: &str) -> Run {
    kubectl(&format!("p4 {arguments} -n {}", namespace.name))
}

#[test]
#[ignore = "needs a cluster"]
fn a_trace_of_the_example_names_the_entry_that_drops() {
    let cluster = Cluster::shared();
    let namespace = cluster.namespace("trace");

    let text = read("examples/guard/pods.yaml");
    let placed = text.split("---\n").zip(NODES.iter().cycle());
    let pods = placed.map(|(pod, node)| edit(pod, "spec:\n", &format!("spec:\n  nodeName: {}\n", node.name)));
    let manifests = Vec::from_iter(
        pods.chain(["pipeline", "tables"].map(|name| read(&format!("examples/guard/{name}.yaml")))),
    )
    .join("---\n");

    namespace.apply_yaml(&manifests);
    namespace.kubectl("wait --for=condition=Ready --timeout=3m -f -").input(manifests).ok();

    let [web, client] = ["web", "client"].map(|name| namespace.pod(name));
    eventually("the entry has web's address on every node", || {
        p4(&namespace, "table guard acl -o json").json()[0]["nodes"].as_array().unwrap().len() == NODES.len()
            && p4(&namespace, "table guard acl").ok().contains(&web.ip.to_string())
    });

    for from in ["client", "outsider"] {
        let trace = p4(&namespace, &format!("trace guard --from {from} --to web:9000")).ok();
        assert_mentions(
            trace.lines().last().unwrap(),
            &["verdict: dropped", "deny_and_mirror", "TableEntry/guard-acl"],
        );
    }
    let allowed = p4(&namespace, "trace guard --from client --to web:8080 --port-forward -o json").json();
    let legs = allowed["legs"]
        .as_array()
        .unwrap()
        .iter()
        .map(|leg| json!([leg["node"], leg["verdicts"][0]["verdict"]]));
    assert_eq!(Vec::from_iter(legs), [json!(["node2", "passOn"]), json!(["node1", "send"])]);

    let denied = || p4(&namespace, "counter guard hits -o json").json()[0]["packets"].as_u64().unwrap();
    assert_eq!(denied(), 0);

    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("client.pcapng");
    let verb = format!("capture guard -p client --duration 8 -w {}", file.display());
    std::thread::scope(|scope| {
        let capture = scope.spawn(|| p4(&namespace, &verb).ok());
        while !capture.is_finished() {
            client.exec(&format!("timeout 1 nc {} 9000", web.ip)).fails();
        }
    });

    assert!(denied() > 0);
    assert_mentions(&run("tshark -n -Y tcp.dstport==9000 -r").arg(&file).ok(), &["SYN", &web.ip.to_string()]);
    assert_mentions(&p4(&namespace, "status").ok(), &["pod web", "node3", "Guard.acl"]);
}

/// A kubeconfig like the cluster's, for another user.
pub fn kubeconfig(folder: &Path, name: &str, user: Value) -> String {
    let mut config = kubectl("config view --raw -o json").json();
    let path = folder.join(name);
    config["users"][0]["user"] = user;
    fs::write(&path, config.to_string()).unwrap();
    format!("--kubeconfig {}", path.display())
}

pub fn account(namespace: &Namespace, name: &str) -> String {
    namespace.kubectl(&format!("create serviceaccount {name}")).ok();
    let path = format!("/api/v1/namespaces/{}/serviceaccounts/{name}/token", namespace.name);
    let request = json!({"apiVersion": "authentication.k8s.io/v1", "kind": "TokenRequest", "spec": {}});
    kubectl(&format!("create --raw {path} -f -")).input(request).json()["status"]["token"]
        .as_str()
        .unwrap()
        .into()
}

/// A client certificate for the group `staff`, signed by the cluster's authority or else by itself.
fn certificate(folder: &Path, name: &str, authority: Option<&Path>) -> Value {
    let [key, certificate] =
        ["key", "crt"].map(|extension| folder.join(format!("{name}.{extension}")).display().to_string());
    let signer = authority.map_or(String::new(), |it| format!("-CA {0}.crt -CAkey {0}.key", it.display()));
    let kind = "-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -addext basicConstraints=CA:FALSE";
    run(&format!(
        "openssl req -x509 {kind} {signer} -subj /O=staff/CN={name} -keyout {key} -out {certificate}"
    ))
    .ok();
    json!({"client-certificate": certificate, "client-key": key})
}

#[test]
#[ignore = "needs a cluster"]
fn an_agent_serves_only_those_whom_rbac_allows() {
    let cluster = Cluster::shared();
    let folder = tempfile::tempdir().unwrap();
    let ours = cluster.namespace("rbac-ours");
    let theirs = cluster.namespace("rbac-theirs");
    let folder = folder.path();
    let mut pipeline = gate::pipeline();
    pipeline["spec"]["p4runtime"] = json!({"enabled": true});
    ours.converge(&[&pipeline, &gate::open(&[80])]);

    let [viewer, editor, stranger] =
        [(&ours, "viewer", "view"), (&ours, "editor", "edit"), (&theirs, "stranger", "edit")].map(
            |(namespace, name, role)| {
                let token = account(namespace, name);
                namespace
                    .kubectl(&format!(
                        "create rolebinding {name} --clusterrole p4k-{role} --serviceaccount {}:{name}",
                        namespace.name
                    ))
                    .ok();
                token
            },
        );

    let with_token = |token: &str| kubeconfig(folder, "token", json!({"token": token}));
    let reads = ["status", "table gate", "describe gate", "digest gate", "trace gate --port cpu --hex 00"];
    let writes = [
        "counter gate refused --reset",
        "register gate any --reset",
        "capture gate -w /dev/null --duration 0",
    ];

    for verb in reads.iter().chain(&writes) {
        assert_mentions(
            &p4(&ours, &format!("{verb} {}", with_token(&stranger))).fails(),
            &["forbidden", "stranger"],
        );
    }
    assert_mentions(&p4(&theirs, &format!("status -A {}", with_token(&stranger))).fails(), &["forbidden"]);
    assert_mentions(&p4(&ours, "table gate --as nobody").fails(), &["forbidden", "nobody"]);
    reads.iter().for_each(|verb| drop(p4(&ours, &format!("{verb} {}", with_token(&viewer))).ok()));
    assert_mentions(
        &p4(&ours, &format!("{} {}", writes[0], with_token(&viewer))).fails(),
        &["cannot update"],
    );
    p4(&ours, &format!("{} {}", writes[0], with_token(&editor))).ok();

    let certified =
        kubeconfig(folder, "certified", certificate(folder, "ada", Some(&cluster.client_authority())));
    assert_mentions(&p4(&ours, &format!("table gate {certified}")).fails(), &["forbidden", "ada"]);
    ours.kubectl("create rolebinding staff --clusterrole p4k-view --group staff").ok();
    eventually("the group may read", || p4(&ours, &format!("table gate {certified}")).result().is_ok());

    let authority = kubectl(&format!("-n {SYSTEM_NAMESPACE} get configmap p4k-agent -o json")).json();
    fs::write(folder.join("ca.crt"), authority["data"]["ca.crt"].as_str().unwrap()).unwrap();
    certificate(folder, "forged", None);
    let device = p4(&ours, "status gate -o json").json()[0]["deviceId"].as_str().unwrap().to_owned();

    let controller = run(&format!(
        "python-test tests/cluster/controller.py {} {} {device}",
        folder.display(),
        NODES[0].agent().ip
    ));
    let answers = controller
        .input(format!("none\nforged\nada\n{}\n{stranger}\n{viewer}\n{editor}", "not-a-token"))
        .ok();

    let expected = [
        "UNAUTHENTICATED",
        "UNAVAILABLE",
        "PERMISSION_DENIED",
        "UNAUTHENTICATED",
        "PERMISSION_DENIED",
        "PERMISSION_DENIED",
        "OK",
    ];
    assert_eq!(Vec::from_iter(answers.lines()), expected);
    assert_mentions(&p4(&ours, "replication gate").ok(), &["MulticastGroup", "77", "node1"]);
}

#[test]
#[ignore = "needs a cluster"]
fn metrics_alerts_and_the_dashboard_pass_promtool() {
    let cluster = Cluster::shared();
    let folder = tempfile::tempdir().unwrap();
    let namespace = cluster.namespace("metrics");
    namespace.converge(&[&gate::pipeline()]);

    let pods = [NODES[0].agent().name, cluster.leader()];
    let scrapes = pods.map(|pod| {
        kubectl(&format!("get --raw /api/v1/namespaces/{SYSTEM_NAMESPACE}/pods/{pod}:9464/proxy/metrics"))
            .ok()
            + "\n"
    });
    scrapes.iter().for_each(|scrape| drop(run("promtool check metrics").input(scrape).ok()));

    assert_mentions(
        &scrapes[0],
        &[&format!("p4k_pipeline_packets_total{{namespace=\"{}\",pipeline=\"gate\"}} 0", namespace.name)],
    );

    let queries = read("charts/p4k/files/alerts.yaml") + &read("charts/p4k/files/dashboard.json");
    for name in queries
        .split(|c: char| !c.is_ascii_alphanumeric() && c != '_')
        .filter(|word| word.starts_with("p4k_operator_"))
    {
        assert_mentions(&scrapes[1], &[name]);
    }

    run("promtool test rules tests/cluster/alerts.yaml").ok();
    let dashboard: Value = serde_json::from_str(&read("charts/p4k/files/dashboard.json")).unwrap();
    let rules = dashboard["panels"].as_array().unwrap().iter().map(|panel| {
        let query = panel["targets"][0]["expr"].as_str().unwrap().replace("$__rate_interval", "5m");
        json!({"record": format!("panel{}", panel["id"]), "expr": query})
    });

    let file = folder.path().join("rules.json");
    fs::write(&file, json!({"groups": [{"name": "dashboard", "rules": Vec::from_iter(rules)}]}).to_string())
        .unwrap();
    run("promtool check rules charts/p4k/files/alerts.yaml").arg(file).ok();

    let all = "monitoring.serviceMonitor=true,monitoring.alerts=true,monitoring.dashboard=true,monitoring.labels.release=ours";
    let rendered = run(&format!("helm template p4k charts/p4k --set {all}")).ok();
    assert_mentions(
        &rendered,
        &["kind: ServiceMonitor", "alert: P4kAgentDown", "grafana_dashboard", "\"release\":\"ours\""],
    );
}
