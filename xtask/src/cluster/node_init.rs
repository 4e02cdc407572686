//! A node, from inside: its process 1.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use serde_json::json;
use xshell::{Shell, cmd};

use super::daemon::Daemon;
use super::network::{CLUSTER_DOMAIN, CONTROL_PLANE, Family};
use super::node::Node;
use super::options::PodNetwork;
use super::workdir::Workdir;
use super::{cgroups, proxy, version};
use crate::process::run_quietly;
use crate::{image, tools};

/// The kubelet insists on writing these sysctls, which are not namespaced, so copies are mounted over them.
const MACHINE_SETTINGS: [&str; 6] = [
    "vm/overcommit_memory",
    "vm/panic_on_oom",
    "kernel/panic",
    "kernel/panic_on_oops",
    "kernel/keys/root_maxkeys",
    "kernel/keys/root_maxbytes",
];

const LOGS: &str = "/var/log";

pub fn run(node: Node, workdir: &Workdir, kubelet_flags: &[String]) -> Result<u8> {
    let sh = Shell::new()?;
    let disk = node.disk(workdir);
    let is_first_boot = !disk.exists();
    mount_file_systems(&sh, node, workdir, &disk)?;

    let name = node.to_string();
    fs::write("/proc/sys/kernel/hostname", &name)?;
    Family::all(&workdir.settings).try_for_each(|family| family.set_forwarding(true))?;
    if is_first_boot {
        install_cni(&sh, node, workdir)?;
        if node.is_awkward() {
            run_quietly(cmd!(sh, "chown 1001:1001 /etc/cni/net.d /opt/cni/bin"))?;
            run_quietly(cmd!(sh, "chmod 700 /etc/cni/net.d /opt/cni/bin"))?;
        }
    }

    let proxy = match workdir.settings.network {
        PodNetwork::Bridge => Some(proxy::start(&sh, node, workdir, Path::new(LOGS))?),
        PodNetwork::P4k => None,
    };
    let containerd = start_containerd(&sh)?;
    if is_first_boot {
        import_images(workdir)?;
    }
    let kubelet = Daemon::new("kubelet", Path::new(LOGS));
    start_kubelet(&sh, &kubelet, node, workdir, kubelet_flags)?;

    loop {
        nix::sys::wait::wait()?;
        containerd.check()?;
        kubelet.check()?;
        proxy.iter().try_for_each(Daemon::check)?;
    }
}

fn mount_file_systems(sh: &Shell, node: Node, workdir: &Workdir, disk: &Path) -> Result<()> {
    let hierarchies = cgroups::enter(&workdir.name(), &node.to_string())?;
    run_quietly(cmd!(sh, "mount -t sysfs sysfs /sys"))?;
    if !node.is_awkward() {
        run_quietly(cmd!(sh, "mount -t bpf bpf /sys/fs/bpf"))?;
    }
    cgroups::mount(sh, &hierarchies)?;
    run_quietly(cmd!(sh, "mount -t tmpfs tmpfs /run"))?;

    // The node reads the machine's files, and what it adds to them stays on its own disk.
    for folder in ["etc", "opt", "var/lib"] {
        let [upper, work] = ["upper", "work"].map(|part| disk.join(part).join(folder));
        sh.create_dir(&upper)?;
        sh.create_dir(&work)?;
        run_quietly(cmd!(
            sh,
            "mount -t overlay overlay -o lowerdir=/{folder},upperdir={upper},workdir={work} /{folder}"
        ))?;
    }

    let bind = |source: &Path, target: &str| {
        let source = sh.create_dir(source)?;
        let target = sh.create_dir(target)?;
        run_quietly(cmd!(sh, "mount --bind {source} {target}"))
    };
    for folder in ["/etc/cni", "/opt/cni", "/var/lib/cni", "/var/lib/containerd", "/var/lib/kubelet"] {
        bind(&disk.join(folder.trim_start_matches('/')), folder)?;
    }
    bind(&workdir.logs().join(node.to_string()), LOGS)?;

    for setting in MACHINE_SETTINGS {
        let real = Path::new("/proc/sys").join(setting);
        let copy = Path::new("/run/sysctl").join(setting);
        if let Ok(value) = fs::read(&real) {
            sh.write_file(&copy, value)?;
            run_quietly(cmd!(sh, "mount --bind {copy} {real}"))?;
        }
    }

    // The kubelet detects a reboot by a new boot id, and the machine's own does not change with a node's.
    sh.write_file("/run/boot_id", fs::read("/proc/sys/kernel/random/uuid")?)?;
    run_quietly(cmd!(sh, "mount --bind /run/boot_id /proc/sys/kernel/random/boot_id"))?;

    run_quietly(cmd!(sh, "mount --make-rshared /")).map(drop)
}

fn install_cni(sh: &Shell, node: Node, workdir: &Workdir) -> Result<()> {
    sh.create_dir("/etc/cni/net.d")?;
    match workdir.settings.network {
        PodNetwork::Bridge => {
            link_plugins(sh, workdir, &["bridge", "ptp", "macvlan", "host-local", "loopback"])?;
            configure_bridge(sh, node, workdir)
        }
        // The agent brings its own plugin, and writes the configuration.
        PodNetwork::P4k => link_plugins(sh, workdir, &["host-local", "loopback"]),
    }
}

fn link_plugins(sh: &Shell, workdir: &Workdir, plugins: &[&str]) -> Result<()> {
    let host_local = tools::locate("host-local", workdir.search_path())?;
    let folder = sh.create_dir("/opt/cni/bin")?;
    for plugin in plugins {
        symlink(host_local.with_file_name(plugin), folder.join(plugin))?;
    }
    Ok(())
}

fn configure_bridge(sh: &Shell, node: Node, workdir: &Workdir) -> Result<()> {
    let ranges: Vec<_> = node.pod_ranges(workdir).iter().map(|range| json!([{"subnet": range}])).collect();
    let routes: Vec<_> =
        Family::all(&workdir.settings).map(|family| json!({"dst": family.everywhere()})).collect();
    let ipam = json!({"type": "host-local", "ranges": ranges, "routes": routes});
    let hairpin = workdir.settings.e2e;
    let bridge =
        json!({"type": "bridge", "bridge": "cni0", "isGateway": true, "hairpinMode": hairpin, "ipam": ipam});
    let config = json!({"cniVersion": "0.4.0", "name": "pods", "plugins": [bridge]});
    Ok(sh.write_file("/etc/cni/net.d/10-pods.conflist", format!("{config:#}\n"))?)
}

fn start_containerd(sh: &Shell) -> Result<Daemon> {
    // Without CAP_SYS_RESOURCE, which sandboxes often withhold, runc cannot lower a container's OOM score.
    let config = format!(
        r#"version = 2
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "{}"
restrict_oom_score_adj = true
disable_apparmor = true
[plugins."io.containerd.grpc.v1.cri".cni]
bin_dir = "/opt/cni/bin"
conf_dir = "/etc/cni/net.d"
"#,
        image::BUSYBOX
    );
    fs::write("/run/containerd.toml", config)?;

    let containerd = Daemon::new("containerd", Path::new(LOGS));
    containerd.start(cmd!(sh, "containerd --config /run/containerd.toml"))?;
    containerd.wait_until(|| Path::new("/run/containerd/containerd.sock").exists())?;
    Ok(containerd)
}

pub fn import_images(workdir: &Workdir) -> Result<()> {
    for folder in fs::read_dir(workdir.images())? {
        let folder = folder?.path();
        let mut tar = image::archive(&folder).stdout(Stdio::piped()).spawn()?;

        let mut import = std::process::Command::new("ctr");
        import.args(["--namespace=k8s.io", "images", "import", "-"]).stdout(Stdio::null());
        let imported = import.stdin(tar.stdout.take().context("tar has no output")?).status()?;

        // The command holds the pipe's read end. If `ctr` failed early, `tar` would block on it for ever.
        drop(import);
        tar.wait()?;
        ensure!(imported.success(), "cannot import {}", folder.display());
    }
    Ok(())
}

fn start_kubelet(
    sh: &Shell,
    kubelet: &Daemon,
    node: Node,
    workdir: &Workdir,
    flags: &[String],
) -> Result<()> {
    let for_this_version = version::kubelet_flag(sh)?;
    let gates = version::feature_gates(sh, workdir)?;
    let dns = [format!("--cluster-dns={CONTROL_PLANE}"), format!("--cluster-domain={CLUSTER_DOMAIN}")];
    let dns = if workdir.settings.e2e { &dns[..] } else { &[] };

    let kubeconfig = workdir.kubeconfig();
    let addresses = node.addresses(workdir).join(",");
    kubelet.start(cmd!(
        sh,
        "kubelet --kubeconfig={kubeconfig} --node-ip={addresses} {for_this_version...} {gates...}
            --container-runtime-endpoint=unix:///run/containerd/containerd.sock
            --volume-plugin-dir=/var/lib/kubelet/volume-plugins --resolv-conf= --oom-score-adj=0
            --cgroups-per-qos=false --enforce-node-allocatable= --fail-swap-on=false --eviction-hard=
            --image-gc-high-threshold=100 --housekeeping-interval=60s --kube-api-qps=100 --kube-api-burst=200
            {dns...} {flags...}"
    ))
}
