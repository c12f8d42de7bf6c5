//! What the machine, or the container, allows.

use std::path::Path;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Assumed where the system does not tell.
const FALLBACK_MEMORY: u64 = 2 << 30;

/// Descriptors kept for listeners, files and probes.
const RESERVED_DESCRIPTORS: u64 = 256;

/// The tightest memory limit on this process's control group, or else the machine's memory.
pub fn memory() -> usize {
    let groups = std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let least = cgroup_limits(&groups, Path::new("/sys/fs/cgroup"))
        .into_iter()
        .chain(physical_memory())
        .min();
    usize::try_from(least.unwrap_or(FALLBACK_MEMORY)).unwrap_or(usize::MAX)
}

/// The limits of the groups in a `/proc/self/cgroup` listing, and of their ancestors.
fn cgroup_limits(listing: &str, root: &Path) -> Vec<u64> {
    let mut limits = Vec::new();
    for line in listing.lines() {
        let (mount, files, group) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            // Past `memory.high` the kernel all but stops the process.
            [_, "", group] => (root.to_owned(), &["memory.max", "memory.high"][..], group),
            [_, "memory", group] => (root.join("memory"), &["memory.limit_in_bytes"][..], group),
            _ => continue,
        };
        for group in Path::new(group.trim_start_matches('/')).ancestors() {
            limits.extend(files.iter().filter_map(|file| {
                let limit = std::fs::read_to_string(mount.join(group).join(file)).ok()?;
                limit.trim().parse::<u64>().ok()
            }));
        }
    }
    limits
}

fn physical_memory() -> Option<u64> {
    let info = std::fs::read_to_string("/proc/meminfo").ok()?;
    let total = info.lines().find_map(|line| line.strip_prefix("MemTotal:"))?;
    Some(total.split_whitespace().next()?.parse::<u64>().ok()? * 1024)
}

/// Raises the descriptor limit as far as allowed, and returns how many connections then fit.
pub fn claim_descriptors() -> usize {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    // If this fails the limit stays as it was, and is read back below.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    usize::try_from(limit - RESERVED_DESCRIPTORS.min(limit / 2)).unwrap_or(usize::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn limits_come_from_both_cgroup_versions_and_from_parents() {
        let root = tempfile::tempdir().unwrap();
        for (file, value) in [
            ("pod/memory.max", "700\n"),
            ("pod/memory.high", "max\n"),
            ("pod/app/memory.max", "max\n"),
            ("pod/app/memory.high", "500\n"),
            ("memory/memory.limit_in_bytes", "900\n"),
        ] {
            let path = root.path().join(file);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, value).unwrap();
        }
        assert_eq!(cgroup_limits("0::/pod/app\n", root.path()), [500, 700]);
        assert_eq!(cgroup_limits("4:memory:/hidden\n3:cpu:/x\n", root.path()), [900]);
    }
}
