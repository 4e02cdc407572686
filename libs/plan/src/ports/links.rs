//! Links between the ports of two pipelines.

use p4k_artifact::names::NameError;
use p4k_crds::{Link, P4PipelineSpec};

use crate::{PipelineName, Problem, Reason};

/// Fails at the first link whose other end, found through `peers`, does not name it in return.
pub fn check_links<'a>(
    pipeline: &PipelineName,
    spec: &P4PipelineSpec,
    peers: impl Fn(&PipelineName) -> Option<&'a P4PipelineSpec>,
) -> Result<(), Problem> {
    for (index, port) in spec.ports.iter().enumerate() {
        let Some(link) = &port.link else { continue };

        let target = link_target(pipeline, link);
        let peer = peers(&target);
        let far_port = peer.and_then(|peer| peer.ports.iter().find(|far| far.name == link.port));
        let back = far_port.and_then(|far| far.link.as_ref());
        if back.is_some_and(|back| link_target(&target, back) == *pipeline && back.port == port.name) {
            continue;
        }

        // The message must not reveal which pipelines and ports another namespace has.
        let is_same_namespace = target.namespace == pipeline.namespace;
        let message = match peer {
            None if is_same_namespace => format!("there is no valid P4Pipeline {}", link.pipeline),
            Some(peer) if is_same_namespace && far_port.is_none() => {
                let names = peer.ports.iter().map(|port| port.name.as_str());
                format!("P4Pipeline {}: {}", link.pipeline, NameError::unknown("port", &link.port, names))
            }
            _ => format!(
                "port {} of P4Pipeline {target} must have link: {{namespace: {}, pipeline: {}, port: {}}}",
                link.port, pipeline.namespace, pipeline.name, port.name
            ),
        };
        return Err(Problem::new(Reason::LinkRefused, format!("spec.ports[{index}].link"), message));
    }
    Ok(())
}

pub fn link_target(from: &PipelineName, link: &Link) -> PipelineName {
    PipelineName::new(link.namespace.as_ref().unwrap_or(&from.namespace), &link.pipeline)
}
