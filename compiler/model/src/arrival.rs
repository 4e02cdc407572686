//! How a frame came to a stage.

use p4k_artifact::PortId;
use p4k_ir::Path;

use crate::observer::StageKind;

/// What a stage is told about its frame.
#[derive(Clone, Copy, Debug)]
pub struct Arrival {
    pub path: Path,
    pub ingress_port: PortId,
    pub egress_port: PortId,
    pub instance: u16,
    pub class_of_service: u8,
    pub truncate_to: u16,
    /// How often the frame has been resubmitted or recirculated.
    pub passes: u32,
    /// Zero for the original frame, 1 for a copy of it, and so on.
    pub generation: u32,
}

impl Arrival {
    pub fn from_port(ingress_port: PortId) -> Self {
        Self {
            path: Path::FromPort,
            ingress_port,
            egress_port: PortId(0),
            instance: 0,
            class_of_service: 0,
            truncate_to: 0,
            passes: 0,
            generation: 0,
        }
    }

    pub fn stage(&self) -> StageKind {
        match self.path {
            Path::FromPort | Path::Resubmit | Path::Recirculate => StageKind::Ingress,
            Path::Unicast | Path::Multicast | Path::CloneOfIngress | Path::CloneOfEgress => StageKind::Egress,
        }
    }

    /// The arrival at a following stage, with nothing set yet that describes an egress.
    pub fn onward(&self, path: Path) -> Self {
        Self { path, egress_port: PortId(0), instance: 0, class_of_service: 0, truncate_to: 0, ..*self }
    }
}
