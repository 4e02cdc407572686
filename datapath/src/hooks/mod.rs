//! The hook programs on interfaces, and the entries that lead them to chains.

mod attachment;
mod clsact;
mod owner;

use std::collections::{BTreeMap, BTreeSet};
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::LazyLock;

use sha2::{Digest, Sha256};

use self::attachment::{Method, Site};
use self::owner::{Claim, Owner};
use crate::Xdp2Tc;
use crate::abi::{Hook, MAX_INTERFACES, mac_word};
use crate::error::{Error, Result};
use crate::kernel::{Features, Words, bpffs, loader};
use crate::net::{IfIndex, Interface};
use crate::shared::{HOOKS_OBJECT, Shared};

/// In the folder of an interface whose hooks are this release's.
static BUILD: LazyLock<String> =
    LazyLock::new(|| format!("build-{}", hex::encode(&Sha256::digest(HOOKS_OBJECT)[..8])));

#[derive(Debug)]
pub struct Hooks {
    folder: PathBuf,
    entries: Words,
    macs: Words,
    claim: Claim,
    interfaces: BTreeMap<IfIndex, Hooked>,
}

#[derive(Debug)]
struct Hooked {
    /// Named `ifindex-slot`.
    folder: PathBuf,
    slot: u32,
    /// How each hook is attached, and the first hop of its chain.
    hooks: BTreeMap<Hook, (Method, u32)>,
    /// Its word of `p4k_macs`, once this process has written it.
    mac: Option<u64>,
    is_outdated: bool,
    may_have_abandoned_hooks: bool,
}

impl Hooks {
    pub fn adopt(folder: PathBuf, entries: Words, macs: Words) -> Result<Self> {
        let (claim, firsts) = (Claim::on(entries.map())?, entries.read_all()?);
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
            interfaces.insert(IfIndex(index), hooked);
        }
        Ok(Self { folder, entries, macs, claim, interfaces })
    }

    /// Forgets the hooks that are no longer attached, so that they are attached anew.
    pub fn verify(&mut self) -> Result<()> {
        for (index, hook) in self.attached() {
            let Some(hooked) = self.interfaces.get(&index) else { continue };
            if !hooked.site(index, hook, &self.claim).is_attached(hooked.hooks[&hook].0) {
                self.point(index, hook, 0)?;
                self.detach(index, hook)?;
            }
        }
        Ok(())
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
        if !self.interfaces.contains_key(&index) {
            let taken: BTreeSet<_> = self.interfaces.values().map(|hooked| hooked.slot).collect();
            let free = (0..MAX_INTERFACES).find(|slot| !taken.contains(slot));
            let slot = free.ok_or(Error::Full { what: "interfaces", limit: MAX_INTERFACES })?;
            let hooked = Hooked::new(self.folder.join(format!("{}-{slot}", index.0)), slot);
            bpffs::create(&hooked.folder.join(&*BUILD))?;
            self.interfaces.insert(index, hooked);
        }
        let Some(hooked) = self.interfaces.get_mut(&index) else { return Ok(()) };
        let xdp2tc = if features.xdp_meta { Xdp2Tc::Meta } else { Xdp2Tc::CpuMap };
        let slot = hooked.slot;
        let missing: Vec<_> = hooks.iter().copied().filter(|hook| !hooked.hooks.contains_key(hook)).collect();
        let outdated = hooked.hooks.keys().filter(|_| hooked.is_outdated);
        let programs: Vec<_> = missing.iter().chain(outdated).map(|hook| hook.program()).collect();
        if programs.is_empty() {
            return Ok(());
        }
        let loaded = loader::load(shared.open_object(HOOKS_OBJECT, slot, xdp2tc, &programs)?)?;
        if hooked.is_outdated {
            for (&hook, &(method, _)) in &hooked.hooks {
                hooked
                    .site(index, hook, &self.claim)
                    .replace(method, loaded.program(hook.program())?.as_fd())?;
            }
            let builds = bpffs::list(&hooked.folder)?.into_iter().filter(|name| name.starts_with("build-"));
            builds.into_iter().try_for_each(|name| bpffs::remove(&hooked.folder.join(name)))?;
            bpffs::create(&hooked.folder.join(&*BUILD))?;
            hooked.is_outdated = false;
        }
        for hook in missing {
            let method = if hook == Hook::Xdp || features.tcx { Method::Link } else { Method::Filter };
            self.entries.write(hook.entry(slot), &[0])?;
            hooked.site(index, hook, &self.claim).attach(method, loaded.program(hook.program())?.as_fd())?;
            hooked.hooks.insert(hook, (method, 0));
        }
        Ok(())
    }

    /// Has the ingress hook take frames for `mac` as the interface's own, whatever its driver made of them.
    pub fn set_mac(&mut self, index: IfIndex, mac: Option<[u8; 6]>) -> Result<()> {
        let word = mac.map_or(0, mac_word);
        if let Some(hooked) = self.interfaces.get_mut(&index).filter(|hooked| hooked.mac != Some(word)) {
            self.macs.write(hooked.slot, &[word])?;
            hooked.mac = Some(word);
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
        let hooked = self.interfaces.get_mut(&interface.index);
        let is_due = hooked.is_some_and(|hooked| std::mem::take(&mut hooked.may_have_abandoned_hooks));
        Ok(is_due && attachment::evict_abandoned(interface, &self.claim)?)
    }
}

impl Hooked {
    fn new(folder: PathBuf, slot: u32) -> Self {
        Self {
            folder,
            slot,
            hooks: BTreeMap::new(),
            mac: None,
            is_outdated: false,
            may_have_abandoned_hooks: true,
        }
    }

    fn site<'a>(&'a self, interface: IfIndex, hook: Hook, claim: &'a Claim) -> Site<'a> {
        Site { folder: &self.folder, interface, hook, claim }
    }
}
