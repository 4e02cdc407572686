//! Where source text comes from.

use std::collections::BTreeMap;

/// A source file, in any encoding that [`decode`] reads.
#[derive(Clone, Debug)]
pub struct File {
    /// The file's name in messages. It is passed to [`Files::find`] as `from` for the files that it includes.
    pub name: String,
    pub bytes: Vec<u8>,
}

/// The only files that a program can see, besides the built-in headers.
pub trait Files: Sync {
    /// Finds the main file (`from` is `None`), or one that the file named `from` includes.
    fn find(&self, name: &str, from: Option<&str>) -> Option<File>;

    /// Finds a file in the folders that `-I` names. For `#include <name>`, it comes before a built-in header.
    fn find_on_include_path(&self, _name: &str) -> Option<File> {
        None
    }
}

/// Files in memory. An include is looked for beside its includer, then from the root, and then by its last
/// component, because a ConfigMap's keys cannot hold a slash.
impl<T: AsRef<[u8]> + Sync> Files for BTreeMap<String, T> {
    fn find(&self, name: &str, from: Option<&str>) -> Option<File> {
        let folder = from.and_then(|from| from.rsplit_once('/')).map_or("", |(folder, _)| folder);
        let last = name.rsplit('/').next().unwrap_or(name);
        let candidates =
            [normalise(&format!("{folder}/{name}")), name.to_owned(), normalise(name), last.to_owned()];

        candidates.into_iter().find_map(|name| Some(File { bytes: self.get(&name)?.as_ref().to_vec(), name }))
    }
}

fn normalise(path: &str) -> String {
    let mut parts = Vec::new();
    for part in path.split('/') {
        match part {
            "" | "." => {}
            ".." => drop(parts.pop()),
            _ => parts.push(part),
        }
    }
    parts.join("/")
}

/// Reads text as editors save it: UTF-8, UTF-16 or UTF-32, or else Latin-1.
/// Every kind of line end becomes `\n`.
pub fn decode(bytes: &[u8]) -> String {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16_lossy(&units)
    };
    let utf32 = |unit: fn([u8; 4]) -> u32| {
        let character = |&bytes| char::from_u32(unit(bytes)).unwrap_or(char::REPLACEMENT_CHARACTER);
        bytes.as_chunks().0.iter().map(character).collect()
    };
    // Latin-1 has control codes where Windows-1252 has quotes and dashes. They are replaced because the
    // text may end up in YAML, which forbids them.
    let latin1 = |&byte: &u8| if byte < 0xa0 { char::REPLACEMENT_CHARACTER } else { char::from(byte) };

    // Without a byte order mark, the zero bytes of the first ASCII character reveal the encoding.
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [1..=255, 0, 0, 0, ..] => utf32(u32::from_le_bytes),
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=255, ..] => utf32(u32::from_be_bytes),
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(bytes, u16::from_be_bytes),
        _ => {
            let bytes = bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes);
            let mut text = String::with_capacity(bytes.len());
            for chunk in bytes.utf8_chunks() {
                text.push_str(chunk.valid());
                text.extend(chunk.invalid().iter().map(latin1));
            }
            text
        }
    };

    let text = text.strip_prefix('\u{feff}').unwrap_or(&text);
    text.replace("\r\n", "\n").replace('\r', "\n")
}
