//! The forwarding pipeline config. The program is always the P4Pipeline's; a controller sets only how it is described.

use std::sync::Arc;

use prost::Message;

use super::call::Call;
use super::raw::RawRequest;
use crate::codec::invalid;
use crate::pb::get_forwarding_pipeline_config_request::ResponseType;
use crate::pb::set_forwarding_pipeline_config_request::Action;
use crate::store::{Config, Content};
use crate::{Result, Status, p4info, pb};

impl Call {
    pub(super) async fn set_config(
        self,
        request: RawRequest,
    ) -> Result<pb::SetForwardingPipelineConfigResponse> {
        let (device, request) =
            self.admit_and_decode::<pb::SetForwardingPipelineConfigRequest>(request).await?;
        let action = request.action();
        let id = request.device_id;
        self.arbiter.check_primary(id, &request.role, request.election_id)?;

        let config = match (action, request.config) {
            (Action::Unspecified, _) => return invalid("the request has no action"),
            (Action::Commit, Some(_)) => return invalid("COMMIT takes no config"),
            (Action::Commit, None) => {
                self.arbiter.replace_saved(id, None).ok_or(Status::not_found("no config is saved"))?
            }
            (_, None) => return invalid("the config is missing"),
            (_, Some(it)) => Arc::new(Config { p4info: it.p4info, cookie: it.cookie.map(|it| it.cookie) }),
        };

        device
            .call(move |pipeline| {
                // Another controller may have taken over while this waited.
                self.arbiter.check_primary(id, &request.role, request.election_id)?;

                let mut store = pipeline.store().configured(config.clone())?;
                match action {
                    Action::Verify | Action::Unspecified => return Ok(()),
                    // The writes that follow use the saved config's ids, so it takes effect now.
                    Action::VerifyAndSave => _ = self.arbiter.replace_saved(id, Some(&config)),
                    Action::VerifyAndCommit | Action::Commit | Action::ReconcileAndCommit => {}
                }
                if matches!(action, Action::VerifyAndSave | Action::VerifyAndCommit) {
                    store.content = Content::default();
                }
                pipeline.commit(store)
            })
            .await?;
        Ok(pb::SetForwardingPipelineConfigResponse {})
    }

    pub(super) async fn get_config(
        self,
        request: pb::GetForwardingPipelineConfigRequest,
    ) -> Result<pb::GetForwardingPipelineConfigResponse> {
        let device = self.admit(request.device_id).await?;
        let store = device.call(|pipeline| Ok(pipeline.store().clone())).await?;

        let wants_p4info =
            matches!(request.response_type(), ResponseType::All | ResponseType::P4infoAndCookie);
        let p4info = || {
            store.config.p4info.clone().unwrap_or_else(|| p4info::build(store.interface()).encode_to_vec())
        };

        let cookie = store.config.cookie.map(|cookie| pb::forwarding_pipeline_config::Cookie { cookie });
        let config = Some(pb::ForwardingPipelineConfig { p4info: wants_p4info.then(p4info), cookie });
        Ok(pb::GetForwardingPipelineConfigResponse { config })
    }
}
