//! Each example that runs on pods, alone, beside a Service.

use std::fs;

use p4k_tests::{Cluster, NODES, PodSpec, Service, read, repository};

/// The port that the firewalls open, for TCP only.
const PORT: u16 = 8080;

/// The folders that `kubectl apply -k` takes, but for those that run on host interfaces.
fn examples_for_pods() -> Vec<String> {
    let folders = fs::read_dir(repository("examples")).unwrap();
    let names = folders.map(|folder| folder.unwrap().file_name().into_string().unwrap());
    let has_manifest = |name: &String| repository(&format!("examples/{name}/main.p4")).exists();
    let selects_pods =
        |name: &String| read(&format!("examples/{name}/pipeline.yaml")).contains("podSelector");

    names.filter(has_manifest).filter(selects_pods).chain(["gitops/app".into()]).collect()
}

#[test]
#[ignore = "needs a cluster"]
fn every_example_keeps_services_working() {
    let cluster = Cluster::shared();
    let namespace = cluster.namespace("examples");
    let pod = |name, node, app| {
        PodSpec::new(name, node).label("network", "demo").label("tier", "web").label("app", app)
    };
    let [server, near, far] = namespace.start([
        pod("server", NODES[0], "server"),
        pod("near", NODES[0], "client"),
        pod("far", NODES[1], "client"),
    ]);
    let service = Service::expose(&namespace, &server, PORT);

    for example in examples_for_pods() {
        println!("{example}");
        namespace.kubectl(&format!("apply -k examples/{example}")).ok();
        namespace.await_ready("p4k --all");

        for client in [&near, &far] {
            // A direct connection first, so that a switch has learnt both pods.
            let listener = service.listen();
            assert!(client.connects((server.ip, PORT).into(), 30));
            drop(listener);

            service.assert_carries_tcp(client);
            if !example.contains("firewall") {
                service.assert_carries_udp(client);
            }
        }

        namespace.kubectl(&format!("delete -k examples/{example}")).ok();
    }
}
