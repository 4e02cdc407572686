//! Creates, shares and pins the maps of a layout.

use std::ops::Range;
use std::os::fd::AsFd;
use std::path::Path;

use libbpf_rs::{MapCore, MapHandle, MapType, OpenObject};
use p4k_artifact::layout::{COUNTER_WORDS, CellArray, Layout, MapId, MapKind};

use super::memory::Window;
use crate::error::{Doing, Error, Result};
use crate::kernel::{self, loader, sys};

pub struct Maps(Vec<Map>);

struct Map {
    handle: MapHandle,
    is_new: bool,
}

/// Type, key size, value size and entries.
fn shape(kind: MapKind) -> (MapType, u32, u32, u32) {
    match kind {
        MapKind::Memory { bytes } => (MapType::Array, 4, bytes, 1),
        MapKind::Counters { cells } => (MapType::PercpuArray, 4, COUNTER_WORDS * 8, cells),
        MapKind::Learnt { key_bytes, value_bytes, entries } => {
            (MapType::Hash, key_bytes, value_bytes, entries)
        }
        MapKind::Ring { bytes } => (MapType::RingBuf, 0, 0, bytes),
    }
}

fn create(id: MapId, kind: MapKind) -> Result<MapHandle> {
    if let MapKind::Memory { bytes } = kind {
        return kernel::maps::memory(&id.name(), bytes);
    }
    let (map_type, key_bytes, value_bytes, entries) = shape(kind);
    MapHandle::create(map_type, Some(id.name()), key_bytes, value_bytes, entries, &kernel::maps::options())
        .doing(format_args!("create a map for tables and externs ({kind:?})"))
}

impl Maps {
    pub fn create(layout: &Layout, previous: Option<(&Layout, &Maps)>) -> Result<Self> {
        let mut inheritance: Vec<_> =
            previous.iter().flat_map(|(layout, maps)| layout.maps.iter().zip(&maps.0)).collect();
        let mut maps = Vec::new();
        for (id, wanted) in layout.maps.iter().enumerate() {
            let same = inheritance.iter().position(|(old, _)| {
                wanted.identity.is_some() && old.identity == wanted.identity && old.kind == wanted.kind
            });
            let handle = match same {
                Some(at) => MapHandle::try_from(&inheritance.remove(at).1.handle).doing("share a map")?,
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
            if (handle.map_type(), handle.key_size(), handle.value_size(), handle.max_entries())
                != shape(wanted.kind)
            {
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

    pub fn window(&self, id: MapId, offset: u32, bytes: u32) -> Result<Window> {
        Window::map(self.handle(id).as_fd(), offset as usize, bytes as usize)
            .doing("map a table or an extern")
    }

    pub fn cells(&self, cells: &CellArray) -> Result<Window> {
        self.some_cells(cells, &(0..cells.count))
    }

    /// Mapping takes time in proportion to the size, so a few cells of a large array are mapped alone.
    pub fn some_cells(&self, cells: &CellArray, range: &Range<u32>) -> Result<Window> {
        self.window(cells.map, cells.offset_of(range.start), range.len() as u32 * cells.stride)
    }
}
