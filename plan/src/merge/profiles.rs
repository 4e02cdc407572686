//! Joins members, and then the groups that point to them.

use std::hash::{DefaultHasher, Hash, Hasher};

use p4k_artifact::state::{ActionCall, PipelineState, ProfileState, Target, WeightedMember};
use p4k_artifact::{Interface, MemberId};

use super::capacity::Store;
use super::{Claims, Cuts};
use crate::choice::Choice;
use crate::resolve::{Content, ProfileContent};
use crate::{Problem, Reason};

pub fn merge(
    interface: &Interface,
    choices: &[Choice],
    state: &mut PipelineState,
    check_targets: bool,
) -> Cuts {
    let contents = choices.iter().enumerate().filter_map(|(position, choice)| match choice.content()? {
        Content::Profile(content) => Some((position, content)),
        _ => None,
    });
    let contents: Vec<(usize, &ProfileContent)> = contents.collect();
    let (mut members, mut groups, mut cuts) = (Claims::new(choices), Claims::new(choices), Cuts::new());
    let full = |content: &ProfileContent| {
        Store::Profile(content.profile).full(interface, "some members are left out")
    };
    for &(position, content) in &contents {
        let profile = state.profiles.entry(content.profile).or_default();
        for (id, call) in &content.members {
            if profile.members.len() >= Store::Profile(content.profile).room(interface) {
                cuts.push((position, full(content)));
                break;
            }
            if members.grant(position, (content.profile, *id), "spec.members", format_args!("member id {id}"))
            {
                profile.members.insert(*id, call.clone());
            }
        }
    }
    for &(position, content) in &contents {
        let (profile, room) = (
            state.profiles.entry(content.profile).or_default(),
            Store::Profile(content.profile).room(interface),
        );
        for (id, given) in &content.groups {
            if !groups.grant(position, (content.profile, *id), "spec.groups", format_args!("group id {id}")) {
                continue;
            }
            let mut group = Vec::new();
            for (target, weight) in given {
                match target {
                    Target::Action(call) => match add_in_place(profile, call, room) {
                        Some(member) => group.push(WeightedMember { member, weight: *weight }),
                        None => cuts.push((position, full(content))),
                    },
                    Target::Member(member) if profile.members.contains_key(member) => {
                        group.push(WeightedMember { member: *member, weight: *weight });
                    }
                    _ => {
                        cuts.extend(check_targets.then(|| (position, missing("spec.groups".into(), target))))
                    }
                }
            }
            profile.groups.insert(*id, group);
        }
    }
    [members.cuts, groups.cuts, cuts].concat()
}

/// Whether some node may have members or groups that a plan for no node in particular lacks.
pub fn depend_on_node(choices: &[Choice]) -> bool {
    let mut chosen = choices.iter().filter_map(Choice::chosen);
    chosen.any(|version| version.object.kind == p4k_crds::Kind::ActionProfile && version.depends_on_site())
}

pub fn missing(field: String, target: &Target) -> Problem {
    let what = match target {
        Target::Member(id) => format!("member {id}"),
        Target::Group(id) => format!("group {id}"),
        Target::Action(_) | Target::Nothing => "it".into(),
    };
    Problem::new(Reason::MissingMember, field, format!("no ActionProfile defines {what}"))
}

/// The id follows from the action, so a member keeps it while others come and go.
fn add_in_place(profile: &mut ProfileState, call: &ActionCall, room: usize) -> Option<MemberId> {
    let mut hasher = DefaultHasher::new();
    call.hash(&mut hasher);
    let mut ids = (hasher.finish() as u32 >> 2..).map(|id| MemberId(id | 1 << 31));
    let id = ids.find(|id| profile.members.get(id).is_none_or(|known| known == call))?;
    (profile.members.contains_key(&id) || profile.members.len() < room).then(|| {
        profile.members.insert(id, call.clone());
        id
    })
}
