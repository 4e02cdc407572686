//! Keeps a machine's datapath equal to the p4k resources.
//!
//! The [`engine`] turns a [`engine::World`] into kernel state and reports, on a thread of its own. In a cluster,
//! [`cluster`] feeds it from the API server and the CNI plugin; `p4k run` feeds it from files. People and
//! controllers reach it through the [`api`]. Where p4k is the only CNI, [`network`] sets the node up for it.
//!
//! This has an engine make one pass over a pipeline whose program has not been fetched yet. It needs root.
//!
//! ```no_run
//! use p4k_crds::release::Revision;
//! use p4k_datapath::Datapath;
//! use p4k_node_agent::engine::{DesiredPipeline, Engine};
//! use p4k_plan::PipelineName;
//!
//! # fn example(revision: Revision) -> Result<(), p4k_datapath::Error> {
//! let mut engine = Engine::new(Datapath::ephemeral()?)?;
//!
//! let pipeline = DesiredPipeline { uid: "1".into(), revision: Some(revision), declared: None };
//! engine.world.pipelines.insert(PipelineName::new("shop", "firewall"), pipeline);
//! engine.world.is_complete = true;
//! engine.reconcile();
//!
//! let reports = engine.status().unwrap().pipelines;
//! assert_eq!(reports[0].waiting.as_deref(), Some("fetching the compiled program"));
//! # Ok(())
//! # }
//! ```
//!
//! The world is plain data, which can be built and queried without a kernel:
//!
//! ```
//! use p4k_node_agent::engine::{DesiredPipeline, World};
//! use p4k_plan::PipelineName;
//!
//! let mut world = World::default();
//! world.pipelines.insert(PipelineName::new("shop", "firewall"), DesiredPipeline::default());
//!
//! assert!(world.has_pipeline_in("shop"));
//! assert!(!world.has_pipeline_in("kube-system"));
//! ```

pub mod api;
pub mod cluster;
pub mod doctor;
pub mod engine;
pub mod metrics;
pub mod network;
