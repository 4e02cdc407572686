//! Turns resources and pods into desired state, with no I/O. The operator, the agent, `p4k run` and `p4k check`
//! share it, so they agree on what is valid and on who wins a conflict.
//!
//! 1. [`check_pipeline`] validates a P4Pipeline.
//! 2. [`Ports::bind`] gives its ports their numbers and interfaces on one node.
//! 3. A [`Catalog`] files every other resource under its pipeline.
//! 4. A [`Planner`] resolves those against a program, into a [`Plan`].
//!
//! Here two objects ask for the same multicast group, and the older one gets it:
//!
//! ```
//! use p4k_artifact::{Interface, MulticastId, PortId};
//! use p4k_crds::{Kind, Object};
//! use p4k_plan::{Catalog, HostAccess, PipelineName, PlanContext, Planner, PortNumbers, Ports, Reason};
//! use serde_json::{Value, json};
//!
//! let object = |kind, name: &str, created, spec: Value| Object {
//!     kind,
//!     namespace: "team".into(),
//!     name: name.into(),
//!     uid: name.into(),
//!     generation: 1,
//!     created,
//!     spec: (&spec).into(),
//! };
//!
//! let name = PipelineName::new("team", "switch");
//! let spec = json!({"source": {"inline": ""}, "ports": [{"name": "up", "id": 7, "hostInterface": "eth0"}]});
//! let spec = p4k_plan::check_pipeline(&object(Kind::P4Pipeline, "switch", 0, spec), HostAccess::Granted)?;
//! let ports = Ports::bind(&name, &spec, [], &PortNumbers::default());
//!
//! let group = |port| json!({"pipeline": "switch", "id": 1, "replicas": [{"port": port}]});
//! let mut catalog = Catalog::default();
//! catalog.apply(object(Kind::MulticastGroup, "old", 1, group("$(port.up)")));
//! catalog.apply(object(Kind::MulticastGroup, "new", 2, group("9")));
//!
//! let context = PlanContext { node: None, ports: &ports, pods: &[] };
//! let plan = Planner::new(Interface::default()).plan(catalog.objects(&name), context);
//!
//! assert_eq!(plan.state.multicast_groups[&MulticastId(1)][0].port, PortId(7));
//! let (loser, problem) = &plan.problems[0];
//! assert_eq!(loser.name, "new");
//! assert_eq!(problem.reason, Reason::Conflict);
//! # Ok::<(), p4k_plan::Problem>(())
//! ```

mod catalog;
mod cluster;
mod context;
mod facts;
mod host_access;
mod merge;
mod namespaces;
mod pipeline;
mod plan;
mod planner;
mod pod_scope;
mod ports;
mod problem;
mod resolve;
mod service_answers;
mod sources;
mod spec;
mod subjects;
mod versions;

pub use catalog::{Catalog, Objects};
pub use cluster::{
    Cluster, Collection, EndpointSlice, HealthCheck, Host, NetworkPolicy, ObjectName, Route, Service,
    ServiceIds, Services,
};
pub use context::PlanContext;
pub use facts::{Attachment, ContainerPort, Identity, Node, Pod, Protocol};
pub use host_access::HostAccess;
pub use namespaces::{NamespaceSet, namespace_labels};
pub use p4k_artifact::PipelineName;
pub use pipeline::{check_pipeline, exported_counters, max_series, max_unavailable, priority};
pub use plan::{EntriesDoNotFit, Plan};
pub use planner::Planner;
pub use pod_scope::PodScope;
pub use ports::{Binding, Endpoint, PortNumbers, Ports, check_links, port_selects, selects};
pub use problem::{Problem, Reason};
pub use sources::{Files, Sources};

/// For the maps that a plan fills once for each entry, where the standard hasher would take most of the time.
type FastMap<K, V> = std::collections::HashMap<K, V, foldhash::fast::RandomState>;
type FastSet<T> = std::collections::HashSet<T, foldhash::fast::RandomState>;

#[deprecated(note = "renamed to `PlanContext`")]
pub type Site<'a> = PlanContext<'a>;
#[deprecated(note = "renamed to `EntriesDoNotFit`")]
pub type Misfit = EntriesDoNotFit;
#[deprecated(note = "renamed to `NamespaceSet`")]
pub type Reach = NamespaceSet;
