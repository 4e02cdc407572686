//! etcd, the API server, the controller manager and the scheduler.

use std::fs;
use std::net::TcpStream;

use anyhow::Result;
use serde_json::json;
use xshell::{Shell, cmd};

use super::daemon::Daemon;
use super::network::Family;
use super::version;
use super::workdir::Workdir;
use crate::process::run_quietly;

const ETCD: &str = "127.0.0.1:2379";
const CLIENT_FLAGS: [&str; 4] =
    ["--leader-elect=false", "--secure-port=0", "--kube-api-qps=200", "--kube-api-burst=400"];

/// Writes the keys and the kubeconfig, and starts etcd.
pub fn prepare(sh: &Shell, workdir: &Workdir) -> Result<()> {
    let state = workdir.state();
    let etcd = Daemon::new("etcd", &workdir.logs());
    let urls = ["listen", "advertise"].map(|purpose| format!("--{purpose}-client-urls=http://{ETCD}"));
    etcd.start(cmd!(sh, "etcd --data-dir={state}/etcd {urls...}"))?;

    run_quietly(cmd!(
        sh,
        "openssl ecparam -name prime256v1 -genkey -noout -out {state}/service-accounts.key"
    ))?;
    let key = "ec_paramgen_curve:prime256v1";
    let authority = workdir.client_authority();
    run_quietly(cmd!(
        sh,
        "openssl req -x509 -newkey ec -pkeyopt {key} -nodes -subj /CN=clients -keyout {authority}.key -out {authority}.crt"
    ))?;

    let token = run_quietly(cmd!(sh, "openssl rand -hex 16"))?;
    fs::write(state.join("tokens"), format!("{token},admin,admin,system:masters\n"))?;
    let server = Family::primary(&workdir.settings).api_server();
    let kubeconfig = format!(
        "apiVersion: v1
kind: Config
current-context: local
contexts: [{{name: local, context: {{cluster: local, user: admin}}}}]
clusters: [{{name: local, cluster: {{server: \"https://{server}\", certificate-authority: {}}}}}]
users: [{{name: admin, user: {{token: \"{token}\"}}}}]
",
        json!(state.join("certificates/apiserver.crt"))
    );
    fs::write(workdir.kubeconfig(), kubeconfig)?;

    // Tests count p4k's writes in logs/audit.log.
    let audit = json!({
        "apiVersion": "audit.k8s.io/v1",
        "kind": "Policy",
        "omitStages": ["RequestReceived"],
        "rules": [{
            "level": "Metadata",
            "userGroups": ["system:serviceaccounts"],
            "verbs": ["create", "update", "patch", "delete", "deletecollection"],
        }],
    });
    fs::write(state.join("audit.json"), audit.to_string())?;

    etcd.wait_until(|| TcpStream::connect(ETCD).is_ok())
}

pub fn start_api_server(sh: &Shell, workdir: &Workdir) -> Result<()> {
    let state = workdir.state();
    let logs = workdir.logs();
    let authority = workdir.client_authority();
    let gates = version::feature_gates(sh, workdir)?;
    let service_ranges: Vec<_> = Family::all(&workdir.settings).map(Family::service_range).collect();
    let service_ranges = service_ranges.join(",");

    let server = Family::primary(&workdir.settings).api_server();
    let address = server.ip().to_string();

    let daemon = Daemon::new("apiserver", &logs);
    daemon.start(cmd!(
        sh,
        "kube-apiserver --etcd-servers=http://{ETCD} --cert-dir={state}/certificates --secure-port=443
            --advertise-address={address} --service-cluster-ip-range={service_ranges} {gates...}
            --client-ca-file={authority}.crt
            --token-auth-file={state}/tokens --authorization-mode=RBAC --allow-privileged
            --enable-admission-plugins=OwnerReferencesPermissionEnforcement
            --kubelet-preferred-address-types=InternalIP --service-account-issuer=local
            --service-account-key-file={state}/service-accounts.key
            --service-account-signing-key-file={state}/service-accounts.key
            --audit-policy-file={state}/audit.json --audit-log-path={logs}/audit.log"
    ))?;

    daemon.wait_until(|| TcpStream::connect(server).is_ok())?;
    daemon.wait_until(|| run_quietly(cmd!(sh, "kubectl get --raw /readyz")).is_ok())
}

pub fn start_scheduler(sh: &Shell, workdir: &Workdir) -> Result<()> {
    let kubeconfig = workdir.kubeconfig();
    let scheduler = Daemon::new("scheduler", &workdir.logs());
    scheduler.start(cmd!(sh, "kube-scheduler --kubeconfig={kubeconfig} {CLIENT_FLAGS...}"))
}

pub fn start_controller_manager(sh: &Shell, workdir: &Workdir) -> Result<()> {
    let state = workdir.state();
    let kubeconfig = workdir.kubeconfig();
    let gates = version::feature_gates(sh, workdir)?;

    let manager = Daemon::new("controller-manager", &workdir.logs());
    manager.start(cmd!(
        sh,
        "kube-controller-manager --kubeconfig={kubeconfig} {CLIENT_FLAGS...} {gates...}
            --service-account-private-key-file={state}/service-accounts.key
            --root-ca-file={state}/certificates/apiserver.crt --flex-volume-plugin-dir={state}/volume-plugins"
    ))?;
    manager.wait_until(|| run_quietly(cmd!(sh, "kubectl get serviceaccount default")).is_ok())
}
