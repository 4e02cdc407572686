//! What P4Runtime controllers have written, laid over the resources in every pass and kept across restarts.

use std::collections::BTreeMap;
use std::sync::Arc;

use p4k_artifact::state::PipelineState;
use p4k_artifact::{PortId, TableId, ports};
use p4k_crds::P4PipelineSpec;
use p4k_datapath::net::Interfaces;
use p4k_datapath::state::{EntryChange, State};
use p4k_datapath::{Datapath, PacketInjector, Port};
use p4k_p4runtime::{Pipeline, Status, Store};
use p4k_plan::PipelineName;
use sha2::{Digest, Sha256};
use tokio::sync::watch;

use super::Engine;
use super::journal::Journal;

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
    /// As of this pass, if any group watches a port.
    interfaces: Option<Arc<Interfaces>>,
}

#[derive(Debug)]
struct DeviceState {
    device_id: u64,
    /// What controllers have written, fitted to the program that runs.
    store: watch::Sender<Store>,
    journal: Journal,
    /// Whether the program in the kernel is the one that the store is fitted to.
    is_loaded: bool,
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
            let is_up = |id| match pipeline.ports.get(&id) {
                Some(Port::Interface { name, .. }) => {
                    self.interfaces.as_ref().and_then(|all| all.named(name)).is_some_and(|it| it.is_up)
                }
                Some(port) => *port != Port::Down,
                None => id == ports::CPU,
            };
            store.overlay_watching(&mut program.state, is_up);
        }
    }

    pub fn survey_ports(&mut self, datapath: &mut Datapath) -> Result<(), p4k_datapath::Error> {
        let is_needed = self.by_uid.values().any(|state| state.store.borrow().watches_ports());
        self.interfaces = is_needed.then(|| datapath.survey().interfaces()).transpose()?;
        Ok(())
    }

    pub fn save(&mut self, datapath: &Datapath) {
        for state in self.by_uid.values_mut() {
            if let Err(error) = state.journal.save(datapath, &state.store.borrow()) {
                tracing::warn!(%error, "cannot note a controller's entries");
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
        if self.running(&device.name).is_none() {
            return;
        }

        let store = state.store.borrow().clone();
        work(&mut DevicePipeline { engine: self, device, store, nothing: PipelineState::default() });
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
        for (_, state) in controllers.by_uid.extract_if(.., |uid, _| !is_served(uid)) {
            state.journal.remove(&self.datapath).ok();
        }

        for (name, uid, running) in served {
            let interface = &running.artifact.interface;
            let device_id = controllers.new_device_id(name);

            let state = controllers.by_uid.entry(uid.clone()).or_insert_with(|| {
                let (journal, store) = Journal::open(&self.datapath, uid);
                let store = watch::Sender::new(store.unwrap_or_else(|| Store::new(interface)));
                if controllers.devices != Devices::Unlisted {
                    tracing::info!(pipeline = %name, device_id, "serving P4Runtime");
                }
                DeviceState { device_id, store, journal, is_loaded: false, injector: None }
            });

            if state.store.borrow().interface() != interface {
                state.store.send_modify(|store| *store = store.refit(interface));
                state.journal.record_store();
            }
            state.is_loaded = self.datapath.state(name).is_some_and(|kernel| kernel.interface() == interface);
        }
    }
}

/// A device's pipeline, as the P4Runtime server sees it during one request.
struct DevicePipeline<'a> {
    engine: &'a mut Engine,
    device: &'a Device,
    /// The last store that the kernel accepted.
    store: Store,
    /// What is declared if the pipeline stops running during the request.
    nothing: PipelineState,
}

impl Pipeline for DevicePipeline<'_> {
    fn kernel(&self) -> Result<&State, Status> {
        let state = self.engine.datapath.state(&self.device.name);
        state.filter(|_| self.is_loaded()).ok_or_else(|| Status::unavailable("the program is changing"))
    }

    fn declared(&self) -> &PipelineState {
        self.engine.running(&self.device.name).map_or(&self.nothing, |running| running.declared)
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

    fn commit_entries(&mut self, store: Store, changes: &[(TableId, EntryChange)]) -> Result<(), Status> {
        // A pass undoes the edits that were made, and finds room for the rest or says why there is none.
        if !self.edit_kernel(changes) {
            return self.commit(store);
        }

        if let Some(state) = self.engine.controllers.by_uid.get_mut(&self.device.uid) {
            state.store.send_replace(store.clone());
            state.journal.record_entries(changes);
        }
        self.store = store;
        Ok(())
    }

    fn has_port(&self, id: PortId) -> bool {
        let running = self.engine.running(&self.device.name);
        id == ports::CPU || running.is_some_and(|it| it.ports.bindings.contains_key(&id))
    }
}

impl DevicePipeline<'_> {
    fn is_loaded(&self) -> bool {
        let state = self.engine.controllers.by_uid.get(&self.device.uid);
        state.is_some_and(|state| state.is_loaded && state.store.borrow().has_program_of(&self.store))
    }

    /// Returns whether the kernel took every change.
    fn edit_kernel(&mut self, changes: &[(TableId, EntryChange)]) -> bool {
        let is_applied = self.engine.trackers.get(&self.device.name).is_some_and(|it| it.is_state_applied);
        let is_settled = is_applied && self.engine.world.is_complete && self.is_loaded();
        let Some(kernel) = self.engine.datapath.state_mut(&self.device.name).filter(|_| is_settled) else {
            return false;
        };

        changes.iter().all(|(table, change)| kernel.edit(*table, std::slice::from_ref(change)).is_ok())
    }

    fn apply(&mut self, store: Store) {
        if let Some(state) = self.engine.controllers.by_uid.get_mut(&self.device.uid) {
            state.store.send_replace(store);
            state.journal.record_store();
        }

        self.engine.reconcile();
    }
}
