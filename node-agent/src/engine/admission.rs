//! Decides whether a new pod may start.
//!
//! For each interface that the CNI plugin is called for, the agent calls [`Engine::register_attachment`] once, and
//! then [`Engine::admit`] until it succeeds or time runs out. A refusal is a sentence for the pod's events.

use std::fs::File;

use p4k_cni::protocol::Attachment;
use p4k_crds::Port;
use p4k_datapath::Error;
use p4k_datapath::net::IfIndex;
use p4k_plan::{PipelineName, Pod, port_selects, selects};

use super::coverage::{CoverageCheck, Gap, may_come_later, missing_interface_message};
use super::locator::{PRIMARY_INTERFACE, VethOwner, overlap, veths};
use super::{DesiredPipeline, Engine};

impl Engine {
    /// Records which pod has the interface. Returns the name of the veth that leads to it, if one does.
    pub fn register_attachment(&mut self, attachment: &Attachment) -> Result<Option<String>, Error> {
        let veth = self.find_veth(attachment)?;
        match &veth {
            Some((index, _)) => self.locator.record_veth(*index, attachment),
            None => self.locator.record_other_interface(attachment),
        }

        self.request_pass();
        Ok(veth.map(|(_, name)| name))
    }

    /// Keeps every pod from starting until this pipeline runs with its objects, as the pod network must.
    pub(crate) fn require_pipeline(&mut self, name: PipelineName) {
        self.required_pipeline = Some(name);
    }

    /// Succeeds once the frames of `veth` meet every pipeline that selects the pod, or says what is missing.
    pub fn admit(&self, attachment: &Attachment, veth: Option<&str>) -> Result<(), String> {
        if !self.world.is_complete {
            return Err("the agent has not read the cluster's resources yet".into());
        }

        if let Some(name) = &self.required_pipeline
            && self.running(name).is_none_or(|running| running.declared.tables.is_empty())
        {
            return Err(format!("the pod network, P4Pipeline {name}, does not run yet; see its status"));
        }

        let namespace = &attachment.pod.namespace;
        let is_within_reach = self.reach().contains(namespace);
        if !is_within_reach && !self.world.pipelines_here().any(|(name, _)| name.namespace == *namespace) {
            return Ok(());
        }

        let owner = VethOwner::of(attachment);
        let known = self.world.pods_in(namespace).find(|known| owner.matches(known));
        let pod = &known.ok_or("the agent has not heard of the pod yet")?.pod;
        if is_within_reach && pod.namespace_labels.is_none() {
            return Err("the agent has not heard of the pod's namespace yet".into());
        }

        self.world.pipelines_here().try_for_each(|(name, desired)| {
            let outcome = self.admit_to(name, desired, pod, veth, &attachment.id.interface);
            let whose = if name.namespace == *namespace { "" } else { "the platform's " };
            outcome.map_err(|why| format!("{whose}P4Pipeline {} {why}", name.name))
        })
    }

    /// An error completes a sentence that starts with the pipeline's name.
    fn admit_to(
        &self,
        name: &PipelineName,
        desired: &DesiredPipeline,
        pod: &Pod,
        veth: Option<&str>,
        interface: &str,
    ) -> Result<(), String> {
        let tracker = self.trackers.get(name).filter(|tracker| tracker.uid == desired.uid);
        let running_spec = tracker.and_then(|tracker| Some(&tracker.running.as_ref()?.revision.spec));
        let selecting_spec = running_spec.filter(|spec| selects(&name.namespace, spec, pod));

        let Some((tracker, spec)) = tracker.zip(selecting_spec) else {
            let will_select = desired.spec().is_some_and(|spec| selects(&name.namespace, spec, pod));
            return if will_select {
                Err("selects the pod, and does not run for it yet; see its status".into())
            } else {
                Ok(())
            };
        };

        // A secondary interface that cannot be attached holds the pod only if a port asks for it by name.
        let mut attachments = self.locator.locate(pod).into_iter().flat_map(|pod| &pod.attachments);
        if veth.is_none() && !attachments.any(|attachment| attachment.pod_interface == interface) {
            let names_it = |port: &Port| {
                port.pod_interface.as_deref() == Some(interface) && port_selects(&name.namespace, port, pod)
            };
            return if interface == PRIMARY_INTERFACE || spec.ports.iter().any(names_it) {
                Err(format!("selects the pod, whose interface is not a veth: {interface}"))
            } else {
                Ok(())
            };
        }

        let Some(pod) = self.locator.locate(pod).filter(|_| tracker.is_state_applied) else {
            return Err("does not have its entries in the kernel yet; see its status".into());
        };

        let check = CoverageCheck::running(spec, &tracker.ports, &tracker.statuses);
        check.gaps(pod).find_map(|(_, gap)| reason_to_refuse(pod, &gap)).map_or(Ok(()), Err)
    }

    fn find_veth(&mut self, attachment: &Attachment) -> Result<Option<(IfIndex, String)>, Error> {
        let survey = self.datapath.survey();

        // The kernel numbers a network namespace when it first lists a veth that ends there, so list them first.
        let interfaces = survey.interfaces()?;
        let sandbox = File::open(&attachment.netns).ok().and_then(|file| survey.namespace_id(&file));

        let candidates: Vec<_> =
            veths(&interfaces).filter(|veth| veth.peer.name == attachment.id.interface).collect();
        for veth in candidates.iter().rev() {
            let is_match = match sandbox {
                Some(id) => veth.peer.namespace == Some(id),
                // Only the host sees some paths, such as those under /proc. The addresses must do then.
                None => overlap(&survey.addresses(veth.peer)?, &attachment.ips),
            };
            if is_match {
                return Ok(Some((veth.host.index, veth.host.name.clone())));
            }
        }
        Ok(None)
    }
}

/// Why a pod with this gap must not start. One that starts with a gap is reported as uncovered.
fn reason_to_refuse(pod: &Pod, gap: &Gap) -> Option<String> {
    match gap {
        Gap::Failed(why) => Some(format!("is not attached: {why}")),
        Gap::NotRunning | Gap::NoVeth | Gap::NotAttachedYet => Some("is not attached yet".into()),
        Gap::InterfaceMissing(name) if !may_come_later(pod, name) => {
            Some(format!("would not see the pod's traffic: {}", missing_interface_message(pod, name)))
        }
        Gap::InterfaceMissing(_) | Gap::NotAVeth(_) => None,
    }
}
