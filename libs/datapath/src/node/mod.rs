//! Everything that is in the kernel while there is a pipeline, and the order in which it changes.
//!
//! A change has three stages, each in its own module. Say that a pipeline runs its program in slot 2 on a pod's
//! veth, and is given a new program:
//!
//! | Stage | Step | New frames run |
//! | --- | --- | --- |
//! | `prepare` | Load the new program into slot 4. It shares the old one's counters, meters and registers. | slot 2 |
//! | | Fill its tables, and pin the record from which a restart would adopt it. | slot 2 |
//! | | Work out the wiring, attach missing hooks with empty chains, and turn offloads off. | slot 2 |
//! | `switch` | Write the new program's ports, and a chain that leads to slot 4. | slot 2 |
//! | | Point the veth's hook at that chain, by writing one word. | slot 4 |
//! | `retire` | Wait for the frames that are still in slot 2. | slot 4 |
//! | | Erase the old chain, free slot 2, and undo the hooks and offload changes that nothing needs. | slot 4 |
//!
//! If the verifier rejects the new program, the wiring still names slot 2 and the old program carries on. A
//! process that dies between any two writes leaves a working datapath, and the next `apply` finishes the change.

mod prepare;
mod retire;
mod switch;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::abi::Hook;
use crate::chains::Chains;
use crate::error::{Error, Result};
use crate::hooks::{self, Hooks};
use crate::kernel::{Features, WordArray};
use crate::net::{IfIndex, Interfaces};
use crate::offloads::OffloadManager;
use crate::pipeline::Pipelines;
use crate::shared::{ENTRIES, HOOKED, HOPS, SharedMaps};
use crate::splitter::Splitter;
use crate::wiring::{Target, Wiring};
use crate::{ChainEntry, Desired, OnLoaded, PipelineName, PipelineReport, PortStatus, Report};

#[derive(Debug)]
pub struct Node {
    folder: PathBuf,
    shared: SharedMaps,
    pub pipelines: Pipelines,
    chains: Chains,
    hooks: Hooks,
    offloads: OffloadManager,
    splitter: Splitter,
    /// The snapshot of the interfaces against which the hooks were last verified.
    verified: Option<Arc<Interfaces>>,
    /// Whether foreign programs were attached at any ingress then, in tcx and as clsact filters.
    has_foreign_links: bool,
    has_foreign_filters: bool,
    /// The pipelines on each interface, by its name, as of the last change.
    chain_entries: BTreeMap<String, Vec<ChainEntry>>,
    /// Remembered because another attempt to attach could reset the device.
    driver_refusals: BTreeMap<IfIndex, DriverRefusal>,
}

/// A driver's refusal to run XDP. It holds only for the MTU that the interface had.
#[derive(Debug)]
struct DriverRefusal {
    mtu: u32,
    reason: String,
}

/// One pass towards a desired state.
struct Change<'a> {
    node: &'a mut Node,
    desired: &'a Desired,
    interfaces: &'a Interfaces,
    features: Features,
    report: Report,
    /// Interfaces that cannot be as they should, and why.
    failures: BTreeMap<IfIndex, String>,
}

impl Node {
    pub fn create(folder: &Path) -> Result<Self> {
        Self::open(folder, SharedMaps::create(folder)?, |hops| Ok(Chains::empty(hops)))
    }

    pub fn adopt(folder: &Path) -> Result<Option<Self>> {
        SharedMaps::adopt(folder)?.map(|shared| Self::open(folder, shared, Chains::adopt)).transpose()
    }

    fn open(folder: &Path, shared: SharedMaps, chains: fn(WordArray) -> Result<Chains>) -> Result<Self> {
        Ok(Self {
            folder: folder.to_owned(),
            pipelines: Pipelines::adopt(folder.join("programs"))?,
            chains: chains(WordArray::open(folder, HOPS)?)?,
            hooks: Hooks::adopt(
                folder.join("interfaces"),
                WordArray::open(folder, ENTRIES)?,
                WordArray::open(folder, HOOKED)?,
            )?,
            splitter: Splitter::new(folder.join("splitter"), &shared)?,
            offloads: OffloadManager::open(folder.join("offloads"))?,
            verified: None,
            has_foreign_links: false,
            has_foreign_filters: false,
            chain_entries: BTreeMap::new(),
            driver_refusals: BTreeMap::new(),
            shared,
        })
    }

    pub fn apply(
        &mut self,
        desired: &Desired,
        interfaces: &Arc<Interfaces>,
        features: Features,
    ) -> Result<Report> {
        if !self.verified.as_ref().is_some_and(|verified| Arc::ptr_eq(verified, interfaces)) {
            self.hooks.verify(interfaces)?;
            self.has_foreign_links = hooks::any_foreign_in_tcx(interfaces);
            self.has_foreign_filters = hooks::any_foreign_filter(interfaces);
            self.verified = Some(interfaces.clone());
        }

        if !desired.is_empty() {
            self.splitter.ensure(interfaces, &self.shared, features)?;
        }

        let mut change = self.change(desired, interfaces, features);
        let wiring = change.prepare();
        change.switch(&wiring)?;
        change.retire(&wiring)?;
        let report = change.finish(&wiring);

        self.chain_entries.clear();
        for (index, plan) in wiring.interfaces {
            if let Some(interface) = interfaces.get(index) {
                self.chain_entries.insert(interface.name.clone(), plan.entries);
            }
        }
        Ok(report)
    }

    pub fn chain(&self, interface: &str) -> &[ChainEntry] {
        self.chain_entries.get(interface).map_or(&[], Vec::as_slice)
    }

    /// Loads new programs without switching to them. Returns the errors of those that did not load.
    pub fn load(
        &mut self,
        desired: &Desired,
        interfaces: &Interfaces,
        features: Features,
    ) -> BTreeMap<PipelineName, Arc<Error>> {
        let mut change = self.change(desired, interfaces, features);
        change.load_programs();
        change.report.into_iter().filter_map(|(name, report)| Some((name, report.program_error?))).collect()
    }

    pub fn preload(
        &mut self,
        desired: &Desired,
        names: &BTreeSet<PipelineName>,
        interfaces: &Interfaces,
        features: Features,
        on_loaded: &OnLoaded,
    ) -> BTreeSet<PipelineName> {
        self.change(desired, interfaces, features).preload_programs(names, on_loaded)
    }

    fn change<'a>(
        &'a mut self,
        desired: &'a Desired,
        interfaces: &'a Interfaces,
        features: Features,
    ) -> Change<'a> {
        let report = desired.keys().map(|name| (name.clone(), PipelineReport::default())).collect();
        Change { node: self, desired, interfaces, features, report, failures: BTreeMap::new() }
    }

    pub fn has_drifted(&mut self, interfaces: &Interfaces) -> bool {
        self.hooks.links_have_changed(interfaces)
            || hooks::any_foreign_in_tcx(interfaces) != self.has_foreign_links
    }

    /// Whether someone else's program could redirect frames into a pod.
    fn has_foreign_programs(&self) -> bool {
        self.has_foreign_links || self.has_foreign_filters
    }

    pub fn bypass(&mut self, interface: IfIndex) -> Result<()> {
        Hook::ALL.into_iter().try_for_each(|hook| self.hooks.set_entry(interface, hook, 0))
    }

    /// Returns whether there were hooks to detach. One of them may have stood in the way of XDP.
    pub fn evict_abandoned_hooks(&mut self, interfaces: &Interfaces) -> Result<bool> {
        let mut any_detached = false;
        for interface in interfaces.iter() {
            any_detached |= self.hooks.evict_abandoned(interface)?;
        }
        Ok(any_detached)
    }

    /// Removes the splitter and all pins. Call it once the last pipeline has retired.
    pub fn remove(self) -> Result<()> {
        self.splitter.remove()?;
        SharedMaps::remove(&self.folder)
    }
}

impl Change<'_> {
    /// Adds each port's status to the report.
    fn finish(mut self, wiring: &Wiring) -> Report {
        for (name, report) in &mut self.report {
            let status = |id| match wiring.ports.get(name).and_then(|ports| ports.get(id)) {
                Some(Target::Interface(index)) if self.failures.contains_key(index) => {
                    PortStatus::Failed(self.failures[index].clone())
                }
                target => target.map_or(PortStatus::Down, |target| wiring.status_for(name, target)),
            };
            report.ports = self.desired[name].ports.keys().map(|id| (*id, status(id))).collect();
        }
        self.report
    }
}
