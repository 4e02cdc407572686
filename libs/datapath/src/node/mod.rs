//! Everything that is in the kernel while there is a pipeline, and the order in which it changes.
//!
//! A change has three stages. `prepare` loads programs, attaches hooks and turns offloads off, none of which a
//! frame notices. `switch` writes ports, tables and entries, each of which takes effect at once. `retire`
//! frees what nothing leads to any more. A process that dies between any two writes leaves a working datapath.

mod prepare;
mod retire;
mod switch;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::abi::Hook;
use crate::chains::Chains;
use crate::error::{Error, Result};
use crate::hooks::{self, Hooks};
use crate::kernel::{Features, Words};
use crate::net::{IfIndex, Interfaces};
use crate::offloads::OffloadKeeper;
use crate::pipeline::Pipelines;
use crate::shared::{ENTRIES, HOOKED, HOPS, Shared};
use crate::splitter::Splitter;
use crate::wiring::{InterfacePlan, Target, Wiring};
use crate::{ChainEntry, Desired, PipelineName, PipelineReport, PortStatus, Report};

#[derive(Debug)]
pub struct Node {
    folder: PathBuf,
    shared: Shared,
    pub pipelines: Pipelines,
    chains: Chains,
    hooks: Hooks,
    offloads: OffloadKeeper,
    splitter: Splitter,
    /// The interfaces as they were when the hooks were last found in place.
    verified: Option<Arc<Interfaces>>,
    /// Whether others had programs at any ingress then, in tcx and as filters.
    has_foreign_links: bool,
    has_foreign_filters: bool,
    /// The last wiring's, by the interface's name.
    chain_entries: BTreeMap<String, Vec<ChainEntry>>,
    /// Drivers that refused XDP, at which MTU, and why. Asking again could reset the device.
    driver_refusals: BTreeMap<IfIndex, (u32, String)>,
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
        Self::open(folder, Shared::create(folder)?, |hops| Ok(Chains::empty(hops)))
    }

    pub fn adopt(folder: &Path) -> Result<Option<Self>> {
        Shared::adopt(folder)?.map(|shared| Self::open(folder, shared, Chains::adopt)).transpose()
    }

    fn open(folder: &Path, shared: Shared, chains: fn(Words) -> Result<Chains>) -> Result<Self> {
        Ok(Self {
            folder: folder.to_owned(),
            pipelines: Pipelines::adopt(folder.join("programs"))?,
            chains: chains(Words::open(folder, HOPS)?)?,
            hooks: Hooks::adopt(
                folder.join("interfaces"),
                Words::open(folder, ENTRIES)?,
                Words::open(folder, HOOKED)?,
            )?,
            splitter: Splitter::new(folder.join("splitter"), &shared)?,
            offloads: OffloadKeeper::open(folder.join("offloads"))?,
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

        let named = |(index, plan): (IfIndex, InterfacePlan)| {
            Some((interfaces.get(index)?.name.clone(), plan.entries))
        };
        self.chain_entries = wiring.interfaces.into_iter().filter_map(named).collect();
        Ok(report)
    }

    pub fn chain(&self, interface: &str) -> &[ChainEntry] {
        self.chain_entries.get(interface).map_or(&[], Vec::as_slice)
    }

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
        Hook::ALL.into_iter().try_for_each(|hook| self.hooks.point(interface, hook, 0))
    }

    /// Returns whether there were hooks to detach. One of them may have stood in the way of XDP.
    pub fn evict_abandoned_hooks(&mut self, interfaces: &Interfaces) -> Result<bool> {
        interfaces.iter().try_fold(false, |any, interface| Ok(self.hooks.evict_abandoned(interface)? || any))
    }

    /// For after the last pipeline has retired.
    pub fn remove(self) -> Result<()> {
        self.splitter.remove()?;
        Shared::remove(&self.folder)
    }
}

impl Change<'_> {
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
