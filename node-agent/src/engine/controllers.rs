//! What P4Runtime controllers have written, laid over the resources in every pass and kept across restarts.

use std::collections::BTreeMap;
use std::sync::Arc;

use p4k_artifact::state::PipelineState;
use p4k_crds::P4PipelineSpec;
use p4k_datapath::state::State;
use p4k_datapath::{Datapath, Inlet};
use p4k_p4runtime::{Pipeline, Saved, Status, Store};
use p4k_plan::PipelineName;
use sha2::{Digest, Sha256};
use tokio::sync::watch;

use super::Engine;

const NOTE: &str = "controller-";

/// Which pipelines are P4Runtime devices, and how they are numbered.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Devices {
    #[default]
    None,
    /// Those that opt in, each under a hash of its name, which is the same on every node.
    OptIn,
    /// All that do not opt out, from 1 up.
    Numbered,
}

#[derive(Debug, Default)]
pub(super) struct Controllers {
    devices: Devices,
    /// By the pipeline's UID, so that one which is created again inherits nothing.
    by_uid: BTreeMap<String, Controlled>,
}

#[derive(Debug)]
struct Controlled {
    device_id: u64,
    /// For the program that runs.
    store: watch::Sender<Store>,
    is_saved: bool,
    /// Made for the first packet-out.
    inlet: Option<Arc<Inlet>>,
}

/// A pipeline as a P4Runtime device.
#[derive(Clone, Debug)]
pub struct Device {
    pub id: u64,
    pub name: PipelineName,
    pub uid: String,
    /// It closes when the device goes.
    pub store: watch::Receiver<Store>,
}

impl Controllers {
    pub fn overlay(&self, uid: &str, spec: &P4PipelineSpec, pipeline: &mut p4k_datapath::Pipeline) {
        let Some(controlled) = self.by_uid.get(uid).filter(|_| self.admits(spec)) else { return };
        if let Some(program) = &mut pipeline.program {
            controlled.store.borrow().refit(&program.artifact.interface).overlay(&mut program.state);
        }
    }

    pub fn save(&mut self, datapath: &Datapath) {
        for (uid, controlled) in self.by_uid.iter_mut().filter(|(_, it)| !it.is_saved) {
            let outcome = datapath.write_note(&note(uid), Some(&controlled.store.borrow().save()));
            controlled.is_saved = outcome
                .inspect_err(|error| tracing::warn!(%error, "cannot note a controller's entries"))
                .is_ok();
        }
    }

    fn admits(&self, spec: &P4PipelineSpec) -> bool {
        let wish = spec.p4runtime.as_ref().map(|it| it.enabled);
        self.devices != Devices::None && wish.unwrap_or(self.devices == Devices::Numbered)
    }

    fn device_id(&self, name: &PipelineName) -> u64 {
        match self.devices {
            Devices::Numbered => {
                (1..).find(|id| self.by_uid.values().all(|it| it.device_id != *id)).unwrap_or_default()
            }
            _ => {
                Sha256::digest(name.to_string())[..8].iter().fold(0, |id, byte| id << 8 | u64::from(*byte))
                    >> 1
            }
        }
    }
}

impl Engine {
    /// Call it before the first pass, which would otherwise remove what controllers wrote before a restart.
    pub fn serve_controllers(&mut self, devices: Devices) {
        self.controllers.devices = devices;
        self.follow_programs();
    }

    pub fn devices(&self) -> impl Iterator<Item = Device> {
        self.trackers.iter().filter_map(|(name, tracker)| {
            let Controlled { device_id, store, .. } = self.controllers.by_uid.get(&tracker.uid)?;
            Some(Device {
                id: *device_id,
                name: name.clone(),
                uid: tracker.uid.clone(),
                store: store.subscribe(),
            })
        })
    }

    /// Runs `work` unless the device has gone.
    pub fn drive(&mut self, device: &Device, work: impl FnOnce(&mut dyn Pipeline)) {
        let Some(controlled) = self.controllers.by_uid.get(&device.uid) else { return };
        let store = controlled.store.borrow().clone();
        let Some(declared) = self.running(&device.name).map(|running| running.declared.clone()) else {
            return;
        };
        work(&mut Driven { engine: self, device, store, declared });
    }

    /// Has a frame enter the device's pipeline from the CPU port.
    pub fn inject(&mut self, device: &Device, frame: &[u8]) -> Result<(), p4k_datapath::Error> {
        let gone = || p4k_datapath::Error::NotRunning(device.name.clone());
        let controlled = self.controllers.by_uid.get_mut(&device.uid).ok_or_else(gone)?;
        if controlled.inlet.is_none() {
            controlled.inlet = Some(self.datapath.inlet(&device.name)?);
            self.reconcile();
        }
        self.controllers
            .by_uid
            .get(&device.uid)
            .and_then(|it| it.inlet.as_ref())
            .ok_or_else(gone)?
            .send(frame)
    }

    /// Gives each device a store that fits the program which now runs, and drops those of devices that have gone.
    pub(super) fn follow_programs(&mut self) {
        let controllers = &mut self.controllers;
        let running =
            self.trackers.iter().filter_map(|(name, it)| Some((name, &it.uid, it.running.as_ref()?)));
        let running: Vec<_> =
            running.filter(|(.., stage)| controllers.admits(&stage.revision.spec)).collect();
        for (uid, _) in
            controllers.by_uid.extract_if(.., |uid, _| running.iter().all(|(_, other, _)| *other != uid))
        {
            self.datapath.write_note(&note(&uid), None::<&Saved>).ok();
        }
        for (name, uid, stage) in running {
            let (interface, device_id) = (&stage.artifact.interface, controllers.device_id(name));
            let controlled = controllers.by_uid.entry(uid.clone()).or_insert_with(|| {
                let saved = self
                    .datapath
                    .read_note(&note(uid))
                    .inspect_err(|error| tracing::warn!(%error, "ignoring a note"));
                let store = saved.ok().flatten().map_or_else(|| Store::new(interface), Store::restore);
                tracing::info!(pipeline = %name, device_id, "serving P4Runtime");
                Controlled { device_id, store: watch::Sender::new(store), is_saved: true, inlet: None }
            });
            if controlled.store.borrow().interface() != interface {
                controlled.store.send_modify(|store| *store = store.refit(interface));
                controlled.is_saved = false;
            }
        }
    }
}

struct Driven<'a> {
    engine: &'a mut Engine,
    device: &'a Device,
    store: Store,
    declared: PipelineState,
}

impl Pipeline for Driven<'_> {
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
        self.put(store.clone());
        if self.engine.trackers.get(&self.device.name).is_some_and(|tracker| tracker.holds_its_state) {
            self.store = store;
            return Ok(());
        }
        let mut reports = self.engine.status().unwrap_or_default().pipelines.into_iter();
        let report = reports.find(|report| report.uid == self.device.uid).unwrap_or_default();
        self.put(self.store.clone());
        Err(match report.failure {
            Some(failure) => Status::resource_exhausted(failure.message),
            None => Status::unavailable(report.waiting.unwrap_or_default()),
        })
    }
}

impl Driven<'_> {
    fn put(&mut self, store: Store) {
        if let Some(controlled) = self.engine.controllers.by_uid.get_mut(&self.device.uid) {
            controlled.store.send_replace(store);
            controlled.is_saved = false;
        }
        self.engine.reconcile();
    }
}

fn note(uid: &str) -> String {
    format!("{NOTE}{}", hex::encode(Sha256::digest(uid)))
}
