//! The crate's entry point.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use p4k_artifact::{Artifact, PortId};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::abi::PortRecord;
use crate::error::{Error, Result};
use crate::kernel::bpffs::{self, PinRoot};
use crate::kernel::{Features, blob};
use crate::net::namespace::{Finder, run_in};
use crate::net::{Interface, Survey};
use crate::node::Node;
use crate::pipeline::{PUNTS, STATS, Version};
use crate::sandbox::Tap;
use crate::state::State;
use crate::{Audit, ChainEntry, Desired, Inlet, PipelineName, Punts, Report, Stats};

const NODE: &str = "node";
const NOTES: &str = "notes";

/// The pipelines of the network namespace in which it is opened. Use it from threads of that namespace.
#[derive(Debug)]
pub struct Datapath {
    root: PinRoot,
    features: Features,
    survey: Survey,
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
        let (features, survey) = (Features::probe()?, Survey::open()?);
        Ok(Self { node: Node::adopt(&root.path().join(NODE))?, root, features, survey })
    }

    /// Attaches new TC hooks as clsact filters even where the kernel has tcx.
    pub fn use_clsact(&mut self) {
        self.features.tcx = false;
    }

    /// Makes the kernel equal `desired`, losing no frame. What concerns one pipeline is in its report and
    /// holds up no other. After an error frames still flow, and the next call carries on.
    pub fn apply(&mut self, desired: &Desired) -> Result<Report> {
        if desired.is_empty() && self.node.is_none() {
            return Ok(Report::new());
        }
        let (interfaces, features) = (self.survey.interfaces()?, self.features);
        let node = self.node()?;
        let report = node.apply(desired, &interfaces, features)?;
        if node.evict_abandoned_hooks(&interfaces)? {
            self.survey.forget();
            return self.apply(desired);
        }
        self.node.take_if(|_| desired.is_empty()).map_or(Ok(()), Node::remove)?;
        Ok(report)
    }

    /// The first step of `apply` alone: loads and fills new programs, which no frame meets until `apply`. A
    /// caller can thus keep a pipeline's old ports and entries if its new program is refused.
    pub fn load(&mut self, desired: &Desired) -> Result<BTreeMap<PipelineName, Arc<Error>>> {
        let (interfaces, features) = (self.survey.interfaces()?, self.features);
        Ok(self.node()?.load(desired, &interfaces, features))
    }

    /// Lets an interface's frames pass by its pipelines until the next `apply`.
    pub fn bypass(&mut self, interface: &str) -> Result<()> {
        let index = self.survey.interfaces()?.named(interface).map(|interface| interface.index);
        self.node.as_mut().zip(index).map_or(Ok(()), |(node, index)| node.bypass(index))
    }

    /// Removes every pipeline and note, and restores the interfaces.
    pub fn clear(&mut self) -> Result<()> {
        self.apply(&Desired::new())?;
        bpffs::remove(&self.root.path().join(NOTES))
    }

    /// Looks at the interfaces again, and so at the hooks, although netlink has had no news.
    pub fn recheck(&mut self) {
        self.survey.forget();
    }

    /// Looks for what netlink does not announce: a hook that has been detached or overtaken, and another's
    /// program that has come or gone. If it returns true, the next `apply` repairs the hooks.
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
        let ports = self.version(name).into_iter().flat_map(|version| version.ports.held());
        let mtu = |(id, record): (&PortId, &PortRecord)| match record {
            PortRecord::Interface(port) => Some((*id, port.mtu.into())),
            _ => None,
        };
        ports.filter_map(mtu).collect()
    }

    pub fn punts(&self, name: &PipelineName) -> Result<Punts> {
        Punts::listen(self.version(name)?.map(PUNTS)?)
    }

    /// A way to send frames into a pipeline from the CPU port. A new one works after the next `apply`.
    pub fn inlet(&mut self, name: &PipelineName) -> Result<Arc<Inlet>> {
        self.version(name)?;
        let known = self.node()?.pipelines.inlets.entry(name.clone()).or_default();
        let inlet = known.upgrade().map_or_else(|| Inlet::create().map(Arc::new), Ok)?;
        *known = Arc::downgrade(&inlet);
        Ok(inlet)
    }

    /// Captures an interface's frames in both directions, and says whether it does so at the far end of a veth.
    /// That is preferred, since XDP and redirects into a pod go past a tap on the near end.
    pub fn tap(&mut self, interface: &str) -> Result<(Tap, bool)> {
        let interfaces = self.survey.interfaces()?;
        let far_end = interfaces.named(interface).and_then(Interface::peer).and_then(|peer| {
            let namespace = Finder::new().ok()?.open(peer.namespace?).ok()?;
            run_in(&namespace, || Tap::open_both_ways(&peer.name)).ok()?.ok()
        });
        far_end.map_or_else(|| Ok((Tap::open_both_ways(interface)?, false)), |tap| Ok((tap, true)))
    }

    /// Keeps a caller's value beside the pins, so that it lasts as long as they do. `None` removes it.
    /// A name has neither dots nor slashes.
    pub fn write_note(&self, name: &str, value: Option<&impl Serialize>) -> Result<()> {
        let folder = self.root.path().join(NOTES);
        if let Some(value) = value {
            return bpffs::create(&folder).and_then(|()| blob::write_json(&self.note(name), value));
        }
        bpffs::remove(&self.note(name))?;
        // This fails unless it was the last.
        std::fs::remove_dir(folder).ok();
        Ok(())
    }

    pub fn notes(&self) -> Result<Vec<String>> {
        bpffs::list(&self.root.path().join(NOTES))
    }

    pub fn read_note<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        blob::read_json(&self.note(name))
    }

    fn node(&mut self) -> Result<&mut Node> {
        let node = self.node.take().map_or_else(|| Node::create(&self.root.path().join(NODE)), Ok)?;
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
