//! The pods and namespaces that platform pipelines select outside their own namespaces.

use std::collections::BTreeSet;

use p4k_crds::P4PipelineSpec;
use p4k_plan::{NamespaceSet, PipelineName, Pod};

use super::Engine;

impl Engine {
    /// The pods that a pipeline's ports may select, with their attachments if they are here.
    pub fn pods_for(&self, name: &PipelineName) -> Vec<&Pod> {
        if self.specs(name).any(P4PipelineSpec::is_platform) {
            self.locator.all_pods(&self.world)
        } else {
            self.pods_in(&name.namespace)
        }
    }

    /// Whether a pod of another node matters even in a namespace that has no pipeline.
    pub(crate) fn follows_every_pod(&self) -> bool {
        self.follows_every_pod
    }

    /// The namespaces whose pods the ports of platform pipelines may select, now or after a change of labels.
    pub(super) fn reach(&self) -> NamespaceSet {
        let specs = self.world.pipelines_here().flat_map(|(name, _)| self.specs(name));
        let selectors =
            specs.flat_map(|spec| &spec.ports).filter_map(|port| port.namespace_selector.as_ref());

        selectors.map(NamespaceSet::of).fold(NamespaceSet::default(), NamespaceSet::union)
    }

    /// The namespaces whose pods' veths must be found.
    pub(super) fn namespaces_to_locate(&self) -> BTreeSet<String> {
        let reach = self.reach();
        // A deleted pod keeps its pipelines until its veth goes, even if the world has no other pod in its namespace.
        let known = self.world.pods.keys().chain(self.locator.namespaces());

        let mut namespaces = self.world.namespaces_here();
        namespaces.extend(known.filter(|namespace| reach.contains(namespace)).cloned());
        namespaces
    }

    /// The spec that is desired and the one that runs, which differ while a change is on its way or refused.
    pub(super) fn specs(&self, name: &PipelineName) -> impl Iterator<Item = &P4PipelineSpec> + use<'_> {
        let desired = self.world.pipelines.get(name).and_then(|desired| desired.spec());
        let tracked = self.trackers.get(name).into_iter().flat_map(|tracker| tracker.specs());

        desired.into_iter().chain(tracked)
    }
}
