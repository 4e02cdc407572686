//! Joins members, and then the groups that point to them.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use p4k_artifact::state::{ActionCall, PipelineState, ProfileState, Target, WeightedMember};
use p4k_artifact::{Interface, MemberId, ProfileId};

use super::capacity::Store;
use super::{Claims, Cuts};
use crate::choice::Choice;
use crate::resolve::{Content, MAX_GIVEN_ID, ProfileContent};
use crate::{Problem, Reason};

/// What one choice, at this position, gives to a profile.
type Part<'a> = (usize, &'a ProfileContent);

pub fn merge(
    interface: &Interface,
    choices: &[Choice],
    state: &mut PipelineState,
    check_targets: bool,
) -> Cuts {
    let mut by_profile: BTreeMap<ProfileId, Vec<Part>> = BTreeMap::new();
    for (position, choice) in choices.iter().enumerate() {
        if let Some(Content::Profile(content)) = choice.content() {
            by_profile.entry(content.profile).or_default().push((position, content));
        }
    }
    let mut cuts = Cuts::new();
    for (id, parts) in by_profile {
        let spare_weight = Store::Weights(id).room(interface);
        let mut merger = Merger { interface, id, state: state.profiles.entry(id).or_default(), spare_weight };
        cuts.extend(merger.members(choices, &parts));
        cuts.extend(
            merger
                .groups(choices, &parts)
                .into_iter()
                .filter(|(_, problem)| check_targets || problem.reason != Reason::MissingMember),
        );
    }
    cuts
}

struct Merger<'a> {
    interface: &'a Interface,
    id: ProfileId,
    state: &'a mut ProfileState,
    spare_weight: usize,
}

impl Merger<'_> {
    fn members(&mut self, choices: &[Choice], parts: &[Part]) -> Cuts {
        let mut claims = Claims::new(choices);
        for &(position, content) in parts {
            for (id, call) in &content.members {
                if claims.grant(position, id, "spec.members", format_args!("member id {id}"))
                    && let Err(problem) = self.add(*id, call)
                {
                    claims.cut(position, problem);
                }
            }
        }
        claims.cuts
    }

    fn groups(&mut self, choices: &[Choice], parts: &[Part]) -> Cuts {
        let mut claims = Claims::new(choices);
        for &(position, content) in parts {
            for (id, given) in &content.groups {
                if claims.grant(position, id, "spec.groups", format_args!("group id {id}")) {
                    let join = |(target, weight): &(Target, u32)| {
                        self.join(target, *weight).map_err(|problem| claims.cut(position, problem)).ok()
                    };
                    let group = given.iter().filter_map(join).collect();
                    self.state.groups.insert(*id, group);
                }
            }
        }
        claims.cuts
    }

    fn join(&mut self, target: &Target, weight: u32) -> Result<WeightedMember, Problem> {
        let spare = self
            .spare_weight
            .checked_sub(weight as usize)
            .ok_or_else(|| self.full(Store::Weights(self.id)))?;
        let member = match target {
            Target::Action(call) => self.add(self.id_for(call), call)?,
            Target::Member(member) if self.state.members.contains_key(member) => *member,
            _ => return Err(missing("spec.groups".into(), target)),
        };
        self.spare_weight = spare;
        Ok(WeightedMember { member, weight })
    }

    fn add(&mut self, id: MemberId, call: &ActionCall) -> Result<MemberId, Problem> {
        let store = Store::Profile(self.id);
        if !self.state.members.contains_key(&id) && self.state.members.len() >= store.room(self.interface) {
            return Err(self.full(store));
        }
        self.state.members.insert(id, call.clone());
        Ok(id)
    }

    /// The id of a member that is written in place follows from its action, so it stays as others come and go.
    fn id_for(&self, call: &ActionCall) -> MemberId {
        let mut hasher = DefaultHasher::new();
        call.hash(&mut hasher);
        let mut id = MemberId(MAX_GIVEN_ID + 1 + (hasher.finish() as u32 >> 2));
        while self.state.members.get(&id).is_some_and(|known| known != call) {
            id.0 += 1;
        }
        id
    }

    fn full(&self, store: Store) -> Problem {
        store.full(self.interface, "some members are left out")
    }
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
