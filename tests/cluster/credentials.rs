//! What a node gets from `p4k`, and what an agent's own credentials can write.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::sync::{Arc, mpsc};

use p4k_tests::{
    Cluster, NODES, Namespace, Pod, SYSTEM_NAMESPACE, assert_mentions, eventually, kubectl, run,
};
use serde_json::{Value, json};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{ServerConfig, ServerConnection, StreamOwned};

use crate::inspect::{account, kubeconfig};

/// Is listed in `namespace` as the only agent there, and answers that it runs no pipeline. Returns the text of
/// each request that it gets.
fn stand_in_for_agents(namespace: &Namespace, folder: &Path) -> mpsc::Receiver<String> {
    let [key, certificate] = ["tls.key", "tls.crt"].map(|name| folder.join(name).display().to_string());
    let kind = "-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -addext basicConstraints=CA:FALSE";
    let name = format!("-subj /CN=stand-in -addext subjectAltName=DNS:p4k-agent.{}.svc", namespace.name);
    run(&format!("openssl req -x509 {kind} {name} -keyout {key} -out {certificate}")).ok();

    let listener = TcpListener::bind((Pod::outside().ip, 0)).unwrap();
    let address = listener.local_addr().unwrap();
    let ports = json!([{"name": "api", "port": address.port()}]);
    let endpoint = json!({"ip": address.ip(), "nodeName": "stand-in", "targetRef": {"name": "stand-in"}});
    let object = |kind, field: &str, value| json!({"apiVersion": "v1", "kind": kind, "metadata": {"name": "p4k-agent"}, field: value});

    // Kubernetes mirrors the Endpoints to an EndpointSlice, in whichever version it has.
    let objects = [
        object("ConfigMap", "data", json!({"ca.crt": fs::read_to_string(&certificate).unwrap()})),
        object("Service", "spec", json!({"clusterIP": "None", "ports": ports})),
        object("Endpoints", "subsets", json!([{"addresses": [endpoint], "ports": ports}])),
    ];
    objects.iter().for_each(|object| namespace.apply_yaml(&object.to_string()));
    eventually("the stand-in is listed", || !namespace.kubectl("get endpointslices").items().is_empty());

    let chain = vec![CertificateDer::from_pem_file(certificate).unwrap()];
    #[allow(deprecated, reason = "ring is the only provider that is built")]
    let config = ServerConfig::builder().with_no_client_auth();
    let config =
        Arc::new(config.with_single_cert(chain, PrivateKeyDer::from_pem_file(key).unwrap()).unwrap());

    let (sender, requests) = mpsc::channel();
    std::thread::spawn(move || {
        listener.incoming().for_each(|stream| answer(stream.unwrap(), &config, &sender))
    });
    requests
}

fn answer(stream: TcpStream, config: &Arc<ServerConfig>, requests: &mpsc::Sender<String>) {
    let mut stream = BufReader::new(StreamOwned::new(ServerConnection::new(config.clone()).unwrap(), stream));

    let mut request = String::new();
    while !request.ends_with("\r\n\r\n") {
        assert_ne!(stream.read_line(&mut request).unwrap(), 0);
    }
    let length = header(&request, "content-length").parse().unwrap();
    stream.by_ref().take(length).read_to_string(&mut request).unwrap();

    requests.send(request).unwrap();
    stream.get_mut().write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\n[]").unwrap();
}

fn header<'a>(request: &'a str, name: &str) -> &'a str {
    request.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": ")).unwrap()
}

fn is_accepted_as_token(text: &str) -> bool {
    let review =
        json!({"apiVersion": "authentication.k8s.io/v1", "kind": "TokenReview", "spec": {"token": text}});
    let create = kubectl("create --raw /apis/authentication.k8s.io/v1/tokenreviews -f -");

    create.input(review).json()["status"]["authenticated"] == true
}

/// The HTTP status with which the first node's real agent answers a request that has this `Authorization`.
fn real_agents_answer(folder: &Path, authorization: &str) -> String {
    let authority = folder.join("ca.crt");
    let map = kubectl(&format!("-n {SYSTEM_NAMESPACE} get configmap p4k-agent -o json")).json();
    fs::write(&authority, map["data"]["ca.crt"].as_str().unwrap()).unwrap();

    let agent = std::net::SocketAddr::new(NODES[0].agent().ip, 9559);
    let target = format!("--connect-to ::{agent} https://p4k-agent.{SYSTEM_NAMESPACE}.svc/v1/inspect");
    let curl = run(&format!(
        "curl -sS --noproxy * -o /dev/null -w %{{http_code}} {target} --cacert {}",
        authority.display()
    ));

    curl.arg("-d").arg(r#"{"list": {}}"#).arg("-H").arg(format!("authorization: {authorization}")).ok()
}

#[test]
#[ignore = "needs a cluster"]
fn a_node_gets_no_credential_that_works_elsewhere() {
    let cluster = Cluster::shared();
    let namespace = cluster.namespace("stand-in");
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    let requests = stand_in_for_agents(&namespace, folder);

    let config = kubectl("config view --raw -o json").json();
    let admin_token = config["users"][0]["user"]["token"].as_str().unwrap();
    let account_token = account(&namespace, "reader");
    namespace
        .kubectl(&format!(
            "create rolebinding reader --clusterrole view --serviceaccount {}:reader",
            namespace.name
        ))
        .ok();

    let credential = json!({"apiVersion": "client.authentication.k8s.io/v1", "kind": "ExecCredential", "status": {"token": admin_token}});
    let plugin = json!({"apiVersion": credential["apiVersion"], "command": "echo", "args": [credential.to_string()], "interactiveMode": "Never"});
    let users = [
        String::new(),
        "--as someone --as-group system:masters".into(),
        kubeconfig(folder, "account", json!({"token": account_token})),
        kubeconfig(folder, "plugin", json!({"exec": plugin})),
    ];
    let status =
        |user: &String| run(&format!("p4k status --p4k-namespace {} {user}", namespace.name)).result();
    users.iter().for_each(|user| eventually("the stand-in answers", || status(user).is_ok()));

    let requests: Vec<_> = requests.try_iter().collect();
    assert_eq!(requests.len(), users.len());
    for request in &requests {
        assert!(!request.contains(admin_token) && !request.contains(&account_token), "{request}");

        let authorization = header(request, "authorization");
        for word in request.split_whitespace().filter(|word| word.len() >= 20).chain([authorization]) {
            assert!(!is_accepted_as_token(word), "{word}");
        }
    }
    assert_eq!(real_agents_answer(folder, header(&requests[0], "authorization")), "401");

    // Both checks tell a credential that does work.
    assert!(is_accepted_as_token(admin_token));
    assert_eq!(real_agents_answer(folder, &format!("Bearer {admin_token}")), "200");
}

#[test]
#[ignore = "needs a cluster"]
fn admission_policies_confine_the_agent_and_the_operator() {
    let _cluster = Cluster::shared();
    if !kubectl("api-resources --api-group=admissionregistration.k8s.io")
        .ok()
        .contains("ValidatingAdmissionPolicy")
    {
        println!(
            "NOT RUN: this API server has no ValidatingAdmissionPolicy; set KUBERNETES_BIN_DIR to 1.30 or later"
        );
        return;
    }

    let folder = tempfile::tempdir().unwrap();
    let agent = |binding: &str| {
        let token = kubectl(&format!("-n {SYSTEM_NAMESPACE} create token p4k-agent {binding}")).ok();
        kubeconfig(folder.path(), "agent", json!({"token": token}))
    };
    let write = |user: &str, node: &str| {
        let patch = r#"--subresource=status --type=merge -p {"status":{"bootId":"other"}} --dry-run=server"#;
        kubectl(&format!("{user} patch p4nodestate {node} {patch}"))
    };

    let first = agent(&format!("--bound-object-kind Pod --bound-object-name {}", NODES[0].agent().name));
    write(&first, NODES[0].name).ok();
    assert_mentions(&write(&first, NODES[1].name).fails(), &["may write only", NODES[0].name]);

    let state = json!({"apiVersion": "p4k.dev/v1alpha1", "kind": "P4NodeState", "metadata": {"name": "new"}, "spec": {}});
    let create = kubectl(&format!("{first} create --validate=false --dry-run=server -f -"));
    assert_mentions(&create.input(state).fails(), &["may write only"]);
    assert_mentions(&write(&agent(""), NODES[0].name).fails(), &["does not name a node"]);

    run("p4k status").ok();
    let session = kubectl("get csr --field-selector=spec.signerName=p4k.dev/session").items().remove(0);
    let mut other: Value =
        json!({"apiVersion": session["apiVersion"], "kind": session["kind"], "spec": session["spec"]});
    other["metadata"]["generateName"] = "other-".into();
    other["spec"]["signerName"] = "example.com/other".into();
    let other = kubectl("create -o json -f -").input(other).json();

    let delete = |request: &Value| {
        kubectl(&format!("delete csr {} --wait=false", request["metadata"]["name"].as_str().unwrap()))
    };
    let operator = format!("--as=system:serviceaccount:{SYSTEM_NAMESPACE}:p4k-operator");
    delete(&session).arg(&operator).arg("--dry-run=server").ok();
    assert_mentions(&delete(&other).arg(&operator).fails(), &["only p4k's sessions"]);
    delete(&other).ok();
}
