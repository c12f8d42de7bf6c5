//! Rotating a file, so that it stays as its owner set it up.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};

use rustix::fs::{XattrFlags, fgetxattr, fsetxattr};

/// The extended attribute with a file's access control list.
const ACCESS_LIST: &str = "system.posix_acl_access";
const LARGEST_ATTRIBUTE: usize = 64 * 1024;

/// The content of `file`, which is at `path`, becomes `FILE.1`, that becomes `FILE.2`, and so on.
pub fn rotate(path: &Path, file: &File, keep: Option<usize>) -> io::Result<()> {
    // A symbolic link stays, and leads to the new file.
    let path = &fs::canonicalize(path)?;
    if keep == Some(0) {
        shift_older(path, keep)?;
        return file.set_len(0);
    }
    let found = file.metadata()?;
    let spare_path = path.with_added_extension("rotating");
    let (mut spare, has_same_owner) = create_like(&spare_path, file)?;
    shift_older(path, keep)?;
    let newest = numbered(path, 1);
    // A new file would lack the other names, or the owner. A file that is mounted by itself cannot
    // be renamed.
    let is_renamed = found.nlink() == 1 && has_same_owner && fs::rename(path, &newest).is_ok();
    if is_renamed {
        fs::rename(&spare_path, path)?;
    } else {
        io::copy(&mut File::open(path)?, &mut spare)?;
        spare.sync_all()?;
        fs::rename(&spare_path, newest)?;
    }
    File::open(path.parent().unwrap_or(path))?.sync_all()?;
    if is_renamed { Ok(()) } else { file.set_len(0) }
}

/// An empty file with the permissions of `model`, and whether it could be given that one's owner too.
fn create_like(path: &Path, model: &File) -> io::Result<(File, bool)> {
    // A rotation that was cut short may have left it.
    let _ = fs::remove_file(path);
    let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)?;
    let found = model.metadata()?;
    let has_same_owner = fchown(&file, Some(found.uid()), Some(found.gid())).is_ok();
    file.set_permissions(found.permissions())?;
    let mut list = vec![0; LARGEST_ATTRIBUTE];
    if let Ok(length) = fgetxattr(model, ACCESS_LIST, &mut list[..]) {
        fsetxattr(&file, ACCESS_LIST, &list[..length], XattrFlags::empty())?;
    }
    Ok((file, has_same_owner))
}

/// Frees the name `FILE.1`.
fn shift_older(path: &Path, keep: Option<usize>) -> io::Result<()> {
    let count = (1..).take_while(|&number| numbered(path, number).exists()).count();
    (1..=count).rev().try_for_each(|number| match keep {
        Some(keep) if number >= keep => fs::remove_file(numbered(path, number)),
        _ => fs::rename(numbered(path, number), numbered(path, number + 1)),
    })
}

fn numbered(path: &Path, number: usize) -> PathBuf {
    path.with_added_extension(number.to_string())
}
