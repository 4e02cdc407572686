//! What a lab's commands find around them: `p4k`, a command for each host, the hosts' names, and their interfaces.

use std::ffi::OsString;
use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use anyhow::Context;
use nix::mount::{MsFlags, mount};
use nix::unistd::Pid;
use p4k_manifest::bmv2::Topology;

use super::switches::FIRST_P4RUNTIME_PORT;
use crate::terminal;

// `/run/p4k` is the lab's own.
pub const SOCKET: &str = "/run/p4k/lab.sock";
/// Has this very `p4k`, and comes first in `PATH`.
pub const PROGRAMS: &str = "/run/p4k/bin";
/// Has `h1 COMMAND…` and the like, as Mininet's prompt does. It comes last in `PATH`, so that they hide nothing.
const HOST_COMMANDS: &str = "/run/p4k/hosts";
const HOSTS_FILE: &str = "/run/p4k/etc-hosts";

/// Call it inside the lab's namespaces.
pub fn prepare(topology: &Topology) -> anyhow::Result<()> {
    show_own_interfaces()?;
    write_commands(topology).context("cannot write the hosts' commands")?;

    if let Err(error) = name_hosts(topology) {
        terminal::report("warning", &format!("the hosts' names are not in /etc/hosts: {error}"));
    }
    Ok(())
}

/// `/sys/class/net` lists the interfaces of whoever mounted it, and scripts look for `eth0` there.
pub fn show_own_interfaces() -> anyhow::Result<()> {
    let mount_with = |flags| mount(Some("sysfs"), "/sys", Some("sysfs"), flags, None::<&str>);
    // A container may allow no more than it has itself.
    mount_with(MsFlags::empty()).or_else(|_| mount_with(MsFlags::MS_RDONLY)).context("cannot mount /sys")
}

pub fn variables(lab: Pid) -> [(&'static str, OsString); 3] {
    let mut path = OsString::from(format!("{PROGRAMS}:"));
    path.push(std::env::var_os("PATH").unwrap_or("/usr/sbin:/usr/bin:/sbin:/bin".into()));
    path.push(format!(":{HOST_COMMANDS}"));

    [("PATH", path), ("P4K_SOCKET", SOCKET.into()), ("P4K_LAB", lab.to_string().into())]
}

/// This program, even if its file has been replaced since it started.
pub fn p4k() -> Command {
    let mut command = Command::new("/proc/self/exe");
    command.arg0("p4k");
    command
}

/// The tutorials set hosts up with `route` and `arp`, which many systems no longer have. Where one is missing, its
/// usual use is rewritten for `ip`.
pub fn without_net_tools(line: &str) -> String {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let program = line.split_whitespace().next().unwrap_or_default();
    let is_installed = std::env::split_paths(&path).any(|folder| folder.join(program).is_file());

    with_ip(line).filter(|_| !is_installed).unwrap_or(line.into())
}

fn with_ip(line: &str) -> Option<String> {
    Some(match Vec::from_iter(line.split_whitespace())[..] {
        ["route", "add", "default", "gw", gateway] => format!("ip route add default via {gateway}"),
        ["route", "add", "default", "gw", gateway, "dev", interface] => {
            format!("ip route add default via {gateway} dev {interface}")
        }
        ["arp", "-s", address, mac] => format!("ip neighbour replace {address} lladdr {mac} dev eth0"),
        ["arp", "-i", interface, "-s", address, mac] => {
            format!("ip neighbour replace {address} lladdr {mac} dev {interface}")
        }
        _ => return None,
    })
}

/// What to say before the shell starts.
pub fn welcome(topology: &Topology) -> String {
    let mut lines = vec!["The lab is up, until this shell ends.".to_owned()];
    for host in &topology.hosts {
        lines.push(format!(
            "  {}  {}",
            host.name,
            host.address.map(|net| net.to_string()).unwrap_or_default()
        ));
    }
    for (device, switch) in topology.switches.iter().enumerate() {
        let port = usize::from(FIRST_P4RUNTIME_PORT) + device;
        lines.push(format!("  {}  P4Runtime at 127.0.0.1:{port}, device {device}", switch.name));
    }

    if let Some(host) = topology.hosts.first().map(|host| &host.name) {
        let lab = std::process::id();
        lines.push(format!("`{host} COMMAND…` runs on a host; in another terminal, `p4k lab exec --lab {lab} {host} COMMAND…`."));
    }
    lines.join("\n")
}

fn write_commands(topology: &Topology) -> std::io::Result<()> {
    fs::create_dir(PROGRAMS)?;
    symlink(std::env::current_exe()?, Path::new(PROGRAMS).join("p4k"))?;

    fs::create_dir(HOST_COMMANDS)?;
    for host in &topology.hosts {
        let path = Path::new(HOST_COMMANDS).join(&host.name);
        fs::write(&path, format!("#!/bin/sh\nexec {PROGRAMS}/p4k lab exec {} \"$@\"\n", host.name))?;
        fs::set_permissions(&path, fs::Permissions::from_mode(0o755))?;
    }
    Ok(())
}

/// Mounts a longer copy over `/etc/hosts`, which only the lab sees.
fn name_hosts(topology: &Topology) -> std::io::Result<()> {
    let lines =
        topology.hosts.iter().filter_map(|host| Some(format!("{} {}\n", host.address?.addr(), host.name)));
    fs::write(HOSTS_FILE, [String::from_iter(lines).into_bytes(), fs::read("/etc/hosts")?].concat())?;

    Ok(mount(Some(HOSTS_FILE), "/etc/hosts", None::<&str>, MsFlags::MS_BIND, None::<&str>)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_usual_uses_of_net_tools_are_rewritten_and_no_others() {
        let route = with_ip("route add default gw 10.0.1.10 dev eth0");
        assert_eq!(route.as_deref(), Some("ip route add default via 10.0.1.10 dev eth0"));

        let arp = with_ip("arp -i eth1  -s 10.0.1.10 08:00:00:00:01:00");
        assert_eq!(arp.as_deref(), Some("ip neighbour replace 10.0.1.10 lladdr 08:00:00:00:01:00 dev eth1"));

        assert_eq!(with_ip("route add default gw 10.0.1.10 dev eth0 && true"), None);
    }
}
