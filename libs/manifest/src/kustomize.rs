//! The part of kustomize that says which objects there are: `resources`, `namespace` and `configMapGenerator`.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use p4k_artifact::names::{self, NameError};

use crate::document::{ConfigMap, ConfigMapValue, NamespacedName};
use crate::node::{MapEntry, Node, Value};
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
/// The fields that p4k reads. They decide which objects exist, so a misspelling of one is an error.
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

        let folder = path.parent().unwrap_or(Path::new(""));
        let namespace = outer.or(root.text_of("namespace"));
        if !self.mark_visited(&path, namespace) {
            return Ok(());
        }
        self.check_kustomization_fields(&path, root)?;

        for resource in root.items_of("resources").iter().chain(root.items_of("bases")) {
            let name = resource.text().unwrap_or_default();
            let target = folder.join(name);
            self.claim(&target);
            match find(&target) {
                Some(inner) => self.recording_error(|reader| reader.kustomization(&inner, namespace)),
                None if name.contains("://") || name.contains("?ref=") => {
                    let warning = resource.place(&path).says(format_args!("a remote resource: {ADVICE}"));
                    self.found.warnings.push(warning);
                }
                None => self.recording_error(|reader| reader.file(&target, namespace, true)),
            }
        }

        self.has_configurations |= root.get("configurations").is_some();
        for generator in root.items_of("configMapGenerator") {
            let is_hashed =
                !keeps_name(root.get("generatorOptions")) && !keeps_name(generator.get("options"));
            self.recording_error(|reader| reader.generate(&path, folder, generator, namespace, is_hashed));
        }
        Ok(())
    }

    fn check_kustomization_fields(&mut self, path: &Arc<Path>, root: &Node) -> Result<(), Finding> {
        for MapEntry { name, key, .. } in root.entries().filter(|entry| NOT_APPLIED.contains(&entry.name)) {
            self.found.warnings.push(key.place(path).says(format_args!("`{name}`: {ADVICE}")));
        }

        for MapEntry { name, key, value } in root.entries() {
            let is_known = READ.contains(&name) || NOT_APPLIED.contains(&name);
            if !is_known && let Some(meant) = names::closest(name, READ) {
                return Err(key.place(path).says(NameError::unknown("field", name, [meant])));
            }

            let must_be_list = READ.contains(&name) && name != "namespace";
            if must_be_list && !matches!(value.value, Value::List(_) | Value::Null) {
                return Err(key.place(path).says(format_args!("`{name}` must be a list")));
            }
        }
        Ok(())
    }

    /// Builds the ConfigMap of one item of `configMapGenerator`.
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
        let namespace = namespace.or(generator.text_of("namespace")).unwrap_or("default");
        let id = NamespacedName { namespace: namespace.into(), name: name.into() };

        let base = match generator.text_of("behavior") {
            Some("merge") => self.found.config_maps.remove(&id),
            Some("replace") => self.found.config_maps.remove(&id).map(|_| ConfigMap::new()),
            _ => None,
        };
        if is_hashed && base.is_none() {
            self.hashed.push((id.clone(), generator.place(path)));
        }

        let mut map = base.unwrap_or_default();
        for source in generator.items_of("files").iter().filter_map(Node::text) {
            // Either `KEY=FILE`, or a file whose name is the key.
            let file_name = source.rsplit('/').next().unwrap_or(source);
            let (key, file) = source.split_once('=').unwrap_or((file_name, source));
            let file = folder.join(file);
            self.claim(&file);
            let start = TextStart(Place { path: file.as_path().into(), position: Some((1, 1)) });
            map.insert(key.into(), ConfigMapValue { bytes: self.bytes(&file)?, start });
        }
        let literals = generator.items_of("literals").iter().filter_map(Node::text);
        for (key, text) in literals.filter_map(|literal| literal.split_once('=')) {
            map.insert(
                key.into(),
                ConfigMapValue { bytes: text.into(), start: TextStart(Place::file(path)) },
            );
        }

        self.add_config_map(id, map, generator.place(path));
        Ok(())
    }

    /// Warns of a pipeline whose ConfigMap kustomize will rename. kustomize appends a hash to a generated name, and
    /// updates a pipeline's reference only if `configurations` tells it of that field.
    pub fn check_generated_names(&mut self) {
        if self.has_configurations {
            return;
        }

        for (NamespacedName { namespace, name }, place) in &self.hashed {
            let uses = |pipeline: &Document| {
                pipeline.object.namespace == *namespace && pipeline.config_map_name() == Some(name)
            };
            if self.found.pipelines().any(uses) {
                self.found.warnings.push(place.clone().says(format_args!(
                    "kustomize will rename ConfigMap {name}, but not the pipeline's reference to it; \
                     set `disableNameSuffixHash`, or add `configurations` as docs/guides/gitops.md shows"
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
