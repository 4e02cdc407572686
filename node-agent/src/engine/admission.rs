//! Decides whether a new pod may start.

use std::fs::File;

use p4k_cni::protocol::Attachment;
use p4k_datapath::net::IfIndex;
use p4k_datapath::{Error, PortStatus};
use p4k_plan::{Endpoint, PipelineName, Pod, selects};

use super::locator::{Owner, PRIMARY_INTERFACE, overlap, veths};
use super::{Engine, Wanted};

impl Engine {
    /// Notes whose the interface is. Returns the name of the veth that leads to it, if one does.
    pub fn announce(&mut self, attachment: &Attachment) -> Result<Option<String>, Error> {
        let Some((index, name)) = self.find_veth(attachment)? else { return Ok(None) };
        self.locator.owners.insert(index, Owner::of(attachment));
        self.touch();
        Ok(Some(name))
    }

    /// Succeeds once the frames of `veth` meet every pipeline that selects the pod, or says what is missing.
    pub fn admit(&self, attachment: &Attachment, veth: Option<&str>) -> Result<(), String> {
        if !self.world.is_complete {
            return Err("the agent has not read the cluster's resources yet".into());
        }
        let namespace = &attachment.pod.namespace;
        let is_within_reach = self.reach().contains(namespace);
        if !is_within_reach && !self.world.pipelines_here().any(|(name, _)| name.namespace == *namespace) {
            return Ok(());
        }

        let owner = Owner::of(attachment);
        let known = self.world.pods_in(namespace).find(|known| owner.is(known));
        let pod = &known.ok_or("the agent has not heard of the pod yet")?.pod;
        if is_within_reach && pod.namespace_labels.is_none() {
            return Err("the agent has not heard of the pod's namespace yet".into());
        }

        self.world.pipelines_here().try_for_each(|(name, wanted)| {
            let outcome =
                self.admit_to(name, wanted, pod, veth, attachment.id.interface == PRIMARY_INTERFACE);
            let whose = if name.namespace == *namespace { "" } else { "the platform's " };
            outcome.map_err(|why| format!("{whose}P4Pipeline {} {why}", name.name))
        })
    }

    fn admit_to(
        &self,
        name: &PipelineName,
        wanted: &Wanted,
        pod: &Pod,
        veth: Option<&str>,
        is_primary: bool,
    ) -> Result<(), String> {
        let tracker = self.trackers.get(name).filter(|tracker| tracker.uid == wanted.uid);
        let running = tracker.and_then(|tracker| tracker.running.as_ref());
        let runs_for_pod = running.is_some_and(|stage| selects(&name.namespace, &stage.revision.spec, pod));
        let Some(tracker) = tracker.filter(|_| runs_for_pod) else {
            let will_select = wanted.spec().is_some_and(|spec| selects(&name.namespace, spec, pod));
            return if will_select {
                Err("selects the pod, and does not run for it yet; see its status".into())
            } else {
                Ok(())
            };
        };
        let Some(veth) = veth else {
            return if is_primary {
                Err("selects the pod, whose interface is not a veth".into())
            } else {
                Ok(())
            };
        };
        if !tracker.holds_its_state || !self.locator.has_located(pod) {
            return Err("does not have its entries in the kernel yet; see its status".into());
        }
        let on_veth =
            |endpoint: &Endpoint| matches!(endpoint, Endpoint::Interface { name, .. } if name == veth);
        // There is no such port if `podInterface` names another interface.
        let port = tracker.ports.bindings.iter().find(|(_, binding)| on_veth(&binding.endpoint));
        match port.map(|(id, _)| tracker.statuses.get(id)) {
            None | Some(Some(PortStatus::Tc { .. } | PortStatus::Xdp)) => Ok(()),
            Some(Some(PortStatus::Failed(why))) => Err(format!("is not attached: {why}")),
            Some(_) => Err("is not attached yet".into()),
        }
    }

    fn find_veth(&mut self, attachment: &Attachment) -> Result<Option<(IfIndex, String)>, Error> {
        let survey = self.datapath.survey();
        // Listing the veths is what gives their namespaces numbers.
        let interfaces = survey.interfaces()?;
        let sandbox = File::open(&attachment.netns).ok().and_then(|file| survey.namespace_id(&file));
        let mut named: Vec<_> =
            veths(&interfaces).filter(|(_, peer)| peer.name == attachment.id.interface).collect();
        while let Some((interface, peer)) = named.pop() {
            // The path may be one that only the host sees, such as a process's.
            if sandbox.map_or_else(
                || survey.addresses(peer).map(|ips| overlap(&ips, &attachment.ips)),
                |id| Ok(peer.namespace == Some(id)),
            )? {
                return Ok(Some((interface.index, interface.name.clone())));
            }
        }
        Ok(None)
    }
}
