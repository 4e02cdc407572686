//! Earlier names of the engine's public items.

use std::time::Instant;

use p4k_cni::protocol::Attachment;
use p4k_datapath::Error;
use p4k_p4runtime::Pipeline;

// A type alias would not allow `use Contact::*`.
pub use super::ProbeOutcome as Contact;
use super::{DesiredPipeline, Device, Engine, EngineStatus, Handle, ProbeOutcome, Stopped};

#[deprecated(note = "renamed to `EngineStatus`")]
pub type Status = EngineStatus;

#[deprecated(note = "renamed to `DesiredPipeline`")]
pub type Wanted = DesiredPipeline;

impl Engine {
    #[deprecated(note = "renamed to `request_pass`")]
    pub fn touch(&mut self) {
        self.request_pass();
    }

    #[deprecated(note = "renamed to `run_periodic_tasks`")]
    pub fn do_chores(&mut self) {
        self.run_periodic_tasks();
    }

    #[deprecated(note = "renamed to `wants_probe`")]
    pub fn wants_contact(&self) -> bool {
        self.wants_probe()
    }

    #[deprecated(note = "renamed to `record_probe`")]
    pub fn hear(&mut self, outcome: ProbeOutcome, started: Instant, ended: Instant) {
        self.record_probe(outcome, started, ended);
    }

    #[deprecated(note = "renamed to `register_attachment`")]
    pub fn announce(&mut self, attachment: &Attachment) -> Result<Option<String>, Error> {
        self.register_attachment(attachment)
    }

    #[deprecated(note = "renamed to `with_device`")]
    pub fn drive(&mut self, device: &Device, work: impl FnOnce(&mut dyn Pipeline)) {
        self.with_device(device, work);
    }
}

impl Handle {
    #[deprecated(note = "renamed to `call_after_pass`")]
    pub async fn settled<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Engine) -> T + Send + 'static,
    ) -> Result<T, Stopped> {
        self.call_after_pass(work).await
    }
}
