//! The installer beside Multus, whose choice of a master is restated here from its entry point.

use std::fs;

use p4k_cni::{Chain, Installation, Placement};
use serde_json::{Value, json};
use tempfile::TempDir;

const WITH_COPY: Placement = Placement { drop_in: false, copy: true };

struct Node {
    _root: TempDir,
    installation: Installation,
}

impl Node {
    fn with_bridge() -> Self {
        let root = tempfile::tempdir().unwrap();
        let [conf_dir, bin_dir, plugin] = ["conf", "bin", "plugin"].map(|name| root.path().join(name));
        fs::create_dir(&conf_dir).unwrap();
        fs::create_dir(&bin_dir).unwrap();
        fs::write(&plugin, "").unwrap();

        let node = Self { _root: root, installation: Installation { conf_dir, bin_dir, plugin } };
        node.write(
            "10-pods.conflist",
            &json!({"cniVersion": "0.4.0", "name": "pods", "plugins": [{"type": "bridge"}]}),
        );
        node
    }

    fn write(&self, name: &str, config: &Value) {
        fs::write(self.installation.conf_dir.join(name), config.to_string()).unwrap();
    }

    fn read(&self, name: &str) -> Value {
        serde_json::from_slice(&fs::read(self.installation.conf_dir.join(name)).unwrap()).unwrap()
    }

    fn names(&self) -> Vec<String> {
        let entries = fs::read_dir(&self.installation.conf_dir).unwrap();
        let mut names: Vec<_> =
            entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    fn start_thin_multus(&self, file: &str) {
        let master = self.names().into_iter().find(|name| !name.starts_with("00-multus.conf")).unwrap();
        let mut config = json!({"type": "multus", "delegates": [self.read(&master)]});
        if file.ends_with("list") {
            config = json!({"plugins": [config]});
        }

        config["cniVersion"] = "0.4.0".into();
        config["name"] = "multus-cni-network".into();
        self.write(file, &config);
    }

    /// How often a plugin of this type is in the file that the runtime reads.
    fn count(&self, plugin: &str) -> usize {
        self.read(&self.names()[0]).to_string().matches(&format!(r#""type":"{plugin}""#)).count()
    }
}

#[test]
fn thin_multus_never_delegates_to_itself_and_keeps_the_plugin_over_a_restart() {
    for file in ["00-multus.conf", "00-multus.conflist"] {
        for is_p4k_first in [false, true] {
            let node = Node::with_bridge();
            if is_p4k_first {
                node.installation.install_in(WITH_COPY).unwrap();
            }
            node.start_thin_multus(file);
            node.installation.install_in(WITH_COPY).unwrap();
            assert!(node.count("p4k-cni") > 0, "{file}");

            node.start_thin_multus(file);
            assert_eq!(["multus", "bridge", "p4k-cni"].map(|plugin| node.count(plugin)), [1, 1, 1], "{file}");
            assert_eq!(node.installation.install_in(WITH_COPY).unwrap(), Chain::Present);

            node.installation.remove().unwrap();
            assert_eq!(node.names(), [file, "10-pods.conflist"]);
            assert_eq!(["bridge", "p4k-cni"].map(|plugin| node.count(plugin)), [1, 0], "{file}");
        }
    }
}

#[test]
fn the_wrapper_that_an_earlier_release_put_before_thin_multus_is_removed() {
    let node = Node::with_bridge();
    node.start_thin_multus("00-multus.conf");
    let plugins = [node.read("00-multus.conf"), json!({"type": "p4k-cni"})];
    node.write("00-multus-p4k.conflist", &json!({"cniVersion": "0.4.0", "name": "m", "plugins": plugins}));

    node.installation.install_in(WITH_COPY).unwrap();

    assert_eq!((node.names()[0].as_str(), node.count("p4k-cni")), ("00-multus.conf", 1));
}

#[test]
fn a_copy_that_thick_multus_reads_is_never_removed() {
    let node = Node::with_bridge();
    node.installation.install_in(WITH_COPY).unwrap();
    let master = node.names().remove(0);
    let path = format!("/host/etc/cni/net.d/{master}");
    node.write(
        "00-multus.conf",
        &json!({"cniVersion": "0.4.0", "name": "m", "type": "multus-shim", "clusterNetwork": path}),
    );

    node.installation.install_in(WITH_COPY).unwrap();
    assert_eq!(node.count("p4k-cni"), 1);
    assert!(node.names().contains(&master));

    node.installation.remove().unwrap();
    assert_eq!(node.read(&master)["plugins"], json!([{"type": "bridge"}]));
}
