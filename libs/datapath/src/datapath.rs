//! The crate's entry point.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use p4k_artifact::{Artifact, PortId};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::abi::PortRecord;
use crate::detour::{self, Detours};
use crate::error::{Error, Result};
use crate::kernel::bpffs::{self, PinRoot};
use crate::kernel::{Features, blob};
use crate::net::namespace::{NamespaceFinder, run_in};
use crate::net::{Interface, Survey};
use crate::node::Node;
use crate::pipeline::{PUNTS, STATS, Version};
use crate::sandbox::Tap;
use crate::state::State;
use crate::{Audit, ChainEntry, Desired, OnLoaded, PacketInjector, PipelineName, Punts, Report, Stats};

const DETOURS: &str = "detours";
const NODE: &str = "node";
const NOTES: &str = "notes";

/// The pipelines of the network namespace in which it is opened. Use it from threads of that namespace.
#[derive(Debug)]
pub struct Datapath {
    root: PinRoot,
    features: Features,
    survey: Survey,
    detours: Detours,
    /// Absent while there is no pipeline, so that nothing is pinned then.
    node: Option<Node>,
}

impl Datapath {
    /// Keeps its pins in `folder`, in a BPF file system, and adopts those that are there. The pipelines keep
    /// running when this is dropped or the process dies.
    pub fn open(folder: &Path) -> Result<Self> {
        Self::in_root(PinRoot::lock(folder)?)
    }

    /// Needs no mounted BPF file system. The pipelines are removed when this is dropped.
    pub fn ephemeral() -> Result<Self> {
        Self::in_root(PinRoot::private()?)
    }

    fn in_root(root: PinRoot) -> Result<Self> {
        let features = Features::probe()?;
        let survey = Survey::open()?;
        let node = Node::adopt(&root.path().join(NODE))?;
        let detours = Detours::new(root.path().join(DETOURS))?;

        Ok(Self { root, features, survey, detours, node })
    }

    /// Attaches new TC hooks as clsact filters even where the kernel has tcx.
    pub fn use_clsact(&mut self) {
        self.features.tcx = false;
    }

    /// Makes the kernel equal `desired`, losing no frame. A failure of one pipeline is in its report and does
    /// not hold up the others. After an error frames still flow, and the next call carries on.
    pub fn apply(&mut self, desired: &Desired) -> Result<Report> {
        let failures = self.detours.make(desired, &mut self.survey)?;
        let mut report = self.apply_to_node(desired)?;
        detour::report_failures(&failures, desired, &mut report);

        self.detours.remove_others(desired, &mut self.survey)?;
        Ok(report)
    }

    fn apply_to_node(&mut self, desired: &Desired) -> Result<Report> {
        if desired.is_empty() && self.node.is_none() {
            return Ok(Report::new());
        }

        let interfaces = self.survey.interfaces()?;
        let features = self.features;
        let node = self.node()?;
        let mut report = node.apply(desired, &interfaces, features)?;

        // A second pass replaces the versions that turned out to have no room for their next entries.
        if node.pipelines.running.values().any(|version| version.is_cramped) {
            report = node.apply(desired, &interfaces, features)?;
        }

        // An abandoned hook may have kept ours from attaching, so start again without it.
        if node.evict_abandoned_hooks(&interfaces)? {
            self.survey.forget();
            return self.apply_to_node(desired);
        }

        if desired.is_empty()
            && let Some(node) = self.node.take_if(|node| !node.pipelines.any_preloads())
        {
            node.remove()?;
        }
        Ok(report)
    }

    /// The first step of `apply` alone: loads and fills new programs, which no frame meets until `apply`. A
    /// caller can thus keep a pipeline's old ports and entries if its new program is refused.
    pub fn load(&mut self, desired: &Desired) -> Result<BTreeMap<PipelineName, Arc<Error>>> {
        let interfaces = self.survey.interfaces()?;
        let features = self.features;
        Ok(self.node()?.load(desired, &interfaces, features))
    }

    /// Has the kernel verify the desired programs of `names` on other threads, and gives up any other such load.
    /// Returns the pipelines for which `load` and `apply` would still wait for the verifier. Until then, apply what
    /// they ran before, and call this again after each `on_loaded`.
    pub fn preload(
        &mut self,
        desired: &Desired,
        names: &BTreeSet<PipelineName>,
        on_loaded: &OnLoaded,
    ) -> Result<BTreeSet<PipelineName>> {
        let interfaces = self.survey.interfaces()?;
        let features = self.features;
        Ok(self.node()?.preload(desired, names, &interfaces, features, on_loaded))
    }

    /// Gives up every load that `preload` has started.
    pub fn cancel_preloads(&mut self) {
        if let Some(node) = &mut self.node {
            node.pipelines.retain_preloads(&BTreeSet::new());
        }
    }

    /// Lets an interface's frames pass by its pipelines until the next `apply`.
    pub fn bypass(&mut self, interface: &str) -> Result<()> {
        let interfaces = self.survey.interfaces()?;
        match (&mut self.node, interfaces.named(interface)) {
            (Some(node), Some(interface)) => node.bypass(interface.index),
            _ => Ok(()),
        }
    }

    /// Removes every pipeline and note, and restores the interfaces.
    pub fn clear(&mut self) -> Result<()> {
        self.cancel_preloads();
        self.apply(&Desired::new())?;
        bpffs::remove(&self.root.path().join(NOTES))
    }

    /// Has the next `apply` list the interfaces and check the hooks, even if netlink has reported no change.
    pub fn recheck(&mut self) {
        self.survey.forget();
    }

    /// Looks for what netlink does not announce: a hook that has been detached or is no longer first, and a
    /// foreign program that has come or gone. If it returns true, the next `apply` repairs the hooks.
    pub fn has_drifted(&mut self) -> Result<bool> {
        let interfaces = self.survey.interfaces()?;
        let has_drifted = self.node.as_mut().is_some_and(|node| node.has_drifted(&interfaces));
        if has_drifted {
            self.recheck();
        }
        Ok(has_drifted)
    }

    pub fn survey(&mut self) -> &mut Survey {
        &mut self.survey
    }

    pub fn pipelines(&self) -> impl Iterator<Item = &PipelineName> {
        self.node.iter().flat_map(|node| node.pipelines.running.keys())
    }

    /// The program that a pipeline runs.
    pub fn artifact(&self, name: &PipelineName) -> Option<&Arc<Artifact>> {
        self.version(name).ok().map(|version| &version.artifact)
    }

    /// A pipeline's tables and externs.
    pub fn state(&self, name: &PipelineName) -> Option<&State> {
        self.version(name).ok().map(|version| &version.state)
    }

    pub fn state_mut(&mut self, name: &PipelineName) -> Option<&mut State> {
        self.node.as_mut()?.pipelines.running.get_mut(name).map(|version| &mut version.state)
    }

    pub fn stats(&self, name: &PipelineName) -> Result<Stats> {
        Stats::read(&self.version(name)?.map(STATS)?)
    }

    /// Totals over all the time that a pipeline has been audited.
    pub fn audit(&self, name: &PipelineName) -> Result<Audit> {
        Audit::read(&self.version(name)?.map(STATS)?)
    }

    /// The pipelines on an interface, in the order in which a frame that is received there meets them.
    pub fn chain(&self, interface: &str) -> &[ChainEntry] {
        self.node.as_ref().map_or(&[], |node| node.chain(interface))
    }

    /// The MTU of each of a pipeline's ports that is an interface, as its program has it.
    pub fn mtus(&self, name: &PipelineName) -> BTreeMap<PortId, u32> {
        let Ok(version) = self.version(name) else { return BTreeMap::new() };

        let mut mtus = BTreeMap::new();
        for (id, record) in version.ports.installed() {
            if let PortRecord::Interface(port) = record {
                mtus.insert(*id, port.mtu.into());
            }
        }
        mtus
    }

    /// Listens for the frames that a pipeline sends to the CPU port.
    pub fn punts(&self, name: &PipelineName) -> Result<Punts> {
        Punts::listen(self.version(name)?.map(PUNTS)?)
    }

    /// A way to send frames into a pipeline from the CPU port. A new one works after the next `apply`.
    pub fn injector(&mut self, name: &PipelineName) -> Result<Arc<PacketInjector>> {
        self.version(name)?;

        let known = self.node()?.pipelines.injectors.entry(name.clone()).or_default();
        if let Some(injector) = known.upgrade() {
            return Ok(injector);
        }

        let injector = Arc::new(PacketInjector::create()?);
        *known = Arc::downgrade(&injector);
        Ok(injector)
    }

    #[deprecated(note = "renamed to `injector`")]
    pub fn inlet(&mut self, name: &PipelineName) -> Result<Arc<PacketInjector>> {
        self.injector(name)
    }

    /// Captures an interface's frames in both directions, and says whether it does so at the far end of a veth.
    /// That is preferred, since XDP and redirects into a pod go past a tap on the near end.
    pub fn tap(&mut self, interface: &str) -> Result<(Tap, bool)> {
        let interfaces = self.survey.interfaces()?;
        let far_end = interfaces.named(interface).and_then(Interface::peer).and_then(|peer| {
            let namespace = NamespaceFinder::new().ok()?.open(peer.namespace?).ok()?;
            run_in(&namespace, || Tap::open_both_ways(&peer.name)).ok()?.ok()
        });

        match far_end {
            Some(tap) => Ok((tap, true)),
            None => Ok((Tap::open_both_ways(interface)?, false)),
        }
    }

    /// Keeps a caller's value beside the pins, so that it lasts as long as they do. `None` removes it.
    /// A name has neither dots nor slashes.
    pub fn write_note(&self, name: &str, value: Option<&impl Serialize>) -> Result<()> {
        let folder = self.root.path().join(NOTES);
        if let Some(value) = value {
            bpffs::create(&folder)?;
            return blob::write_json(&self.note(name), value);
        }

        bpffs::remove(&self.note(name))?;
        // The folder goes with its last note. While it has others, this fails.
        std::fs::remove_dir(folder).ok();
        Ok(())
    }

    pub fn notes(&self) -> Result<Vec<String>> {
        bpffs::list(&self.root.path().join(NOTES))
    }

    pub fn read_note<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        blob::read_json(&self.note(name))
    }

    /// Creates the node's maps on first use.
    fn node(&mut self) -> Result<&mut Node> {
        let node = match self.node.take() {
            Some(node) => node,
            None => Node::create(&self.root.path().join(NODE))?,
        };
        Ok(self.node.insert(node))
    }

    fn note(&self, name: &str) -> PathBuf {
        self.root.path().join(NOTES).join(name)
    }

    fn version(&self, name: &PipelineName) -> Result<&Version> {
        let version = self.node.as_ref().and_then(|node| node.pipelines.running.get(name));
        version.ok_or_else(|| Error::NotRunning(name.clone()))
    }
}

impl Drop for Datapath {
    fn drop(&mut self) {
        if self.root.is_private()
            && let Err(error) = self.clear()
        {
            tracing::warn!(%error, "cannot remove the pipelines");
        }
    }
}
