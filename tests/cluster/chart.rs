//! The chart's manifests, and what the pods made from them may do.

use std::fs;

use p4k_tests::{Cluster, NODES, Pod, SYSTEM_NAMESPACE, assert_mentions, eventually, kubectl, run};

fn render(arguments: &str) -> p4k_tests::Run {
    run(&format!("helm template p4k charts/p4k --namespace {SYSTEM_NAMESPACE} {arguments}"))
}

#[test]
#[ignore = "needs Helm and kubernetes-validate"]
fn manifests_fit_the_schemas_of_current_kubernetes() {
    run("helm lint charts/p4k --strict").ok();

    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("manifests.yaml");
    let manifests =
        render("--set image.pullSecrets={registry},uninstall.alwaysRender=true,platform=gke").ok();
    fs::write(&file, &manifests).unwrap();

    let report = run("kubernetes-validate --strict").arg(&file).ok();
    let objects = manifests.lines().filter(|line| line.starts_with("kind: ")).count();
    assert_eq!(report.lines().filter(|line| line.starts_with("INFO")).count(), objects, "{report}");
}

#[test]
#[ignore = "needs Helm"]
fn values_are_checked_and_host_access_can_be_given_to_none() {
    assert_mentions(&render("--set hostAcess.namespaces={a}").fails(), &["hostAcess"]);
    assert_mentions(&render("--set log.format=xml").fails(), &["format"]);

    let host_access = |values: &str| {
        let manifests = render("--values /dev/stdin").input(values).ok();
        let mut lines = manifests.lines().skip_while(|line| !line.contains("P4K_HOST_ACCESS_NAMESPACES"));
        lines.nth(1).unwrap().trim().to_owned()
    };

    assert_eq!(host_access("{}"), r#"value: "p4k-system""#);
    assert_eq!(host_access("hostAccess: {namespaces: [a, b]}"), r#"value: "a,b""#);
    assert_eq!(host_access("hostAccess: {namespaces: []}"), r#"value: """#);
}

#[test]
#[ignore = "needs Helm"]
fn only_the_start_up_taint_lets_the_operator_patch_nodes() {
    let node_patch = "resources: [nodes]\n    verbs: [get, patch]";
    assert!(!render("").ok().contains(node_patch));

    let manifests = render(
        "--set startupTaint.enabled=true,startupTaint.key=example.com/wait,uninstall.alwaysRender=true",
    )
    .ok();
    let roles: Vec<_> = manifests.split("\n---").filter(|object| object.contains(node_patch)).collect();
    assert_eq!(roles.len(), 1);
    assert_mentions(roles[0], &["name: p4k-operator"]);
    // The agent, the operator and the uninstall Job all tolerate the taint, or none could run on a tainted node.
    assert_eq!(manifests.matches(r#"{"key":"example.com/wait","operator":"Exists"}"#).count(), 3);

    assert_mentions(&render("--set startupTaint.enabled=true,cni.enabled=false").fails(), &["cni.enabled"]);
}

#[test]
#[ignore = "needs a cluster"]
fn our_processes_have_only_the_rights_that_they_are_said_to() {
    let _cluster = Cluster::shared();
    let status = |pod: &Pod| fs::read_to_string(pod.proc("status")).unwrap();

    // DAC_OVERRIDE, NET_BROADCAST, NET_ADMIN, NET_RAW, IPC_LOCK, SYS_ADMIN, PERFMON and BPF.
    let capabilities = 1u64 << 1 | 1 << 11 | 1 << 12 | 1 << 13 | 1 << 14 | 1 << 21 | 1 << 38 | 1 << 39;
    assert_mentions(&status(&NODES[0].agent()), &[&format!("CapEff:\t{capabilities:016x}")]);

    let operators =
        kubectl(&format!("-n {SYSTEM_NAMESPACE} get pods -l app.kubernetes.io/component=operator")).items();
    let operators: Vec<_> = operators.iter().filter_map(Pod::try_find).collect();
    assert_eq!(operators.len(), 2);

    for operator in operators {
        assert_mentions(&status(&operator), &["Uid:\t65532", "CapEff:\t0000000000000000"]);
        assert_mentions(&operator.exec("touch /file").fails(), &["Read-only"]);
    }
}

#[test]
#[ignore = "needs Helm"]
fn a_platform_sets_its_folders_and_what_else_it_needs() {
    for (values, words) in [
        ("platform=kind", &["\"/etc/cni/net.d\"", "\"/opt/cni/bin\"", "mount-bpffs"][..]),
        ("platform=k3s,cni.binDir=/mine", &["/var/lib/rancher/k3s/agent/etc/cni/net.d", "path: \"/mine\""]),
        ("platform=gke", &["/home/kubernetes/bin", "kind: ResourceQuota", "system-node-critical"]),
        ("platform=eks", &["operator: NotIn, values: [fargate]"]),
        ("platform=openshift", &["/var/lib/cni/bin", "securitycontextconstraints", "[privileged]"]),
    ] {
        assert_mentions(&render(&format!("--set {values}")).ok(), words);
    }

    assert!(!render("--set platform=talos").ok().contains("privileged: true"));
    assert_mentions(&render("--set platform=k8s").fails(), &["platform"]);
}

#[test]
#[ignore = "needs a cluster"]
fn the_plain_manifest_is_accepted_and_has_no_job_no_key_and_no_schema_that_crashes_controllers() {
    let _cluster = Cluster::shared();
    let manifest = run("xtask/scripts/plain-manifest.sh --set kubeVersion=1.26.0").ok();

    for unwanted in ["kind: Job", "helm.sh/hook", "kind: Secret", "additionalProperties: true"] {
        assert!(!manifest.contains(unwanted), "{unwanted}");
    }
    let accepted =
        kubectl("apply --server-side --force-conflicts --dry-run=server --filename=-").input(manifest).ok();
    assert_mentions(&accepted, &["daemonset.apps/p4k-agent", "tableentries.p4k.dev"]);
}

/// The local cluster boots its third node so.
#[test]
#[ignore = "needs a cluster"]
fn a_node_without_bpffs_and_with_another_users_cni_folders_gets_both_in_order() {
    let _cluster = Cluster::shared();
    let node = NODES[2];

    assert_eq!(node.shell("grep -c ' /sys/fs/bpf bpf ' /proc/mounts").trim(), "1");
    assert_eq!(node.shell("stat --format=%u:%a /etc/cni/net.d").trim(), "1001:700");
    eventually("the plugin is chained", || node.shell("cat /etc/cni/net.d/*.conflist").contains("p4k-cni"));
}
