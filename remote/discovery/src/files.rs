//! JSON files that carry a format version, and are replaced atomically.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::Error;

const VERSION: u64 = 1;

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u64,
    content: T,
}

/// Returns a function that turns an I/O error into one that names `path`.
pub(crate) fn failed(path: &Path) -> impl Fn(io::Error) -> Error {
    move |cause| Error::File { path: path.into(), cause }
}

pub(crate) fn damaged(path: &Path, fault: impl ToString) -> Error {
    Error::Damaged { path: path.into(), fault: fault.to_string() }
}

/// Reads a whole file. Returns `None` if it does not exist.
pub(crate) fn read(path: &Path) -> Result<Option<Vec<u8>>, Error> {
    match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        read => read.map(Some).map_err(failed(path)),
    }
}

/// Encodes the version and `content` as one line of JSON.
pub(crate) fn encode(content: &impl Serialize) -> io::Result<Vec<u8>> {
    let mut line = serde_json::to_vec(&Versioned { version: VERSION, content })?;
    line.push(b'\n');
    Ok(line)
}

/// Decodes what [`encode`] made. The version is checked first, so that a newer format is not
/// reported as damage. `path` is only for errors.
pub(crate) fn decode<T: DeserializeOwned>(path: &Path, bytes: &[u8]) -> Result<T, Error> {
    #[derive(Deserialize)]
    struct Version {
        version: u64,
    }
    let Version { version } =
        serde_json::from_slice(bytes).map_err(|error| damaged(path, error))?;
    if version > VERSION {
        return Err(Error::Newer { path: path.into(), version });
    }
    let whole = serde_json::from_slice::<Versioned<T>>(bytes);
    whole.map(|whole| whole.content).map_err(|error| damaged(path, error))
}

/// Reads and decodes a file. Returns `None` if it does not exist.
pub(crate) fn load<T: DeserializeOwned>(path: &Path) -> Result<Option<T>, Error> {
    read(path)?.map(|bytes| decode(path, &bytes)).transpose()
}

/// Durably replaces a file with `content`.
pub(crate) fn save(path: &Path, content: &impl Serialize) -> Result<(), Error> {
    replace(path, |file| file.write_all(&encode(content)?)).map(drop)
}

/// Atomically and durably replaces a file with what `write` writes. Returns the new file, open at
/// its end.
pub(crate) fn replace(
    path: &Path,
    write: impl FnOnce(&mut io::BufWriter<File>) -> io::Result<()>,
) -> Result<File, Error> {
    let draft = path.with_added_extension("new");
    let attempt = || {
        // The lock keeps two writers from using the same draft. Two daemons share a directory while
        // a guest migrates.
        let dir = File::open(parent(path))?;
        dir.lock()?;
        let mut writer = io::BufWriter::new(File::create(&draft)?);
        let written = write(&mut writer).and_then(|()| Ok(writer.into_inner()?));
        let placed = written.and_then(|file| file.sync_all().and(Ok(file))).and_then(|file| {
            fs::rename(&draft, path)?;
            dir.sync_all().and(Ok(file))
        });
        placed.inspect_err(|_| drop(fs::remove_file(&draft)))
    };
    attempt().map_err(failed(path))
}

fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
