//! `p4k profile` and `p4k replication`.

use p4k_artifact::state::{Replica, WeightedMember};
use p4k_artifact::{ProfileId, names};
use p4k_inspect::{Selection, Snapshot};
use serde::Serialize;

use super::agents::{Agents, Target};
use super::entries::CallText;
use super::output::{Output, cell, columns};
use crate::exit::{Failure, Outcome};

#[derive(clap::Args)]
#[group(id = "whole")]
pub struct Args {
    pipeline: String,
    #[command(flatten)]
    output: Output,
}

#[derive(clap::Args)]
pub struct ProfileArgs {
    #[command(flatten)]
    common: Args,
    /// An action profile or selector [default: all]
    name: Option<String>,
}

#[derive(Serialize)]
struct ProfileRow {
    node: String,
    profile: String,
    kind: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    id: Option<u32>,
    #[serde(flatten)]
    call: CallText,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    members: Vec<WeightedMember>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct ReplicationRow<'a> {
    node: &'a str,
    kind: &'static str,
    id: u32,
    replicas: &'a [Replica],
    #[serde(skip_serializing_if = "Option::is_none")]
    class_of_service: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    truncate_bytes: Option<u16>,
}

pub async fn profile(ProfileArgs { common: args, name }: ProfileArgs, target: Target) -> Outcome {
    let mut rows = Vec::new();
    for snapshot in Agents::find(&target).await?.read(&args.pipeline, Selection::default()).await? {
        let all = snapshot.interface.profiles.iter().map(|it| it.name.as_str());
        let wanted = match &name {
            Some(name) => {
                let index = names::find("action profile", name, all).map_err(Failure::input)?;
                index..index + 1
            }
            None => 0..all.len(),
        };
        rows.extend(wanted.flat_map(|index| profile_rows(&snapshot, ProfileId(index as u32))));
    }

    let cells = |it: &ProfileRow| {
        let members =
            Vec::from_iter(it.members.iter().map(|it| format!("{}x{}", it.member, it.weight))).join(" ");
        [it.profile.clone(), it.node.clone(), it.kind.into(), cell(it.id), it.call.to_string(), members]
    };
    let titles = ["PROFILE", "NODE", "KIND", "ID", "ACTION", "MEMBERS x WEIGHTS"];
    args.output.print_rows(&rows, "No members or groups found.", || columns(titles, rows.iter().map(cells)))
}

fn profile_rows(snapshot: &Snapshot, id: ProfileId) -> Vec<ProfileRow> {
    let Some(table) = snapshot.interface.tables.iter().find(|table| table.profile == Some(id)) else {
        return Vec::new();
    };

    let state = snapshot.profiles.get(&id).cloned().unwrap_or_default();
    let name = &snapshot.interface.profiles[id.index()].name;
    let row = |kind, id, call, members| ProfileRow {
        node: snapshot.status.node.clone(),
        profile: name.clone(),
        kind,
        id,
        call,
        members,
    };

    let members = state
        .members
        .iter()
        .map(|(id, call)| row("member", Some(id.0), CallText::of(table, call), Vec::new()));
    let groups = state
        .groups
        .iter()
        .map(|(id, members)| row("group", Some(id.0), CallText::default(), members.clone()));
    let fallback = table
        .empty_group_action
        .iter()
        .map(|call| row("emptyGroup", None, CallText::of(table, call), Vec::new()));
    members.chain(groups).chain(fallback).collect()
}

pub async fn replication(args: Args, target: Target) -> Outcome {
    let snapshots = Agents::find(&target).await?.read(&args.pipeline, Selection::default()).await?;

    let mut rows = Vec::new();
    for snapshot in &snapshots {
        let row = |kind, id, replicas| ReplicationRow {
            node: &snapshot.status.node,
            kind,
            id,
            replicas,
            class_of_service: None,
            truncate_bytes: None,
        };

        rows.extend(snapshot.clone_sessions.iter().map(|(id, it)| ReplicationRow {
            class_of_service: Some(it.class_of_service),
            truncate_bytes: Some(it.truncate_bytes).filter(|bytes| *bytes > 0),
            ..row("CloneSession", id.0, &it.replicas)
        }));
        rows.extend(
            snapshot.multicast_groups.iter().map(|(id, replicas)| row("MulticastGroup", id.0, replicas)),
        );
    }

    let cells = |it: &ReplicationRow| {
        let replicas =
            Vec::from_iter(it.replicas.iter().map(|it| format!("{}:{}", it.port, it.instance))).join(" ");
        [
            it.kind.into(),
            it.id.to_string(),
            it.node.into(),
            replicas,
            cell(it.class_of_service),
            cell(it.truncate_bytes),
        ]
    };
    let titles = ["KIND", "ID", "NODE", "PORT:INSTANCE", "CLASS", "TRUNCATE"];
    args.output.print_rows(&rows, "No clone sessions or multicast groups found.", || {
        columns(titles, rows.iter().map(cells))
    })
}
