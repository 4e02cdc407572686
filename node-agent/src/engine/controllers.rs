//! What P4Runtime controllers have written, laid over the resources in every pass and kept across restarts.

use std::collections::BTreeMap;
use std::sync::Arc;

use p4k_artifact::state::PipelineState;
use p4k_crds::P4PipelineSpec;
use p4k_datapath::state::State;
use p4k_datapath::{Datapath, PacketInjector};
use p4k_p4runtime::{Pipeline, Saved, Status, Store};
use p4k_plan::PipelineName;
use sha2::{Digest, Sha256};
use tokio::sync::watch;

use super::Engine;

const NOTE_PREFIX: &str = "controller-";

/// Which pipelines are P4Runtime devices, and how they are numbered.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Devices {
    #[default]
    None,
    /// Those that opt in, each under a hash of its name, which is the same on every node.
    OptIn,
    /// All that do not opt out, from 1 up.
    Numbered,
    /// As `Numbered`, where nothing listens for controllers. Only `p4k table add` writes, so no id is shown.
    Unlisted,
}

#[derive(Debug, Default)]
pub(super) struct Controllers {
    devices: Devices,
    /// The ids that the user has chosen for numbered devices.
    assigned_ids: BTreeMap<PipelineName, u64>,
    /// By the pipeline's UID, so that one which is created again inherits nothing.
    by_uid: BTreeMap<String, DeviceState>,
}

#[derive(Debug)]
struct DeviceState {
    device_id: u64,
    /// What controllers have written, fitted to the program that runs.
    store: watch::Sender<Store>,
    is_saved: bool,
    /// Made for the first packet-out.
    injector: Option<Arc<PacketInjector>>,
}

/// A pipeline as a P4Runtime device.
#[derive(Clone, Debug)]
pub struct Device {
    pub id: u64,
    pub name: PipelineName,
    pub uid: String,
    /// The channel closes when the device is removed.
    pub store: watch::Receiver<Store>,
}

impl Controllers {
    /// Adds what controllers have written to the state that the resources ask for.
    pub fn overlay(&self, uid: &str, spec: &P4PipelineSpec, pipeline: &mut p4k_datapath::Pipeline) {
        if self.is_device(spec)
            && let Some(state) = self.by_uid.get(uid)
            && let Some(program) = &mut pipeline.program
        {
            let store = state.store.borrow().refit(&program.artifact.interface);
            store.overlay(&mut program.state);
        }
    }

    pub fn save(&mut self, datapath: &Datapath) {
        for (uid, state) in self.by_uid.iter_mut().filter(|(_, state)| !state.is_saved) {
            let saved = state.store.borrow().save();
            match datapath.write_note(&note_name(uid), Some(&saved)) {
                Ok(()) => state.is_saved = true,
                Err(error) => tracing::warn!(%error, "cannot note a controller's entries"),
            }
        }
    }

    fn is_device(&self, spec: &P4PipelineSpec) -> bool {
        let enabled = spec.p4runtime.as_ref().map(|p4runtime| p4runtime.enabled);

        match self.devices {
            Devices::None => false,
            Devices::OptIn => enabled.unwrap_or(false),
            Devices::Numbered | Devices::Unlisted => enabled.unwrap_or(true),
        }
    }

    fn new_device_id(&self, name: &PipelineName) -> u64 {
        if self.devices != Devices::OptIn {
            let taken = self.by_uid.values().map(|state| &state.device_id).chain(self.assigned_ids.values());
            let is_free = |id: &u64| taken.clone().all(|taken| taken != id);
            return self.assigned_ids.get(name).copied().or_else(|| (1..).find(is_free)).unwrap_or_default();
        }

        // The hash's first 63 bits, which also fit a signed integer.
        let hash = Sha256::digest(name.to_string());
        hash[..8].iter().fold(0, |id, byte| id << 8 | u64::from(*byte)) >> 1
    }
}

impl Engine {
    /// Call it before the first pass, which would otherwise remove what controllers wrote before a restart.
    pub fn serve_controllers(&mut self, devices: Devices) {
        self.controllers.devices = devices;
        self.sync_devices();
    }

    /// Gives these pipelines these device ids. Call it before [`serve_controllers`](Self::serve_controllers).
    pub fn assign_device_ids(&mut self, ids: impl IntoIterator<Item = (PipelineName, u64)>) {
        self.controllers.assigned_ids = ids.into_iter().collect();
    }

    /// The id under which a controller reaches the pipeline, if one can.
    pub(crate) fn listed_device_id(&self, name: &PipelineName) -> Option<u64> {
        let device = self.devices().find(|device| device.name == *name)?;
        Some(device.id).filter(|_| self.controllers.devices != Devices::Unlisted)
    }

    pub fn devices(&self) -> impl Iterator<Item = Device> {
        self.trackers.iter().filter_map(|(name, tracker)| {
            let state = self.controllers.by_uid.get(&tracker.uid)?;

            Some(Device {
                id: state.device_id,
                name: name.clone(),
                uid: tracker.uid.clone(),
                store: state.store.subscribe(),
            })
        })
    }

    /// Lets `work` read and write the device's pipeline. It does not run if the device has been removed.
    pub fn with_device(&mut self, device: &Device, work: impl FnOnce(&mut dyn Pipeline)) {
        let Some(state) = self.controllers.by_uid.get(&device.uid) else { return };
        let Some(running) = self.running(&device.name) else { return };

        let store = state.store.borrow().clone();
        let declared = running.declared.clone();
        work(&mut DevicePipeline { engine: self, device, store, declared });
    }

    /// Has a frame enter the device's pipeline from the CPU port.
    pub fn inject(&mut self, device: &Device, frame: &[u8]) -> Result<(), p4k_datapath::Error> {
        let not_running = || p4k_datapath::Error::NotRunning(device.name.clone());

        let state = self.controllers.by_uid.get_mut(&device.uid).ok_or_else(not_running)?;
        if state.injector.is_none() {
            state.injector = Some(self.datapath.injector(&device.name)?);
            // A new injector leads to the pipeline only after a pass.
            self.reconcile();
        }

        let injector = self.controllers.by_uid.get(&device.uid).and_then(|state| state.injector.as_ref());
        injector.ok_or_else(not_running)?.send(frame)
    }

    /// Adds and removes devices as pipelines come and go, and fits each store to the program that now runs.
    pub(super) fn sync_devices(&mut self) {
        let controllers = &mut self.controllers;
        let served: Vec<_> = self
            .trackers
            .iter()
            .filter_map(|(name, tracker)| Some((name, &tracker.uid, tracker.running.as_ref()?)))
            .filter(|(_, _, running)| controllers.is_device(&running.revision.spec))
            .collect();

        let is_served = |uid: &String| served.iter().any(|(_, other, _)| *other == uid);
        for (uid, _) in controllers.by_uid.extract_if(.., |uid, _| !is_served(uid)) {
            self.datapath.write_note(&note_name(&uid), None::<&Saved>).ok();
        }

        for (name, uid, running) in served {
            let interface = &running.artifact.interface;
            let device_id = controllers.new_device_id(name);

            let state = controllers.by_uid.entry(uid.clone()).or_insert_with(|| {
                let store = load_store(&self.datapath, uid).unwrap_or_else(|| Store::new(interface));
                if controllers.devices != Devices::Unlisted {
                    tracing::info!(pipeline = %name, device_id, "serving P4Runtime");
                }
                DeviceState { device_id, store: watch::Sender::new(store), is_saved: true, injector: None }
            });

            if state.store.borrow().interface() != interface {
                state.store.send_modify(|store| *store = store.refit(interface));
                state.is_saved = false;
            }
        }
    }
}

/// A device's pipeline, as the P4Runtime server sees it during one request.
struct DevicePipeline<'a> {
    engine: &'a mut Engine,
    device: &'a Device,
    /// The last store that the kernel accepted.
    store: Store,
    declared: PipelineState,
}

impl Pipeline for DevicePipeline<'_> {
    fn kernel(&self) -> Result<&State, Status> {
        let state = self.engine.datapath.state(&self.device.name);

        state
            .filter(|state| state.interface() == self.store.interface())
            .ok_or(Status::unavailable("the program is changing"))
    }

    fn declared(&self) -> &PipelineState {
        &self.declared
    }

    fn store(&self) -> &Store {
        &self.store
    }

    fn commit(&mut self, store: Store) -> Result<(), Status> {
        if !self.engine.world.is_complete {
            return Err(Status::unavailable("the agent is still reading the resources"));
        }

        self.apply(store.clone());
        if self.engine.trackers.get(&self.device.name).is_some_and(|tracker| tracker.is_state_applied) {
            self.store = store;
            return Ok(());
        }

        // The reason is read first, since restoring the last store replaces the report.
        let reports = self.engine.status().unwrap_or_default().pipelines;
        let report = reports.into_iter().find(|report| report.uid == self.device.uid).unwrap_or_default();
        self.apply(self.store.clone());

        Err(match report.failure {
            Some(failure) => Status::resource_exhausted(failure.message),
            None => Status::unavailable(report.waiting.unwrap_or_default()),
        })
    }
}

impl DevicePipeline<'_> {
    fn apply(&mut self, store: Store) {
        if let Some(state) = self.engine.controllers.by_uid.get_mut(&self.device.uid) {
            state.store.send_replace(store);
            state.is_saved = false;
        }

        self.engine.reconcile();
    }
}

fn load_store(datapath: &Datapath, uid: &str) -> Option<Store> {
    let saved =
        datapath.read_note(&note_name(uid)).inspect_err(|error| tracing::warn!(%error, "ignoring a note"));

    saved.ok().flatten().map(Store::restore)
}

fn note_name(uid: &str) -> String {
    format!("{NOTE_PREFIX}{}", hex::encode(Sha256::digest(uid)))
}
