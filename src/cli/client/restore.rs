//! Opening the files that a sink has written, for `--restore`.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::path::Path;

use flate2::bufread::MultiGzDecoder;

use crate::protocol::batch::{Binary, binary_format};

/// The lines of a file, or of standard input for `-`. Its first bytes tell whether it is compressed.
pub fn open(path: &Path) -> io::Result<Box<dyn Read + Send>> {
    let mut file: Box<dyn Read + Send> = match path.to_str() {
        Some("-") => Box::new(io::stdin()),
        _ => Box::new(File::open(path)?),
    };
    let mut head = Vec::new();
    file.by_ref().take(4).read_to_end(&mut head)?;
    let format = binary_format(&head);
    let whole = BufReader::new(io::Cursor::new(head).chain(file));
    Ok(match format {
        Some(Binary::Compressed("gzip")) => Box::new(MultiGzDecoder::new(whole)),
        Some(Binary::Compressed("zstd")) => Box::new(zstd::Decoder::with_buffer(whole)?),
        _ => Box::new(whole),
    })
}
