//! Installing the plugin, keeping it installed, and removing it.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::mpsc;
use std::time::Duration;

use p4k_cni::{Chain, Placement, Settings};
use serde_json::{Value, json};

use crate::node;

fn primary(plugin: &str) -> Value {
    json!({"cniVersion": "1.0.0", "name": "pods", "plugins": [{"type": plugin, "mtu": 1450}]})
}

fn read(path: &Path) -> Value {
    serde_json::from_slice(&fs::read(path).unwrap()).unwrap()
}

#[test]
fn removal_restores_the_node() {
    let (_root, installation) = node();
    let conflist = installation.conf_dir.join("10-pods.conflist");
    fs::write(&conflist, primary("bridge").to_string()).unwrap();
    fs::set_permissions(&conflist, fs::Permissions::from_mode(0o640)).unwrap();

    assert_eq!(installation.install().unwrap(), Chain::Inserted);
    assert_eq!(installation.install().unwrap(), Chain::Present);
    installation.configure(&Settings::default()).unwrap();
    assert_eq!(read(&conflist)["plugins"][1], json!({"type": "p4k-cni"}));

    installation.remove().unwrap();
    installation.remove().unwrap();
    assert_eq!(read(&conflist), primary("bridge"));
    assert_eq!(fs::metadata(&conflist).unwrap().permissions().mode() & 0o777, 0o640);
    assert_eq!(fs::read_dir(&installation.conf_dir).unwrap().count(), 1);
    assert_eq!(fs::read_dir(&installation.bin_dir).unwrap().count(), 0);
}

#[test]
fn the_watcher_follows_a_primary_that_comes_late_and_rewrites() {
    let (_root, installation) = node();
    let conflist = installation.conf_dir.join("10-pods.conflist");

    let (report, outcomes) = mpsc::channel();
    let watcher = installation.watch(move |outcome| report.send(outcome.ok()).unwrap()).unwrap();
    let wait_for = |wanted| while outcomes.recv_timeout(Duration::from_secs(60)).unwrap() != wanted {};
    wait_for(Some(Chain::NoPrimary));

    for plugin in ["bridge", "ptp"] {
        fs::write(&conflist, "{\"cniVersion\": ").unwrap();
        wait_for(None);
        fs::write(&conflist, primary(plugin).to_string()).unwrap();
        wait_for(Some(Chain::Inserted));
        assert_eq!(read(&conflist)["plugins"], json!([{"type": plugin, "mtu": 1450}, {"type": "p4k-cni"}]));
    }

    drop(watcher);
    assert!(installation.bin_dir.join("p4k-cni").exists());
}

#[test]
fn folders_are_a_problem_until_a_configured_plugin_is_in_them() {
    let (_root, installation) = node();
    assert!(installation.folder_problem().unwrap().contains("cni.confDir"));

    fs::write(installation.conf_dir.join("10-pods.conflist"), primary("bridge").to_string()).unwrap();
    assert!(installation.folder_problem().unwrap().contains("none of the plugins bridge"));

    std::os::unix::fs::symlink("/only/on/the/node", installation.bin_dir.join("bridge")).unwrap();
    assert_eq!(installation.folder_problem(), None);
}

const COPY: Placement = Placement { drop_in: false, copy: true };
const DROP_IN: Placement = Placement { drop_in: true, copy: true };

fn names(folder: &Path) -> Vec<String> {
    let entries = fs::read_dir(folder).unwrap();
    let mut names: Vec<_> = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

fn types(config: &Path) -> Vec<Value> {
    read(config)["plugins"].as_array().unwrap().iter().map(|plugin| plugin["type"].clone()).collect()
}

#[test]
fn a_copy_stays_in_front_through_rewrites_and_follows_them() {
    let (_root, installation) = node();
    let conflist = installation.conf_dir.join("10-pods.conflist");
    let copy = installation.conf_dir.join("10-pods-p4k.conflist");
    fs::write(&conflist, primary("bridge").to_string()).unwrap();
    assert_eq!(installation.install_in(COPY).unwrap(), Chain::Inserted);
    assert_eq!(names(&installation.conf_dir), ["10-pods-p4k.conflist", "10-pods.conflist"]);

    fs::remove_file(&conflist).unwrap();
    assert_eq!(installation.install_in(COPY).unwrap(), Chain::NoPrimary);
    assert_eq!(types(&copy), ["bridge", "p4k-cni"]);

    fs::write(&conflist, primary("ptp").to_string()).unwrap();
    assert_eq!(installation.install_in(COPY).unwrap(), Chain::Present);
    assert_eq!(types(&copy), ["ptp", "p4k-cni"]);

    installation.remove().unwrap();
    assert_eq!(names(&installation.conf_dir), ["10-pods.conflist"]);
    assert_eq!(read(&conflist), primary("ptp"));
}

#[test]
fn another_chained_plugin_may_join_the_copy() {
    let (_root, installation) = node();
    let copy = installation.conf_dir.join("10-pods-p4k.conflist");
    fs::write(installation.conf_dir.join("10-pods.conflist"), primary("bridge").to_string()).unwrap();
    installation.install_in(COPY).unwrap();

    let mut joined = read(&copy);
    joined["plugins"].as_array_mut().unwrap().push(json!({"type": "istio-cni"}));
    fs::write(&copy, joined.to_string()).unwrap();
    installation.install_in(COPY).unwrap();

    assert_eq!(types(&copy), ["bridge", "p4k-cni", "istio-cni"]);
}

#[test]
fn a_drop_in_replaces_the_copy_and_leaves_the_primary_file_alone() {
    let (_root, installation) = node();
    let conflist = installation.conf_dir.join("10-pods.conflist");
    fs::write(&conflist, primary("bridge").to_string()).unwrap();
    assert_eq!(installation.uses_drop_in(), None);
    installation.install_in(COPY).unwrap();
    assert_eq!(installation.uses_drop_in(), Some(false));

    for plugin in ["bridge", "ptp"] {
        fs::write(&conflist, primary(plugin).to_string()).unwrap();
        assert_eq!(installation.install_in(DROP_IN).unwrap(), Chain::Present);
        assert_eq!(read(&conflist), primary(plugin));
    }
    assert_eq!(names(&installation.conf_dir), ["10-pods.conflist", "pods"]);
    assert_eq!(read(&installation.conf_dir.join("pods/99-p4k.conf")), json!({"type": "p4k-cni"}));
    assert_eq!(installation.uses_drop_in(), Some(true));

    installation.remove().unwrap();
    assert_eq!(names(&installation.conf_dir), ["10-pods.conflist"]);
}

#[test]
fn a_configuration_whose_drop_ins_are_not_read_gets_a_copy() {
    let mut inlined_only = primary("bridge");
    inlined_only["loadOnlyInlinedPlugins"] = true.into();
    let mut ill_named = primary("bridge");
    ill_named["name"] = "../bin".into();
    let lone = json!({"cniVersion": "1.0.0", "name": "pods", "type": "bridge"});

    for (file, config) in [("10-a.conflist", inlined_only), ("10-a.conflist", ill_named), ("10-a.conf", lone)]
    {
        let (_root, installation) = node();
        fs::write(installation.conf_dir.join(file), config.to_string()).unwrap();

        assert_eq!(installation.install_in(DROP_IN).unwrap(), Chain::Inserted);
        assert_eq!(names(&installation.conf_dir), ["10-a-p4k.conflist", file]);
        assert_eq!(types(&installation.conf_dir.join("10-a-p4k.conflist")), ["bridge", "p4k-cni"]);
    }
}
