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
        let read = |path: PathBuf| {
            let mut bytes = Vec::new();
            fs::File::open(&path).ok()?.take(MAX_READ_BYTES).read_to_end(&mut bytes).ok()?;
            Some(File { bytes, name: path.to_string_lossy().into() })
        };

        let Some(from) = from else {
            return read(name.into());
        };

        let folders = Path::new(from).parent().into_iter().chain(self.0.iter().map(PathBuf::as_path));
        // A device or a pipe might never end.
        folders.map(|folder| folder.join(name)).filter(|path| path.is_file()).find_map(read)
    }
}
