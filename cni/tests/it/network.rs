//! Installing the plugin as the primary CNI.

use std::fs;
use std::os::unix::fs::MetadataExt;

use p4k_cni::{Installation, NETWORK_FILE, Network, NetworkError};
use serde_json::{Value, json};

fn network(mtu: u32) -> Network {
    let pod_cidrs = ["10.244.1.0/24", "fd00:1::/64"].map(|cidr| cidr.parse().unwrap()).into();
    Network { pod_cidrs, mtu, route_mtu: mtu - 50 }
}

fn read(installation: &Installation, name: &str) -> Value {
    serde_json::from_slice(&fs::read(installation.conf_dir.join(name)).unwrap()).unwrap()
}

#[test]
fn the_network_is_written_kept_and_removed() {
    let (_root, installation) = crate::node();
    let path = installation.conf_dir.join(NETWORK_FILE);
    assert!(matches!(installation.install_network(&network(1500)), Err(NetworkError::NoHostLocal(_))));
    assert!(!path.exists());

    let bridge = json!({"cniVersion": "0.4.0", "name": "pods", "plugins": [{"type": "bridge"}]});
    fs::write(installation.conf_dir.join("10-pods.conflist"), bridge.to_string()).unwrap();
    fs::write(installation.bin_dir.join("host-local"), "").unwrap();
    installation.install().unwrap();
    installation.install_network(&network(1500)).unwrap();

    let ranges = json!([[{"subnet": "10.244.1.0/24"}], [{"subnet": "fd00:1::/64"}]]);
    let ipam = json!({"type": "host-local", "ranges": ranges});
    let mut config = read(&installation, NETWORK_FILE);
    assert_eq!(config["plugins"], json!([{"type": "p4k-cni", "mtu": 1500, "routeMTU": 1450, "ipam": ipam}]));
    assert_eq!(read(&installation, "10-pods.conflist"), bridge);

    let inode = fs::metadata(&path).unwrap().ino();
    installation.install_network(&network(1500)).unwrap();
    assert_eq!(fs::metadata(&path).unwrap().ino(), inode);

    config["plugins"].as_array_mut().unwrap().push(json!({"type": "istio-cni"}));
    fs::write(&path, config.to_string()).unwrap();
    installation.install_network(&network(9000)).unwrap();
    let plugins = &read(&installation, NETWORK_FILE)["plugins"];
    assert_eq!((&plugins[0]["mtu"], &plugins[1]["type"]), (&json!(9000), &json!("istio-cni")));

    installation.remove().unwrap();
    assert!(!path.exists() && !installation.bin_dir.join("p4k-cni").exists());
}

#[test]
fn only_multus_may_sort_earlier() {
    let (_root, installation) = crate::node();
    fs::write(installation.bin_dir.join("host-local"), "").unwrap();

    fs::write(installation.conf_dir.join("00-multus.conf"), r#"{"type": "multus-shim"}"#).unwrap();
    installation.install_network(&network(1500)).unwrap();

    fs::write(installation.conf_dir.join("00-a.conf"), r#"{"type": "ptp"}"#).unwrap();
    assert!(matches!(installation.install_network(&network(1500)), Err(NetworkError::Shadowed(_))));
}
