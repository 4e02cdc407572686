//! Decides whether a new pod may start.

use std::fs::File;

use p4k_cni::protocol::Attachment;
use p4k_crds::Port;
use p4k_datapath::Error;
use p4k_datapath::net::IfIndex;
use p4k_plan::{PipelineName, Pod, port_selects, selects};

use super::coverage::{Cover, Gap, lacks_interface, may_come_later};
use super::locator::{Owner, PRIMARY_INTERFACE, overlap, veths};
use super::{Engine, Wanted};

impl Engine {
    /// Notes whose the interface is. Returns the name of the veth that leads to it, if one does.
    pub fn announce(&mut self, attachment: &Attachment) -> Result<Option<String>, Error> {
        let veth = self.find_veth(attachment)?;
        match &veth {
            Some((index, _)) => self.locator.note_veth(*index, attachment),
            None => self.locator.note_other_interface(attachment),
        }

        self.touch();
        Ok(veth.map(|(_, name)| name))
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
            let outcome = self.admit_to(name, wanted, pod, veth, &attachment.id.interface);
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
        interface: &str,
    ) -> Result<(), String> {
        let tracker = self.trackers.get(name).filter(|tracker| tracker.uid == wanted.uid);
        let running = tracker.and_then(|tracker| Some((tracker, &tracker.running.as_ref()?.revision.spec)));
        let Some((tracker, spec)) = running.filter(|(_, spec)| selects(&name.namespace, spec, pod)) else {
            let will_select = wanted.spec().is_some_and(|spec| selects(&name.namespace, spec, pod));
            return if will_select {
                Err("selects the pod, and does not run for it yet; see its status".into())
            } else {
                Ok(())
            };
        };

        if veth.is_none() {
            let names_it = |port: &Port| {
                port.pod_interface.as_deref() == Some(interface) && port_selects(&name.namespace, port, pod)
            };
            return if interface == PRIMARY_INTERFACE || spec.ports.iter().any(names_it) {
                Err(format!("selects the pod, whose interface is not a veth: {interface}"))
            } else {
                Ok(())
            };
        }

        let Some(pod) = self.locator.locate(pod).filter(|_| tracker.holds_its_state) else {
            return Err("does not have its entries in the kernel yet; see its status".into());
        };

        let cover = Cover::running(spec, &tracker.ports, &tracker.statuses);
        cover.gaps(pod).find_map(|(_, gap)| objection(pod, &gap)).map_or(Ok(()), Err)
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

/// Why a pod with this gap must not start. One that starts with a gap is reported as uncovered.
fn objection(pod: &Pod, gap: &Gap) -> Option<String> {
    match gap {
        Gap::Failed(why) => Some(format!("is not attached: {why}")),
        Gap::NotRunning | Gap::NoVeth | Gap::NotAttachedYet => Some("is not attached yet".into()),
        Gap::InterfaceMissing(name) if !may_come_later(pod, name) => {
            Some(format!("would not see the pod's traffic: {}", lacks_interface(pod, name)))
        }
        Gap::InterfaceMissing(_) | Gap::NotAVeth(_) => None,
    }
}
