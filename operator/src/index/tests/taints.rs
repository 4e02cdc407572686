use super::*;

const KEY: &str = "p4k.dev/agent-not-ready";

fn tainted(startup_taint: Option<&str>) -> Cluster {
    let policy = Policy { startup_taint: startup_taint.map(String::from), ..Policy::default() };
    let mut cluster = Cluster::new(&["a", "untainted"], policy);

    cluster.nodes.get_mut("a").unwrap().taints.insert(KEY.into());
    cluster.restart();
    cluster
}

fn report(boot_id: &str, holds_new_pods: bool) -> NodeReport {
    NodeReport { boot_id: boot_id.into(), holds_new_pods, ..NodeReport::default() }
}

#[test]
fn the_taint_goes_once_the_agent_of_this_boot_holds_new_pods() {
    let mut cluster = tainted(Some(KEY));
    let removal = || Write::RemoveTaint { node: "a".into(), key: KEY.into() };

    cluster.send("untainted", report("first", true));
    cluster.send("a", report("first", false));
    cluster.send("a", report("an earlier boot", true));
    assert_eq!(cluster.writes, []);

    cluster.send("a", report("first", true));
    assert_eq!(cluster.writes, [removal()]);

    // The write has not landed, so a new leader makes it again.
    cluster.restart();
    assert_eq!(cluster.writes, [removal(), removal()]);
}

#[test]
fn no_taint_is_touched_unless_the_chart_names_it() {
    let mut cluster = tainted(None);

    cluster.send("a", report("first", true));

    assert_eq!(cluster.writes, []);
}
