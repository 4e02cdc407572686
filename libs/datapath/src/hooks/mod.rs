//! The hook programs on interfaces, and the entries that lead them to chains.

mod attachment;
mod clsact;
mod neighbours;
mod owner;
mod pod;

use std::collections::{BTreeMap, BTreeSet};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use sha2::{Digest, Sha256};

use self::attachment::{Method, Site};
pub use self::neighbours::{any_foreign_filter, any_foreign_in_tcx};
use self::owner::{Claim, Owner};
use self::pod::PodEnd;
use crate::Xdp2Tc;
use crate::abi::{Hook, InterfaceRecord, MAX_INTERFACES};
use crate::error::{Error, Result};
use crate::kernel::{Features, Words, bpffs, loader};
use crate::net::namespace::Finder;
use crate::net::{IfIndex, Interface, Interfaces};
use crate::shared::{HOOKS_OBJECT, Shared};

/// In the folder of an interface whose hooks are this release's.
static BUILD: LazyLock<String> =
    LazyLock::new(|| format!("build-{}", hex::encode(&Sha256::digest(HOOKS_OBJECT)[..8])));

#[derive(Debug)]
pub struct Hooks {
    folder: PathBuf,
    entries: Words,
    records: Words,
    claim: Claim,
    namespaces: Finder,
    interfaces: BTreeMap<IfIndex, Hooked>,
}

#[derive(Debug)]
struct Hooked {
    /// Named `ifindex-slot`.
    folder: PathBuf,
    slot: u32,
    /// How each hook is attached, and the first hop of its chain.
    hooks: BTreeMap<Hook, (Method, u32)>,
    /// Those before which someone else has attached a program.
    overtaken: BTreeSet<Hook>,
    /// How the hook inside its pod is attached, and whether that is this release's.
    in_pod: Option<(Method, bool)>,
    /// Its element of `p4k_hooked`.
    record: InterfaceRecord,
    is_outdated: bool,
    may_have_abandoned_hooks: bool,
}

impl Hooks {
    pub fn adopt(folder: PathBuf, entries: Words, records: Words) -> Result<Self> {
        let (claim, firsts) = (Claim::on(entries.map())?, entries.read_all()?);
        let all_records = records.read_all()?;
        let mut interfaces = BTreeMap::new();
        for name in bpffs::list(&folder)? {
            let Some((Ok(index), Ok(slot))) = name.split_once('-').map(|(a, b)| (a.parse(), b.parse()))
            else {
                continue;
            };
            let mut hooked = Hooked::new(folder.join(name), slot);
            hooked.is_outdated = !hooked.folder.join(&*BUILD).exists();
            for hook in Hook::ALL {
                let Some(method) = hooked.site(IfIndex(index), hook, &claim).method() else { continue };
                let first = firsts.get(hook.entry(slot) as usize).map_or(0, |&first| first as u32);
                hooked.hooks.insert(hook, (method, first));
            }

            let pod_folder = pod::folder(&hooked.folder);
            let in_pod =
                Site { folder: &pod_folder, ..hooked.site(IfIndex(index), Hook::Ingress, &claim) }.method();
            hooked.in_pod = in_pod.map(|method| (method, pod_folder.join(&*BUILD).exists()));
            hooked.record = InterfaceRecord::decode(&all_records, slot);
            interfaces.insert(IfIndex(index), hooked);
        }
        Ok(Self { folder, entries, records, claim, namespaces: Finder::new()?, interfaces })
    }

    /// Forgets the hooks that are no longer attached and notes those that are overtaken, so that they are repaired.
    pub fn verify(&mut self, interfaces: &Interfaces) -> Result<()> {
        for (index, hook) in self.attached() {
            let Some(hooked) = self.interfaces.get_mut(&index) else { continue };
            let method = hooked.hooks[&hook].0;
            let site = hooked.site(index, hook, &self.claim);

            if !site.is_attached(method) {
                self.point(index, hook, 0)?;
                self.detach(index, hook)?;
            } else if site.is_overtaken(method) {
                hooked.overtaken.insert(hook);
            } else {
                hooked.overtaken.remove(&hook);
            }
        }

        for (index, hooked) in &mut self.interfaces {
            let Some((method, _)) = hooked.in_pod else { continue };
            let end = interfaces.get(*index).and_then(|it| PodEnd::of(it, &hooked.folder, &self.claim).ok());
            if !end.is_some_and(|end| end.is_attached(method, &mut self.namespaces)) {
                hooked.in_pod = None;
            }
        }
        Ok(())
    }

    /// Whether a link has been detached or overtaken. Unlike a change to a filter, netlink does not announce that.
    pub fn links_have_changed(&mut self, interfaces: &Interfaces) -> bool {
        self.interfaces.iter().any(|(&index, hooked)| {
            let mut links = hooked.hooks.iter().filter(|(_, (method, _))| *method == Method::Link);
            let has_changed = links.any(|(hook, _)| {
                let site = hooked.site(index, *hook, &self.claim);
                !site.is_attached(Method::Link)
                    || site.is_overtaken(Method::Link) != hooked.overtaken.contains(hook)
            });

            let has_link_in_pod = hooked.in_pod.is_some_and(|(method, _)| method == Method::Link);
            let end = interfaces.get(index).and_then(|it| PodEnd::of(it, &hooked.folder, &self.claim).ok());
            has_changed
                || has_link_in_pod
                    && !end.is_some_and(|end| end.is_attached(Method::Link, &mut self.namespaces))
        })
    }

    pub fn attached(&self) -> Vec<(IfIndex, Hook)> {
        let of = |(&index, hooked): (&IfIndex, &Hooked)| {
            Vec::from_iter(hooked.hooks.keys().map(|&hook| (index, hook)))
        };
        self.interfaces.iter().flat_map(of).collect()
    }

    /// The first hop of the hook's chain, if it is attached.
    pub fn entry(&self, index: IfIndex, hook: Hook) -> Option<u32> {
        self.interfaces.get(&index)?.hooks.get(&hook).map(|&(_, first)| first)
    }

    pub fn is_ours(&self, program: u32) -> bool {
        self.claim.owner(program) == Owner::Us
    }

    /// Attaches in this order, and with empty chains, those of `hooks` that are not attached yet.
    pub fn attach(
        &mut self,
        index: IfIndex,
        hooks: &[Hook],
        shared: &Shared,
        features: Features,
    ) -> Result<()> {
        self.give_slot(index)?;
        let Some(hooked) = self.interfaces.get_mut(&index) else { return Ok(()) };
        let slot = hooked.slot;

        let missing: Vec<_> = hooks.iter().copied().filter(|hook| !hooked.hooks.contains_key(hook)).collect();
        let outdated = hooked.hooks.keys().filter(|_| hooked.is_outdated);
        let programs: Vec<_> = missing.iter().chain(outdated).map(|hook| hook.program()).collect();
        if programs.is_empty() {
            return Ok(());
        }
        let loaded = load(shared, slot, features, &programs)?;

        if hooked.is_outdated {
            for (&hook, &(method, _)) in &hooked.hooks {
                hooked
                    .site(index, hook, &self.claim)
                    .replace(method, loaded.program(hook.program())?.as_fd())?;
            }
            mark_build(&hooked.folder)?;
            hooked.is_outdated = false;
        }

        for hook in missing {
            let method = if hook == Hook::Xdp { Method::Link } else { tc_method(features) };
            self.entries.write(hook.entry(slot), &[0])?;
            let site = hooked.site(index, hook, &self.claim);
            site.attach(method, loaded.program(hook.program())?.as_fd())?;
            if site.is_overtaken(method) {
                hooked.overtaken.insert(hook);
            }
            hooked.hooks.insert(hook, (method, 0));
        }
        Ok(())
    }

    fn give_slot(&mut self, index: IfIndex) -> Result<()> {
        if self.interfaces.contains_key(&index) {
            return Ok(());
        }

        let taken: BTreeSet<_> = self.interfaces.values().map(|hooked| hooked.slot).collect();
        let free = (0..MAX_INTERFACES).find(|slot| !taken.contains(slot));
        let slot = free.ok_or(Error::Full { what: "interfaces", limit: MAX_INTERFACES })?;

        let hooked = Hooked::new(self.folder.join(format!("{}-{slot}", index.0)), slot);
        self.records.write(slot * InterfaceRecord::WORDS, &hooked.record.encode())?;
        mark_build(&hooked.folder)?;
        self.interfaces.insert(index, hooked);
        Ok(())
    }

    /// Puts an interface's hooks back ahead of whatever has overtaken them.
    pub fn restore_order(&mut self, index: IfIndex, shared: &Shared, features: Features) -> Result<()> {
        let Some(hooked) = self.interfaces.get_mut(&index) else { return Ok(()) };

        for hook in hooked.overtaken.clone() {
            if let Some(&(method, _)) = hooked.hooks.get(&hook) {
                let program =
                    load(shared, hooked.slot, features, &[hook.program()])?.program(hook.program())?;
                hooked.site(index, hook, &self.claim).move_to_front(method, program.as_fd())?;
                tracing::warn!(
                    interface = index.0,
                    ?hook,
                    "another program had overtaken the hook, which is first again"
                );
            }
            hooked.overtaken.remove(&hook);
        }
        Ok(())
    }

    /// Attaches the hook inside the pod behind a veth that has the other hooks. It is idle until its record says.
    pub fn attach_in_pod(
        &mut self,
        interface: &Interface,
        shared: &Shared,
        features: Features,
    ) -> Result<()> {
        let Some(hooked) = self.interfaces.get_mut(&interface.index) else { return Ok(()) };
        if hooked.in_pod.is_some_and(|(_, is_current)| is_current) {
            return Ok(());
        }

        let method = hooked.in_pod.map_or(tc_method(features), |(method, _)| method);
        let program = load(shared, hooked.slot, features, &[pod::PROGRAM])?.program(pod::PROGRAM)?;
        PodEnd::of(interface, &hooked.folder, &self.claim)?.attach(
            method,
            program.as_fd(),
            &mut self.namespaces,
        )?;
        mark_build(&pod::folder(&hooked.folder))?;
        hooked.in_pod = Some((method, true));
        Ok(())
    }

    /// The veths whose pods have the hook.
    pub fn attached_in_pods(&self) -> Vec<IfIndex> {
        self.interfaces
            .iter()
            .filter(|(_, hooked)| hooked.in_pod.is_some())
            .map(|(index, _)| *index)
            .collect()
    }

    pub fn detach_in_pod(&mut self, interface: &Interface) -> Result<()> {
        let Some(hooked) = self.interfaces.get_mut(&interface.index) else { return Ok(()) };
        let Some((method, _)) = hooked.in_pod.take() else { return Ok(()) };

        PodEnd::of(interface, &hooked.folder, &self.claim)?.detach(method, &mut self.namespaces)?;
        bpffs::remove(&pod::folder(&hooked.folder))
    }

    /// Changes what the hooks know of their interface.
    pub fn edit_record(&mut self, index: IfIndex, edit: impl FnOnce(&mut InterfaceRecord)) -> Result<()> {
        let Some(hooked) = self.interfaces.get_mut(&index) else { return Ok(()) };
        let mut record = hooked.record;
        edit(&mut record);

        if record != hooked.record {
            self.records.write(hooked.slot * InterfaceRecord::WORDS, &record.encode())?;
            hooked.record = record;
        }
        Ok(())
    }

    /// Has an attached hook run the chain that starts at `first`.
    pub fn point(&mut self, index: IfIndex, hook: Hook, first: u32) -> Result<()> {
        let Some(hooked) = self.interfaces.get_mut(&index) else { return Ok(()) };
        let Some((_, entry)) = hooked.hooks.get_mut(&hook).filter(|(_, entry)| *entry != first) else {
            return Ok(());
        };
        self.entries.write(hook.entry(hooked.slot), &[first.into()])?;
        *entry = first;
        Ok(())
    }

    pub fn detach(&mut self, index: IfIndex, hook: Hook) -> Result<()> {
        if let Some(hooked) = self.interfaces.get_mut(&index)
            && let Some(&(method, _)) = hooked.hooks.get(&hook)
        {
            hooked.site(index, hook, &self.claim).detach(method)?;
            hooked.hooks.remove(&hook);
            hooked.overtaken.remove(&hook);
        }
        Ok(())
    }

    /// Gives up the slots and folders of interfaces that have no hook.
    pub fn tidy(&mut self) -> Result<()> {
        let mut unhooked = self.interfaces.extract_if(.., |_, hooked| hooked.hooks.is_empty());
        unhooked.try_for_each(|(_, hooked)| bpffs::remove(&hooked.folder))
    }

    /// Looks once for abandoned hooks on an interface that has ours. Returns whether it detached any.
    pub fn evict_abandoned(&mut self, interface: &Interface) -> Result<bool> {
        let Some(hooked) = self.interfaces.get_mut(&interface.index) else { return Ok(false) };
        if !std::mem::take(&mut hooked.may_have_abandoned_hooks) {
            return Ok(false);
        }

        let datapaths = attachment::evict_abandoned(interface, &self.claim)?;
        if !datapaths.is_empty()
            && let Ok(end) = PodEnd::of(interface, &hooked.folder, &self.claim)
            && let Err(error) = end.evict(&datapaths, &mut self.namespaces)
        {
            tracing::warn!(interface = interface.name, %error, "cannot look for an abandoned hook inside the pod");
        }
        Ok(!datapaths.is_empty())
    }
}

fn tc_method(features: Features) -> Method {
    if features.tcx { Method::Link } else { Method::Filter }
}

fn load(shared: &Shared, slot: u32, features: Features, programs: &[&str]) -> Result<loader::Loaded> {
    let xdp2tc = if features.xdp_meta { Xdp2Tc::Meta } else { Xdp2Tc::CpuMap };
    loader::load(shared.open_object(HOOKS_OBJECT, slot, xdp2tc, programs)?)
}

/// Notes that the hooks whose pins are in `folder` are this release's.
fn mark_build(folder: &Path) -> Result<()> {
    for name in bpffs::list(folder)?.into_iter().filter(|name| name.starts_with("build-")) {
        bpffs::remove(&folder.join(name))?;
    }
    bpffs::create(&folder.join(&*BUILD))
}

impl Hooked {
    fn new(folder: PathBuf, slot: u32) -> Self {
        Self {
            folder,
            slot,
            hooks: BTreeMap::new(),
            overtaken: BTreeSet::new(),
            in_pod: None,
            record: InterfaceRecord::default(),
            is_outdated: false,
            may_have_abandoned_hooks: true,
        }
    }

    fn site<'a>(&'a self, interface: IfIndex, hook: Hook, claim: &'a Claim) -> Site<'a> {
        Site { folder: &self.folder, interface, hook, claim }
    }
}
