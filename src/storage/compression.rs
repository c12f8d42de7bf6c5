//! The compression of cold runs and of blocks.

use std::cell::RefCell;

use zstd::bulk::{Compressor, Decompressor};

/// Anything larger is stored as it is, so nothing that is stored can expand to more than this.
const MOST_EXPANDED: usize = 8 << 20;

/// The fastest of the ordinary levels. It does about as well as gzip on log lines.
const LEVEL: i32 = 1;

thread_local! {
    static COMPRESSOR: RefCell<Option<Compressor<'static>>> = const { RefCell::new(None) };
}

/// `None` unless that saves a tenth.
pub fn compress(plain: &[u8]) -> Option<Vec<u8>> {
    COMPRESSOR.with_borrow_mut(|compressor| {
        if compressor.is_none() {
            *compressor = Compressor::new(LEVEL).ok();
        }
        let compressor = compressor.as_mut().filter(|_| plain.len() <= MOST_EXPANDED)?;
        compressor.compress(plain).ok().filter(|shrunk| shrunk.len() < plain.len() / 10 * 9)
    })
}

/// `None` if the bytes are damaged, or come to more than `size`.
pub fn expand(compressed: &[u8], size: usize) -> Option<Vec<u8>> {
    (size <= MOST_EXPANDED).then(|| Decompressor::new().ok()?.decompress(compressed, size).ok())?
}
