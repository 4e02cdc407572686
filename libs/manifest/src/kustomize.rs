//! The part of kustomize that says which objects there are: `resources`, `namespace` and `configMapGenerator`.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use p4k_artifact::names::{self, NameError};

use crate::document::{ConfigMap, Embedded};
use crate::node::{Node, Value};
use crate::place::TextStart;
use crate::reader::Reader;
use crate::{Document, Finding, Place, yaml};

const FILE_NAMES: [&str; 3] = ["kustomization.yaml", "kustomization.yml", "Kustomization"];
/// The fields that can change a spec in ways that only kustomize knows.
const NOT_APPLIED: [&str; 10] = [
    "namePrefix",
    "nameSuffix",
    "patches",
    "patchesStrategicMerge",
    "patchesJson6902",
    "replacements",
    "transformers",
    "generators",
    "components",
    "helmCharts",
];
/// Those that say which objects there are, and so must not be misspelt unnoticed.
const READ: [&str; 4] = ["resources", "bases", "namespace", "configMapGenerator"];
const ADVICE: &str = "p4k does not apply it; give p4k the output of `kubectl kustomize` instead";

/// The kustomization that `path` is, or that the folder at `path` has.
pub fn find(path: &Path) -> Option<PathBuf> {
    if path.is_dir() {
        return FILE_NAMES.iter().map(|name| path.join(name)).find(|file| file.is_file());
    }
    FILE_NAMES.iter().any(|name| path.ends_with(name)).then(|| path.into())
}

impl Reader {
    /// `outer` is the namespace that an including kustomization sets.
    pub fn kustomization(&mut self, path: &Path, outer: Option<&str>) -> Result<(), Finding> {
        let path: Arc<Path> = path.into();
        let documents = yaml::parse(&path, &p4k_frontend::decode(&self.bytes(&path)?))?;
        let Some(root) = documents.first() else { return Ok(()) };
        let (folder, namespace) =
            (path.parent().unwrap_or(Path::new("")), outer.or(root.text_of("namespace")));
        if !self.take(&path, namespace) {
            return Ok(());
        }
        for (name, key, _) in root.members().filter(|(name, ..)| NOT_APPLIED.contains(name)) {
            self.found.warnings.push(key.place(&path).says(format_args!("`{name}`: {ADVICE}")));
        }
        for (name, key, value) in root.members() {
            if let Some(meant) =
                names::closest(name, READ).filter(|_| !READ.contains(&name) && !NOT_APPLIED.contains(&name))
            {
                return Err(key.place(&path).says(NameError::unknown("field", name, [meant])));
            }
            if READ.contains(&name)
                && name != "namespace"
                && !matches!(value.value, Value::List(_) | Value::Null)
            {
                return Err(key.place(&path).says(format_args!("`{name}` must be a list")));
            }
        }
        for resource in root.items_of("resources").iter().chain(root.items_of("bases")) {
            let name = resource.text().unwrap_or_default();
            let target = folder.join(name);
            self.claim(&target);
            match find(&target) {
                Some(inner) => self.attempt(|reader| reader.kustomization(&inner, namespace)),
                None if name.contains("://") || name.contains("?ref=") => {
                    self.found
                        .warnings
                        .push(resource.place(&path).says(format_args!("a remote resource: {ADVICE}")));
                }
                None => self.attempt(|reader| reader.file(&target, namespace, true)),
            }
        }
        self.knows_references |= root.get("configurations").is_some();
        for generator in root.items_of("configMapGenerator") {
            let is_hashed =
                !keeps_name(root.get("generatorOptions")) && !keeps_name(generator.get("options"));
            self.attempt(|reader| reader.generate(&path, folder, generator, namespace, is_hashed));
        }
        Ok(())
    }

    fn generate(
        &mut self,
        path: &Arc<Path>,
        folder: &Path,
        generator: &Node,
        namespace: Option<&str>,
        is_hashed: bool,
    ) -> Result<(), Finding> {
        let name =
            generator.text_of("name").ok_or_else(|| generator.place(path).says("`name` is missing"))?;
        let identity =
            (namespace.or(generator.text_of("namespace")).unwrap_or("default").into(), name.into());
        let base = match generator.text_of("behavior") {
            Some("merge") => self.found.config_maps.remove(&identity),
            Some("replace") => self.found.config_maps.remove(&identity).map(|_| ConfigMap::new()),
            _ => None,
        };
        if is_hashed && base.is_none() {
            self.hashed.push((identity.clone(), generator.place(path)));
        }
        let mut map = base.unwrap_or_default();
        for source in generator.items_of("files").iter().filter_map(Node::text) {
            let (key, file) =
                source.split_once('=').unwrap_or((source.rsplit('/').next().unwrap_or(source), source));
            let file = folder.join(file);
            self.claim(&file);
            let start = TextStart(Place { path: file.as_path().into(), position: Some((1, 1)) });
            map.insert(key.into(), Embedded { bytes: self.bytes(&file)?, start });
        }
        for (key, text) in
            generator.items_of("literals").iter().filter_map(|literal| literal.text()?.split_once('='))
        {
            map.insert(key.into(), Embedded { bytes: text.into(), start: TextStart(Place::file(path)) });
        }
        self.add_config_map(identity, map, generator.place(path));
        Ok(())
    }

    /// kustomize adds a hash to a generated name, and changes a pipeline's reference to it only if told of it.
    pub fn check_generated_names(&mut self) {
        for ((namespace, name), place) in self.hashed.iter().filter(|_| !self.knows_references) {
            let uses = |pipeline: &Document| {
                pipeline.object.namespace == *namespace && pipeline.config_map_name() == Some(name)
            };
            if self.found.pipelines().any(uses) {
                self.found.warnings.push(place.clone().says(format_args!(
                    "kustomize will rename ConfigMap {name}, but not the pipeline's reference to it; \
                     set `disableNameSuffixHash`, or add `configurations` as docs/gitops.md shows"
                )));
            }
        }
    }
}

fn keeps_name(options: Option<&Node>) -> bool {
    options
        .and_then(|options| options.get("disableNameSuffixHash"))
        .is_some_and(|it| matches!(it.value, Value::Bool(true)))
}
