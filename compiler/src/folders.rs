//! Source files on disk.

use std::fs;
use std::io::Read;
use std::path::{Path, PathBuf};

use p4k_frontend::{File, Files};

/// Above the front end's limit on a file's size, so a file that is cut here is refused there.
const MAX_READ_BYTES: u64 = 64 << 20;

/// Finds an include beside the file that includes it, and then in each of these folders, as `-I` does.
#[derive(Clone, Debug, Default)]
pub struct Folders(pub Vec<PathBuf>);

impl Files for Folders {
    fn find(&self, name: &str, from: Option<&str>) -> Option<File> {
        let Some(from) = from else {
            return read(name.into());
        };

        let beside = Path::new(from).parent().and_then(|folder| read_include(folder, name));
        beside.or_else(|| self.find_on_include_path(name))
    }

    fn find_on_include_path(&self, name: &str) -> Option<File> {
        self.0.iter().find_map(|folder| read_include(folder, name))
    }
}

fn read_include(folder: &Path, name: &str) -> Option<File> {
    // A device or a pipe might never end.
    Some(folder.join(name)).filter(|path| path.is_file()).and_then(read)
}

fn read(path: PathBuf) -> Option<File> {
    let mut bytes = Vec::new();
    fs::File::open(&path).ok()?.take(MAX_READ_BYTES).read_to_end(&mut bytes).ok()?;
    Some(File { bytes, name: path.to_string_lossy().into() })
}
