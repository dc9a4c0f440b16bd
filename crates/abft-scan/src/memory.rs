//! Refusing a table that would get the process killed before it can write a report.

use anyhow::{Result, ensure};
use procfs_core::process::MountInfo;
use procfs_core::{FromRead, ProcessCGroups};
use std::fs::read_to_string;
use std::path::{Path, PathBuf};

/// Fails if a table of `table` bytes and `workers` workers do not fit. `proc` is normally `/proc`.
pub fn require(proc: &Path, table: u64, workers: usize) -> Result<()> {
    // Beside the table come its page tables, the program, and the operands of each worker.
    let needed = table + table / 256 + (16 << 20) + workers as u64 * (4 << 20);
    let meminfo = proc.join("meminfo");
    let machine = field(&meminfo, "MemAvailable:").map(|kib| (kib * 1024, "this machine".into()));
    let cgroups = cgroups(proc).into_iter().filter_map(|(version, folder)| {
        Some((version.room(&folder)?, format!("the cgroup {}", folder.display())))
    });
    if let Some((available, place)) = cgroups.chain(machine).min() {
        ensure!(
            needed <= available,
            "--memory is {table} bytes and the scan needs {needed} in all, but only {available} \
             are available in {place}"
        );
    }
    Ok(())
}

#[derive(Clone, Copy)]
enum Version {
    One,
    Two,
}

impl Version {
    /// The bytes that are left under the limit of the cgroup in `folder`, if it has a limit.
    fn room(self, folder: &Path) -> Option<u64> {
        // The word `max` stands for no limit, and does not parse.
        let number = |name| read_to_string(folder.join(name)).ok()?.trim().parse::<u64>().ok();
        let stat = |name| field(&folder.join("memory.stat"), name);
        let (limits, used, cache) = match self {
            // The second limit includes those of ancestors that a container cannot see.
            Self::One => (
                [number("memory.limit_in_bytes"), stat("hierarchical_memory_limit")],
                number("memory.usage_in_bytes"),
                [stat("total_active_file"), stat("total_inactive_file")],
            ),
            // Above `memory.high`, a process is not killed but slowed almost to a stop.
            Self::Two => (
                [number("memory.max"), number("memory.high")],
                number("memory.current"),
                [stat("active_file"), stat("inactive_file")],
            ),
        };
        // The kernel drops cached files to make room, so they do not count as used.
        let used = used.unwrap_or(0).saturating_sub(cache.into_iter().flatten().sum());
        Some(limits.into_iter().flatten().min()?.saturating_sub(used))
    }
}

/// The folders of this process's cgroup and of its ancestors, any of which may set the limit.
fn cgroups(proc: &Path) -> Vec<(Version, PathBuf)> {
    let Ok(ProcessCGroups(groups)) = ProcessCGroups::from_file(proc.join("self/cgroup")) else {
        return Vec::new();
    };
    let mounts = std::fs::read(proc.join("self/mountinfo")).unwrap_or_default();
    let mounts = String::from_utf8_lossy(&mounts);
    let mut folders = Vec::new();
    for mount in mounts.lines().filter_map(|line| MountInfo::from_line(line).ok()) {
        let (version, own) = match mount.fs_type.as_str() {
            "cgroup2" => (Version::Two, groups.iter().find(|group| group.hierarchy == 0)),
            "cgroup" if mount.super_options.contains_key("memory") => {
                let memory = "memory".to_owned();
                (Version::One, groups.iter().find(|group| group.controllers.contains(&memory)))
            }
            _ => continue,
        };
        // In a container, the mount may show only the part of the tree below `root`.
        let root = unescape(&mount.root);
        if let Some(own) = own.and_then(|own| Path::new(&own.pathname).strip_prefix(root).ok()) {
            let top = PathBuf::from(unescape(&mount.mount_point.to_string_lossy()));
            folders.extend(own.ancestors().map(|group| (version, top.join(group))));
        }
    }
    folders
}

/// `mountinfo` writes spaces and backslashes in octal. The names of systemd units have backslashes.
fn unescape(path: &str) -> String {
    path.replace("\\040", " ").replace("\\134", "\\")
}

/// The number after `name`, in a file that has a name and a number on each line.
fn field(file: &Path, name: &str) -> Option<u64> {
    read_to_string(file).ok()?.lines().find_map(|line| {
        let mut words = line.split_whitespace();
        words.next().filter(|&first| first == name).and(words.next())?.parse().ok()
    })
}

#[cfg(all(test, unix))]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    /// Checks that a machine with 1 GiB free and these files leaves `room` MiB, because of `place`.
    fn leaves(room: u64, place: &str, files: &[(&str, &str)]) {
        let proc = tempfile::tempdir().unwrap();
        for (name, text) in [("meminfo", "MemAvailable:  1048576 kB")].iter().chain(files) {
            let path = proc.path().join(name);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, text.replace('@', proc.path().to_str().unwrap())).unwrap();
        }
        require(proc.path(), (room - 32) * MIB, 2).unwrap();
        let error = require(proc.path(), (room - 1) * MIB, 2).unwrap_err().to_string();
        assert!(error.contains(&format!("only {} ", room * MIB)), "{error}");
        assert!(error.trim_end_matches('/').ends_with(place), "{error}");
    }

    #[test]
    fn without_cgroups_the_machine_is_the_limit() {
        leaves(1024, "this machine", &[]);
    }

    #[test]
    fn the_tightest_ancestor_is_the_limit_and_cached_files_are_free() {
        for limit in ["tree/job/memory.max", "tree/job/memory.high"] {
            let files = [
                ("self/cgroup", "0::/job/step/task"),
                ("self/mountinfo", "1 0 0:1 / @/tree rw - cgroup2 none rw"),
                ("tree/job/step/task/memory.max", "max\n"),
                ("tree/job/step/memory.max", "524288000\n"),
                (limit, "209715200\n"),
                ("tree/job/memory.current", "104857600\n"),
                ("tree/job/memory.stat", "active_file 10485760\ninactive_file 20971520\n"),
            ];
            leaves(130, "tree/job", &files);
        }
    }

    #[test]
    fn version_1_is_found_where_only_a_part_of_it_is_mounted() {
        for limit in [
            ("tree/job/memory.limit_in_bytes", "209715200\n"),
            ("tree/job/memory.stat", "hierarchical_memory_limit 209715200\n"),
        ] {
            let files = [
                ("self/cgroup", "5:cpu:/other\n4:memory:/a\\x2db/job\n0::/"),
                ("self/mountinfo", "1 0 0:1 /a\\134x2db @/tree rw - cgroup none rw,memory"),
                ("tree/memory.limit_in_bytes", "9223372036854771712\n"),
                ("tree/job/memory.usage_in_bytes", "104857600\n"),
                limit,
            ];
            leaves(100, "tree/job", &files);
        }
    }
}
