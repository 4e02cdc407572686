use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::mpsc;
use std::time::Duration;

use p4k_cni::{Chain, Settings};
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
    let until = |wanted| while outcomes.recv_timeout(Duration::from_secs(60)).unwrap() != wanted {};
    until(Some(Chain::NoPrimary));

    for plugin in ["bridge", "ptp"] {
        fs::write(&conflist, "{\"cniVersion\": ").unwrap();
        until(None);
        fs::write(&conflist, primary(plugin).to_string()).unwrap();
        until(Some(Chain::Inserted));
        assert_eq!(read(&conflist)["plugins"], json!([{"type": plugin, "mtu": 1450}, {"type": "p4k-cni"}]));
    }
    drop(watcher);
    assert!(installation.bin_dir.join("p4k-cni").exists());
}

#[test]
fn folders_are_doubted_until_a_configured_plugin_is_in_them() {
    let (_root, installation) = node();
    assert!(installation.doubt().unwrap().contains("cni.confDir"));
    fs::write(installation.conf_dir.join("10-pods.conflist"), primary("bridge").to_string()).unwrap();
    assert!(installation.doubt().unwrap().contains("none of the plugins bridge"));
    std::os::unix::fs::symlink("/only/on/the/node", installation.bin_dir.join("bridge")).unwrap();
    assert_eq!(installation.doubt(), None);
}
