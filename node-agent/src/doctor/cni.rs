//! Finds a node's CNI folders, and the chart's values that name them.

use std::path::{Path, PathBuf};

use p4k_cni::Installation;

use super::{Finding, Level};

/// The values, the folder of configurations and that of plugins. The most particular come first, since an unused
/// /etc/cni/net.d is often left behind. charts/p4k/files/platforms.yaml has the same folders.
const LAYOUTS: [(&str, &str, &str); 6] = [
    ("platform=k3s", "var/lib/rancher/k3s/agent/etc/cni/net.d", "var/lib/rancher/k3s/data/cni"),
    (
        "platform=k3s,cni.binDir=/var/lib/rancher/k3s/data/current/bin",
        "var/lib/rancher/k3s/agent/etc/cni/net.d",
        "var/lib/rancher/k3s/data/current/bin",
    ),
    (
        "platform=microk8s",
        "var/snap/microk8s/current/args/cni-network",
        "var/snap/microk8s/current/opt/cni/bin",
    ),
    ("platform=openshift", "etc/kubernetes/cni/net.d", "var/lib/cni/bin"),
    ("platform=gke", "etc/cni/net.d", "home/kubernetes/bin"),
    ("", "etc/cni/net.d", "opt/cni/bin"),
];

pub fn check_folders(root: &Path) -> Finding {
    for (values, conf_dir, bin_dir) in LAYOUTS {
        let installation = Installation {
            conf_dir: root.join(conf_dir),
            bin_dir: root.join(bin_dir),
            plugin: PathBuf::new(),
        };
        if !installation.has_listed_plugin() {
            continue;
        }

        let folders = format!("/{conf_dir} and /{bin_dir}");
        return match installation.check_config() {
            Err(error) => Level::Lacks.of("CNI", error.to_string()),
            Ok(()) if values.is_empty() => Level::Ok.of("CNI", format!("in {folders}, the chart's defaults")),
            Ok(()) => Level::Note.of("CNI", format!("in {folders}; the chart needs --set {values}")),
        };
    }

    Level::Note
        .of("CNI", "in none of the usual folders; set cni.confDir and cni.binDir, or podNetwork.enabled")
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    fn check(conf_dir: &str, bin_dir: &str, version: &str) -> Finding {
        let root = tempfile::tempdir().unwrap();
        let config =
            format!(r#"{{"cniVersion": "{version}", "name": "pods", "plugins": [{{"type": "ptp"}}]}}"#);
        for (folder, file) in [(conf_dir, "10-pods.conflist"), (bin_dir, "ptp")] {
            fs::create_dir_all(root.path().join(folder)).unwrap();
            fs::write(root.path().join(folder).join(file), &config).unwrap();
        }
        check_folders(root.path())
    }

    #[test]
    fn the_folders_that_hold_a_configuration_and_its_plugin_name_the_platform() {
        assert!(check("etc/cni/net.d", "home/kubernetes/bin", "1.0.0").text.ends_with("--set platform=gke"));
        assert_eq!(check("etc/cni/net.d", "opt/cni/bin", "1.0.0").level, Level::Ok);
        assert_eq!(check("etc/cni/net.d", "opt/cni/bin", "0.2.0").level, Level::Lacks);
        assert!(check("etc/cni/net.d", "elsewhere", "1.0.0").text.contains("set cni.confDir"));
    }
}
