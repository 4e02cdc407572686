//! Everything that a pipeline's program is compiled from.

use std::collections::BTreeMap;

use p4k_artifact::names::NameError;
use p4k_crds::{ConfigMapSource, Mode, P4PipelineSpec};
use serde::{Deserialize, Serialize};

use crate::{Problem, Reason};

/// The contents of files, by name.
pub type Files = BTreeMap<String, Vec<u8>>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sources {
    pub files: Files,
    /// The name in `files` of the file to compile.
    pub main: String,
    pub defines: Vec<(String, String)>,
    /// Whether to build the XDP programs too. Only `mode` decides this, so that changing ports never recompiles.
    pub xdp: bool,
}

impl Sources {
    /// What messages call an inline program.
    pub const INLINE: &str = "spec.source.inline";

    /// `config_map` holds the keys of the ConfigMap that `spec` names, if it names one that exists.
    pub fn of(spec: &P4PipelineSpec, config_map: Option<Files>) -> Result<Self, Problem> {
        let source = &spec.source;
        if source.file.is_some() {
            let message = "a cluster cannot read files; put the program in `inline` or in a `configMap`";
            return Err(Problem::invalid("spec.source.file", message));
        }

        let (main, files) = match (&source.config_map, config_map) {
            (None, _) => {
                let text = source.inline.clone().unwrap_or_default();
                (Self::INLINE.into(), Files::from([(Self::INLINE.into(), text.into())]))
            }
            (Some(named), Some(files)) => (main_file(named, &files)?, files),
            (Some(named), None) => {
                let message = format!("there is no ConfigMap {} in this namespace", named.name);
                return Err(Problem::new(Reason::SourceNotFound, "spec.source.configMap.name", message));
            }
        };

        Ok(Self::new(spec, main, files))
    }

    /// For files that the caller has found, with the macros and the mode of `spec`.
    pub fn new(spec: &P4PipelineSpec, main: String, files: Files) -> Self {
        Self { files, main, defines: Self::defines(spec), xdp: spec.mode != Mode::Tc }
    }

    pub fn defines(spec: &P4PipelineSpec) -> Vec<(String, String)> {
        spec.source.defines.0.iter().map(|(name, value)| (name.clone(), value.0.trim_end().into())).collect()
    }
}

/// The key that the spec names, else the only one that ends in `.p4`, else `main.p4`.
fn main_file(source: &ConfigMapSource, files: &Files) -> Result<String, Problem> {
    let programs: Vec<&String> = files.keys().filter(|key| key.ends_with(".p4")).collect();
    let main = match (&source.main, programs.as_slice()) {
        (Some(main), _) | (None, &[main]) => main,
        (None, _) => "main.p4",
    };
    if files.contains_key(main) {
        return Ok(main.into());
    }

    let unknown = NameError::unknown("key", main, files.keys().map(String::as_str));
    let message = format!("in ConfigMap {}, {unknown}", source.name);
    Err(Problem::new(Reason::SourceNotFound, "spec.source.configMap.main", message))
}
