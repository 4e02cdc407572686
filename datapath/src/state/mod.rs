//! A program's tables and externs. So far only programs that have none can be loaded.

use std::path::Path;

use libbpf_rs::OpenObject;
use p4k_artifact::Interface;
use p4k_artifact::state::PipelineState;

#[derive(Debug)]
pub struct State;

#[derive(Debug, thiserror::Error)]
#[error("tables and externs are not supported yet")]
pub struct StateError;

impl State {
    pub fn create(interface: &Interface, _previous: Option<&Self>) -> Result<Self, StateError> {
        let empty = Interface { architecture: interface.architecture, ..Interface::default() };
        (*interface == empty).then_some(Self).ok_or(StateError)
    }

    pub fn resume(interface: &Interface, _folder: &Path) -> Result<Self, StateError> {
        Self::create(interface, None)
    }

    pub fn bind(&self, _object: &mut OpenObject) -> Result<(), StateError> {
        Ok(())
    }

    pub fn pin(&mut self, _folder: &Path) -> Result<(), StateError> {
        Ok(())
    }

    pub fn sync(&mut self, _state: &PipelineState) -> Result<(), StateError> {
        Ok(())
    }

    pub fn expire(&self) -> Result<(), StateError> {
        Ok(())
    }
}
