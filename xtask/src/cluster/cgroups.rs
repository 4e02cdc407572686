//! Each node gets a cgroup as its root, so that it sees only its own containers and all can be removed.

use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Context, Result};
use nix::sched::{CloneFlags, unshare};
use xshell::{Shell, cmd};

use crate::process::{run_quietly, wait_until};

const ROOT: &str = "/sys/fs/cgroup";

/// A mounted hierarchy, and the cgroup in it under which a cluster's own go.
pub struct Hierarchy {
    /// As /proc/self/cgroup lists them; empty for cgroup v2.
    controllers: String,
    parent: PathBuf,
}

fn hierarchies() -> Result<Vec<Hierarchy>> {
    if Path::new(ROOT).join("cgroup.controllers").exists() {
        // A v2 cgroup that holds processes, as ours does, cannot delegate controllers to its children.
        return Ok(vec![Hierarchy { controllers: String::new(), parent: ROOT.into() }]);
    }

    let memberships = fs::read_to_string("/proc/self/cgroup")?;
    // A line is `ID:CONTROLLERS:/PATH`.
    let hierarchy = |line: &str| {
        let (_id, rest) = line.split_once(':')?;
        let (controllers, own) = rest.split_once(":/")?;
        let parent = mount_point(controllers).join(own);
        (!controllers.is_empty() && parent.exists())
            .then(|| Hierarchy { controllers: controllers.into(), parent })
    };
    Ok(memberships.lines().filter_map(hierarchy).collect())
}

fn mount_point(controllers: &str) -> PathBuf {
    Path::new(ROOT).join(controllers.trim_start_matches("name="))
}

/// Moves this process into the node's cgroups, and makes those the root of a new cgroup namespace.
pub fn enter(cluster: &str, node: &str) -> Result<Vec<Hierarchy>> {
    let hierarchies = hierarchies()?;
    for hierarchy in &hierarchies {
        let of_cluster = hierarchy.create(&hierarchy.parent, cluster)?;
        let cgroup = hierarchy.create(&of_cluster, node)?;
        fs::write(cgroup.join("cgroup.procs"), "0")?;
    }

    unshare(CloneFlags::CLONE_NEWCGROUP)?;
    Ok(hierarchies)
}

/// Mounts the node's view of the hierarchies, on a fresh /sys.
pub fn mount(sh: &Shell, hierarchies: &[Hierarchy]) -> Result<()> {
    if let [unified] = hierarchies
        && unified.controllers.is_empty()
    {
        run_quietly(cmd!(sh, "mount -t cgroup2 cgroup2 {ROOT}"))?;
        // The root can delegate controllers only once this process has moved to a child.
        let init = sh.create_dir(Path::new(ROOT).join("init"))?;
        fs::write(init.join("cgroup.procs"), "0")?;
        return delegate_controllers(Path::new(ROOT));
    }

    run_quietly(cmd!(sh, "mount -t tmpfs tmpfs {ROOT}"))?;
    for Hierarchy { controllers, .. } in hierarchies {
        let folder = sh.create_dir(mount_point(controllers))?;
        let options =
            if controllers.starts_with("name=") { &format!("none,{controllers}") } else { controllers };
        run_quietly(cmd!(sh, "mount -t cgroup -o {options} cgroup {folder}"))?;
    }
    Ok(())
}

/// Removes a cluster's cgroups, or with `cluster/node` a node's, once their processes have ended.
pub fn remove(name: &str) -> Result<()> {
    for hierarchy in hierarchies()? {
        wait_until("the cluster's processes to end", || match remove_tree(&hierarchy.parent.join(name)) {
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => Ok(false),
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error.into()),
            _ => Ok(true),
        })?;
    }
    Ok(())
}

fn remove_tree(cgroup: &Path) -> io::Result<()> {
    for entry in fs::read_dir(cgroup)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            remove_tree(&entry.path())?;
        }
    }
    fs::remove_dir(cgroup)
}

impl Hierarchy {
    fn create(&self, parent: &Path, name: &str) -> Result<PathBuf> {
        let cgroup = parent.join(name);
        fs::create_dir_all(&cgroup).with_context(|| format!("cannot create {}", cgroup.display()))?;

        if self.controllers.is_empty() {
            delegate_controllers(parent)?;
        } else if self.controllers.split(',').any(|controller| controller == "cpuset") {
            // A new v1 cpuset has no CPUs and no memory, and takes no process until it does.
            for setting in ["cpuset.cpus", "cpuset.mems"] {
                fs::write(cgroup.join(setting), fs::read(parent.join(setting))?)?;
            }
        }
        Ok(cgroup)
    }
}

fn delegate_controllers(cgroup: &Path) -> Result<()> {
    let available = fs::read_to_string(cgroup.join("cgroup.controllers"))?;
    let wanted: String = available.split_whitespace().map(|controller| format!("+{controller} ")).collect();

    let control = cgroup.join("cgroup.subtree_control");
    fs::write(&control, wanted).with_context(|| format!("cannot write {}", control.display()))
}
