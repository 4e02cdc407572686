//! Creates, shares and pins the maps of a layout.

use std::ops::Range;
use std::os::fd::AsFd;
use std::path::Path;

use libbpf_rs::{MapCore, MapHandle, MapType, OpenObject};
use p4k_artifact::layout::{COUNTER_WORDS, CellArray, Layout, MapId, MapKind};

use crate::error::{Doing, Error, Result};
use crate::kernel::memory::MappedWords;
use crate::kernel::{self, loader, sys};

pub struct Maps(Vec<Map>);

struct Map {
    handle: MapHandle,
    is_new: bool,
}

/// The parameters with which the kernel creates a map.
#[derive(PartialEq)]
struct MapAttributes {
    map_type: MapType,
    key_bytes: u32,
    value_bytes: u32,
    entries: u32,
}

impl MapAttributes {
    fn of_kind(kind: MapKind) -> Self {
        match kind {
            MapKind::Memory { bytes } => {
                Self { map_type: MapType::Array, key_bytes: 4, value_bytes: bytes, entries: 1 }
            }
            MapKind::Counters { cells } => Self {
                map_type: MapType::PercpuArray,
                key_bytes: 4,
                value_bytes: COUNTER_WORDS * 8,
                entries: cells,
            },
            MapKind::Learnt { key_bytes, value_bytes, entries } => {
                Self { map_type: MapType::Hash, key_bytes, value_bytes, entries }
            }
            MapKind::Ring { bytes } => {
                Self { map_type: MapType::RingBuf, key_bytes: 0, value_bytes: 0, entries: bytes }
            }
        }
    }

    fn of_map(map: &MapHandle) -> Self {
        Self {
            map_type: map.map_type(),
            key_bytes: map.key_size(),
            value_bytes: map.value_size(),
            entries: map.max_entries(),
        }
    }
}

fn create(id: MapId, kind: MapKind) -> Result<MapHandle> {
    if let MapKind::Memory { bytes } = kind {
        return kernel::maps::memory(&id.name(), bytes);
    }

    let MapAttributes { map_type, key_bytes, value_bytes, entries } = MapAttributes::of_kind(kind);
    MapHandle::create(map_type, Some(id.name()), key_bytes, value_bytes, entries, &kernel::maps::options())
        .doing(format_args!("create a map for tables and externs ({kind:?})"))
}

impl Maps {
    /// A map with the same identity and kind as one of `previous` is shared, not created.
    pub fn create(layout: &Layout, previous: Option<(&Layout, &Maps)>) -> Result<Self> {
        let mut reusable: Vec<_> =
            previous.iter().flat_map(|(layout, maps)| layout.maps.iter().zip(&maps.0)).collect();

        let mut maps = Vec::new();
        for (id, wanted) in layout.maps.iter().enumerate() {
            let same = reusable.iter().position(|(old, _)| {
                wanted.identity.is_some() && old.identity == wanted.identity && old.kind == wanted.kind
            });
            let handle = match same {
                Some(at) => MapHandle::try_from(&reusable.remove(at).1.handle).doing("share a map")?,
                None => create(MapId(id), wanted.kind)?,
            };
            maps.push(Map { handle, is_new: same.is_none() });
        }
        Ok(Self(maps))
    }

    pub fn open(layout: &Layout, folder: &Path) -> Result<Self> {
        let mut maps = Vec::new();
        for (id, wanted) in layout.maps.iter().enumerate() {
            let path = folder.join(MapId(id).name());
            let handle = kernel::maps::open(&path)?;
            if MapAttributes::of_map(&handle) != MapAttributes::of_kind(wanted.kind) {
                return Err(Error::Unsupported(format!("{} belongs to another program", path.display())));
            }
            maps.push(Map { handle, is_new: false });
        }
        Ok(Self(maps))
    }

    pub fn bind(&self, layout: &Layout, object: &mut OpenObject) -> Result<()> {
        for (id, (map, wanted)) in (0..).map(MapId).zip(self.0.iter().zip(&layout.maps)) {
            let name = if matches!(wanted.kind, MapKind::Memory { .. }) { id.section() } else { id.name() };
            loader::share(object, &name, &map.handle)?;
        }
        Ok(())
    }

    pub fn pin(&self, folder: &Path) -> Result<()> {
        for (id, map) in (0..).map(MapId).zip(&self.0) {
            let path = folder.join(id.name());
            sys::pin(map.handle.as_fd(), &path).doing(format_args!("pin {}", path.display()))?;
        }
        Ok(())
    }

    pub fn handle(&self, id: MapId) -> &MapHandle {
        &self.0[id.0].handle
    }

    /// Whether this version created it.
    pub fn is_new(&self, id: MapId) -> bool {
        self.0[id.0].is_new
    }

    pub fn window(&self, id: MapId, offset: u32, bytes: u32) -> Result<MappedWords> {
        MappedWords::map(self.handle(id).as_fd(), offset as usize, bytes as usize)
            .doing("map a table or an extern")
    }

    pub fn cells(&self, cells: &CellArray) -> Result<MappedWords> {
        self.some_cells(cells, &(0..cells.count))
    }

    /// Mapping takes time in proportion to the size, so a few cells of a large array are mapped alone.
    pub fn some_cells(&self, cells: &CellArray, range: &Range<u32>) -> Result<MappedWords> {
        self.window(cells.map, cells.offset_of(range.start), range.len() as u32 * cells.stride)
    }
}
