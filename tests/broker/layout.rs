//! Imports point down the layers, and never go in a circle.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

/// From the top. A directory may use only those after it.
const LAYERS: [&str; 18] = [
    "fuzz",
    "cli",
    "server",
    "ops",
    "frontend",
    "sink",
    "session",
    "broker",
    "cluster",
    "actors",
    "runtime",
    "protocol",
    "storage",
    "hooks",
    "telemetry",
    "config",
    "model",
    "allocator",
];

type Module = Vec<String>;

/// Every module under `src/`, with the paths within the crate that its code names.
fn modules() -> BTreeMap<Module, BTreeSet<Module>> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let (mut unread, mut modules) = (vec![root.clone()], BTreeMap::new());
    while let Some(path) = unread.pop() {
        if path.is_dir() {
            unread.extend(fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let stem = path.strip_prefix(&root).unwrap().with_extension("");
            let parts = stem.iter().map(|part| part.to_str().unwrap().to_owned());
            let module = Vec::from_iter(parts.filter(|part| part != "mod"));
            if path.parent() != Some(&root) && !path.ends_with("tests.rs") {
                modules
                    .insert(module.clone(), paths_in(&fs::read_to_string(path).unwrap(), &module));
            }
        }
    }
    assert!(modules.len() > 100);
    modules
}

fn paths_in(source: &str, module: &Module) -> BTreeSet<Module> {
    let code = source.split("#[cfg(test)]\nmod tests {").next().unwrap();
    let lines = code.lines().filter(|line| !line.trim_start().starts_with("//"));
    // `use crate::{a, b};` names two directories.
    let lines =
        Vec::from_iter(lines.map(|line| match line.trim_start().strip_prefix("use crate::{") {
            Some(list) => format!("crate::{}", list.replace(", ", " crate::")),
            None => line.to_owned(),
        }));
    let words = lines
        .iter()
        .flat_map(|line| line.split(|c: char| !(c.is_alphanumeric() || "_:{".contains(c))));
    let paths = words.filter(|word| word.starts_with("crate::") || word.starts_with("super::"));
    let resolve = |path: &str| {
        let mut resolved = module.clone();
        for part in path.split("::") {
            match part {
                "crate" => resolved.clear(),
                "super" => _ = resolved.pop(),
                name => resolved.push(name.trim_start_matches('{').to_owned()),
            }
        }
        resolved
    };
    paths.map(resolve).collect()
}

#[test]
fn no_directory_imports_from_one_above_it() {
    let layer = |module: &Module| {
        LAYERS
            .iter()
            .position(|layer| *layer == module[0])
            .unwrap_or_else(|| panic!("{module:?} is in no layer"))
    };
    for (module, paths) in modules() {
        for path in paths {
            assert!(layer(&path) >= layer(&module), "{module:?} uses {path:?}");
        }
    }
}

#[test]
fn no_neighbours_import_each_other_in_a_circle() {
    let modules = modules();
    // From a file or directory to those beside it.
    let mut uses: BTreeMap<&[String], BTreeSet<&[String]>> = BTreeMap::new();
    for (module, paths) in &modules {
        for path in paths {
            let depth = 1 + module.iter().zip(path).take_while(|(a, b)| a == b).count();
            if let (Some(from), Some(to)) = (module.get(..depth), path.get(..depth)) {
                uses.entry(from).or_default().insert(to);
            }
        }
    }
    while let Some(leaf) =
        uses.keys().copied().find(|from| uses[from].iter().all(|to| !uses.contains_key(to)))
    {
        uses.remove(leaf);
    }
    assert!(uses.is_empty(), "a circle among {:?}", uses.keys());
}

#[test]
fn actors_know_no_client_socket_or_replica() {
    let actors = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    for module in modules().into_keys().filter(|module| module[0] == "actors") {
        let path = actors.join(module.join("/"));
        let source = fs::read_to_string(if path.is_dir() {
            path.join("mod.rs")
        } else {
            path.with_extension("rs")
        });
        let source = source.unwrap().to_lowercase();
        for word in
            ["client", "socket", "cluster", "replica", "principal", "frontend", "connection"]
        {
            assert!(!source.contains(word), "{module:?} speaks of a {word}");
        }
    }
}
