//! The directory's version, lock and modes.

use std::fs;
use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use super::{DATABASE, Data, LOG, contents, expect_all, send};

fn mode(path: &Path) -> u32 {
    fs::metadata(path).unwrap().permissions().mode() & 0o777
}

#[test]
fn a_newer_or_unreadable_format_is_refused_and_left_untouched() {
    let data = Data::new();
    let broker = data.start("");
    send(&broker, "q", 0..3);
    broker.kill();
    fs::set_permissions(data.path(), Permissions::from_mode(0o750)).unwrap();
    for (version, cause) in [("4\n", "format version 4"), ("", "FORMAT"), ("one", "FORMAT")] {
        fs::write(data.file("FORMAT"), version).unwrap();
        let before = contents(&data.path());
        data.serve("").run().expect_complaint(cause);
        data.salvage().run().expect_complaint(cause);
        assert!(contents(&data.path()) == before);
        assert_eq!(mode(&data.path()), 0o750);
    }
    fs::write(data.file("FORMAT"), "3\n").unwrap();
    expect_all(&data.start(""), "q", 0..3);
}

#[test]
fn a_directory_in_use_is_refused() {
    let data = Data::new();
    let broker = data.start("");
    send(&broker, "q", 0..3);
    data.serve("").run().expect_complaint("in use");
    data.salvage().run().expect_complaint("in use");
    send(&broker, "q", 3..6);
    broker.kill();
    expect_all(&data.start(""), "q", 0..6);
}

#[test]
fn the_directory_and_its_files_are_private() {
    for exists in [false, true] {
        let data = Data::new();
        if exists {
            fs::create_dir(data.path()).unwrap();
            fs::set_permissions(data.path(), Permissions::from_mode(0o777)).unwrap();
        }
        let broker = data.start("");
        send(&broker, "q", 0..1);
        broker.kill();
        assert_eq!(
            Vec::from_iter(contents(&data.path()).keys()),
            ["FORMAT", "progress", DATABASE, LOG]
        );
        assert!(data.salvage().run().status.success());
        assert_eq!(mode(&data.path()), 0o700);
        for name in contents(&data.path()).keys() {
            assert_eq!(mode(&data.file(name)), 0o600, "{name}");
        }
    }
}

#[test]
fn a_salvage_leaves_other_directories_alone() {
    let data = Data::new();
    data.salvage().run().expect_complaint("FORMAT");
    fs::create_dir(data.path()).unwrap();
    data.salvage().run().expect_complaint("FORMAT");
    assert!(contents(&data.path()).is_empty());
}
