//! Joins the members of each action profile, and then the groups that point to them.

use std::collections::BTreeMap;

use p4k_artifact::state::{ActionCall, PipelineState, ProfileState, Target, WeightedMember};
use p4k_artifact::{Interface, MemberId, ProfileId};
use p4k_crds::Kind;

use super::capacity::Capacity;
use super::owners::{Omission, Owners};
use crate::resolve::{Content, MAX_GIVEN_ID, ProfileContent, WeightedTarget};
use crate::versions::ObjectVersions;
use crate::{Problem, Reason};

/// What one object gives to a profile.
struct Contribution<'a> {
    object: usize,
    content: &'a ProfileContent,
}

/// Without `check_targets`, a group may point to a member that is missing.
pub fn merge(
    interface: &Interface,
    objects: &[ObjectVersions],
    state: &mut PipelineState,
    check_targets: bool,
) -> Vec<Omission> {
    let mut by_profile: BTreeMap<ProfileId, Vec<Contribution>> = BTreeMap::new();
    for (object, versions) in objects.iter().enumerate() {
        if let Some(Content::Profile(content)) = versions.content() {
            by_profile.entry(content.profile).or_default().push(Contribution { object, content });
        }
    }

    let mut omissions = Vec::new();
    for (id, contributions) in by_profile {
        let mut merger = ProfileMerger {
            interface,
            id,
            state: state.profiles.entry(id).or_default(),
            spare_weight: Capacity::Weights(id).room(interface),
        };
        omissions.extend(merger.add_members(objects, &contributions));
        omissions.extend(merger.add_groups(objects, &contributions));
    }

    if !check_targets {
        omissions.retain(|omission| omission.problem.reason != Reason::MissingMember);
    }
    omissions
}

struct ProfileMerger<'a> {
    interface: &'a Interface,
    id: ProfileId,
    state: &'a mut ProfileState,
    spare_weight: usize,
}

impl ProfileMerger<'_> {
    fn add_members(&mut self, objects: &[ObjectVersions], contributions: &[Contribution]) -> Vec<Omission> {
        let mut owners = Owners::new(objects);
        for &Contribution { object, content } in contributions {
            for (id, call) in &content.members {
                if owners.claim(object, id, "spec.members", format_args!("member id {id}"))
                    && let Err(problem) = self.add_member(*id, call)
                {
                    owners.omit(object, problem);
                }
            }
        }
        owners.omissions
    }

    fn add_groups(&mut self, objects: &[ObjectVersions], contributions: &[Contribution]) -> Vec<Omission> {
        let mut owners = Owners::new(objects);
        for &Contribution { object, content } in contributions {
            for (id, given) in &content.groups {
                if !owners.claim(object, id, "spec.groups", format_args!("group id {id}")) {
                    continue;
                }

                let mut group = Vec::with_capacity(given.len());
                for member in given.iter() {
                    match self.group_member(member) {
                        Ok(member) => group.push(member),
                        Err(problem) => owners.omit(object, problem),
                    }
                }
                self.state.groups.insert(*id, group);
            }
        }
        owners.omissions
    }

    /// Finds or adds the member that a group points to, and takes its weight from what is spare.
    fn group_member(&mut self, given: &WeightedTarget) -> Result<WeightedMember, Problem> {
        let Some(spare_weight) = self.spare_weight.checked_sub(given.weight as usize) else {
            return Err(self.exceeded(Capacity::Weights(self.id)));
        };

        let member = match &given.target {
            Target::Action(call) => self.add_member(self.inline_member_id(call, given.action_hash), call)?,
            Target::Member(member) if self.state.members.contains_key(member) => *member,
            target => return Err(missing_target("spec.groups".into(), target)),
        };

        self.spare_weight = spare_weight;
        Ok(WeightedMember { member, weight: given.weight })
    }

    fn add_member(&mut self, id: MemberId, call: &ActionCall) -> Result<MemberId, Problem> {
        let capacity = Capacity::Members(self.id);
        if self.state.members.len() >= capacity.room(self.interface) && !self.state.members.contains_key(&id)
        {
            return Err(self.exceeded(capacity));
        }

        self.state.members.insert(id, call.clone());
        Ok(id)
    }

    /// The id is a hash of the action, so that it stays the same as other members come and go.
    fn inline_member_id(&self, call: &ActionCall, hash: u32) -> MemberId {
        // A hash of 30 bits leaves room above it to probe past collisions.
        let mut id = MemberId(MAX_GIVEN_ID + 1 + (hash >> 2));
        while self.state.members.get(&id).is_some_and(|known| known != call) {
            id.0 += 1;
        }
        id
    }

    fn exceeded(&self, capacity: Capacity) -> Problem {
        capacity.exceeded(self.interface, "some members are left out")
    }
}

/// Whether some node may have members or groups that a plan for no node in particular lacks.
pub fn depend_on_node(objects: &[ObjectVersions]) -> bool {
    let mut chosen = objects.iter().filter_map(ObjectVersions::chosen);
    chosen.any(|version| version.object.kind == Kind::ActionProfile && version.depends_on_context())
}

pub fn missing_target(field: String, target: &Target) -> Problem {
    let what = match target {
        Target::Member(id) => format!("member {id}"),
        Target::Group(id) => format!("group {id}"),
        Target::Action(_) | Target::Nothing => "it".into(),
    };
    Problem::new(Reason::MissingMember, field, format!("no ActionProfile defines {what}"))
}
