//! The forwarding pipeline config. The program is always the P4Pipeline's; a controller sets only how it is described.

use std::sync::Arc;

use prost::Message;

use super::call::Call;
use super::raw::RawRequest;
use crate::codec::invalid;
use crate::pb::get_forwarding_pipeline_config_request::ResponseType;
use crate::pb::set_forwarding_pipeline_config_request::Action;
use crate::store::{Config, Content, Staging};
use crate::{Pipeline, Result, Status, Store, p4info, pb};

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
            (Action::Commit, None) => None,
            (_, None) => return invalid("the config is missing"),
            (_, Some(it)) => Some(Config { p4info: it.p4info, cookie: it.cookie.map(|it| it.cookie) }),
        };

        device
            .call(move |pipeline| {
                // Another controller may have taken over while this waited.
                self.arbiter.check_primary(id, &request.role, request.election_id)?;
                match config {
                    Some(config) => configure(pipeline, action, config),
                    None => commit_saved(pipeline),
                }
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

fn configure(pipeline: &mut dyn Pipeline, action: Action, config: Config) -> Result<()> {
    let store = pipeline.store().configured(Arc::new(config))?;
    let in_effect = store.in_effect().clone();

    let (content, staging) = match action {
        Action::VerifyAndSave => (Content::default(), Some(Staging { in_effect, ..Staging::default() })),
        Action::VerifyAndCommit => (Content::default(), None),
        Action::ReconcileAndCommit => (in_effect, None),
        Action::Verify | Action::Commit | Action::Unspecified => return Ok(()),
    };
    pipeline.commit(Store { content, staging: staging.map(Box::new), ..store })
}

/// Puts into effect all that has been written since `VERIFY_AND_SAVE`.
fn commit_saved(pipeline: &mut dyn Pipeline) -> Result<()> {
    let mut store = pipeline.store().clone();
    let staging = store.staging.take().ok_or(Status::not_found("no config is saved"))?;

    pipeline.commit(store)?;
    staging.cell_writes.iter().try_for_each(|write| write.apply(pipeline.kernel()?, &pipeline.store().schema))
}
