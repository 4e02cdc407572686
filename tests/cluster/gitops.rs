//! `examples/gitops`: kustomize, and the health that Flux and Argo CD read.

use std::fs;

use p4k_tests::gate::{self, OPEN};
use p4k_tests::{Cluster, NODES, PodSpec, edit, read, run};
use serde_json::Value;

#[test]
#[ignore = "needs a cluster"]
fn an_edit_of_a_generated_config_map_reaches_the_pipeline() {
    let cluster = Cluster::shared();
    let namespace = cluster.namespace("kustomize");
    let tree = tempfile::tempdir().unwrap();
    run("cp -r examples/gitops/app/.").arg(tree.path()).ok();

    let sync = || {
        namespace
            .kubectl("apply --server-side --field-manager=kustomize-controller -k")
            .arg(tree.path())
            .ok();
        namespace.await_ready("p4pipeline/blocklist tableentry/blocked-ports");
        namespace.get("p4pipeline/blocklist --show-managed-fields")
    };

    let [client, server] = namespace
        .start([PodSpec::new("client", NODES[0]).label("tier", "web"), PodSpec::new("server", NODES[1])]);
    let first = sync();
    client.assert_filtered(&server, OPEN, 23);

    let include = tree.path().join("policy.p4");
    fs::write(&include, edit(&fs::read_to_string(&include).unwrap(), "MAX_PORT = 65535", "MAX_PORT = 5000"))
        .unwrap();
    let second = sync();
    client.assert_filtered(&server, 5000, OPEN);

    let config_map = |pipeline: &Value| pipeline["spec"]["source"]["configMap"]["name"].clone();
    assert_ne!(config_map(&first), config_map(&second));
    assert_eq!(second["metadata"]["generation"], 2);

    let owners = second["metadata"]["managedFields"].as_array().unwrap();
    let spec_owners: Vec<_> =
        owners.iter().filter(|it| it["fieldsV1"].get("f:spec").is_some()).map(|it| &it["manager"]).collect();
    assert_eq!(spec_owners, ["kustomize-controller"]);
}

fn lua(value: &Value) -> String {
    match value {
        Value::Null => "nil".into(),
        Value::String(text) => format!("[=====[{text}]=====]"),
        Value::Array(items) => format!("{{{}}}", items.iter().map(lua).collect::<Vec<_>>().join(",")),
        Value::Object(fields) => {
            let fields: Vec<_> =
                fields.iter().map(|(name, value)| format!("[ [[{name}]] ]={}", lua(value))).collect();
            format!("{{{}}}", fields.join(","))
        }
        other => other.to_string(),
    }
}

#[test]
#[ignore = "needs a cluster"]
fn argo_cds_health_check_follows_real_objects() {
    let cluster = Cluster::shared();
    let namespace = cluster.namespace("argo");
    let settings = namespace
        .kubectl("create --dry-run=client -o json -f -")
        .input(read("examples/gitops/argocd-cm.yaml"))
        .json();

    let health = |object: &Value| {
        let script = settings["data"]
            [format!("resource.customizations.health.p4k.dev_{}", object["kind"].as_str().unwrap())]
        .as_str()
        .unwrap();

        // Argo CD gives its scripts none of Lua's libraries but `table`, and the basic functions.
        let program = format!(
            "obj = {}\nstring, math, io = nil\nprint((function()\n{script}\nend)().status)",
            lua(object)
        );
        run("lua5.1 -").input(program).ok()
    };

    let unseen = namespace.kubectl("create --dry-run=server -o json -f -").input(gate::pipeline()).json();
    assert_eq!(health(&unseen), "Progressing");

    namespace.converge(&[&gate::pipeline(), &gate::open(&[OPEN])]);
    assert_eq!(health(&namespace.get("p4pipeline/gate")), "Healthy");

    let mut entry = gate::open(&[OPEN]);
    entry["spec"]["table"] = "none".into();
    let edited = namespace.kubectl("apply --server-side -o json -f -").input(&entry).json();
    assert_eq!(health(&edited), "Progressing");
    namespace.await_stalled(&entry);
    assert_eq!(health(&namespace.get("tableentry/open")), "Degraded");

    let kinds = p4k_tests::kubectl("api-resources --api-group=p4k.dev --namespaced --no-headers").ok();
    for kind in kinds.lines().filter_map(|line| line.split_whitespace().last()) {
        assert_eq!(health(&serde_json::json!({"kind": kind, "metadata": {"generation": 1}})), "Progressing");
    }
}

#[test]
#[ignore = "needs a cluster"]
fn flux_does_not_take_a_new_object_for_healthy() {
    let cluster = Cluster::shared();
    let namespace = cluster.namespace("flux");
    let created = namespace.kubectl("create -o json -f -").input(gate::open(&[OPEN])).json();
    assert_eq!(created["status"]["observedGeneration"], -1);
}
