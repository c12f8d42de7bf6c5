//! Runs Luau's own linter and strict type checker on the repository's scripts.

use std::fs;
use std::path::Path;

use luau_analyze::Checker;
use walkdir::WalkDir;

const DEFINITIONS: &str = include_str!("../../src/hooks/quintet.d.luau");

const HOOKS: [&str; 9] = [
    "on_start",
    "on_stop",
    "on_connect",
    "on_disconnect",
    "on_auth",
    "on_send",
    "on_deliver",
    "on_drop",
    "on_command",
];

/// Errors and warnings alike, each with its line.
fn findings(script: &str) -> Vec<String> {
    // The broker calls the hooks, so they are not unused. A misspelt one still is.
    let defined = HOOKS.iter().filter(|hook| script.contains(&format!("\nfunction {hook}(")));
    let uses = defined.map(|hook| format!("\nlocal _ = {hook}"));
    let source: String = std::iter::once(script.to_owned()).chain(uses).collect();

    let mut checker = Checker::new().unwrap();
    checker.add_definitions(DEFINITIONS).unwrap();
    let diagnostics = checker.check(&source).unwrap().diagnostics;
    diagnostics.iter().map(|found| format!("{}: {}", found.line + 1, found.message)).collect()
}

#[test]
fn every_script_is_clean() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    for directory in ["src", "examples", "deploy", "benches"] {
        let scripts: Vec<_> = WalkDir::new(root.join(directory))
            .into_iter()
            .map(|entry| entry.unwrap().into_path())
            .filter(|path| path.extension().is_some_and(|extension| extension == "luau"))
            .filter(|path| !path.to_string_lossy().ends_with(".d.luau"))
            .collect();
        assert!(!scripts.is_empty(), "no script in {directory}");
        for path in scripts {
            let found = findings(&fs::read_to_string(&path).unwrap());
            assert!(found.is_empty(), "{}:\n{}", path.display(), found.join("\n"));
        }
    }
}

#[test]
fn mistakes_are_found() {
    for (mistake, cause) in [
        ("function on_send(msg: Message) msg.body = 1 end", "'number'"),
        ("function on_send(msg: Message) print(msg.bdy) end", "'bdy'"),
        ("function on_start() quintet.publish('room') end", "Argument count mismatch"),
        ("function on_sned() end", "'on_sned' is never used"),
        ("local spare = 1", "'spare' is never used"),
    ] {
        let found = findings(&format!("--!strict\n{mistake}\n"));
        let is_named = |finding: &String| finding.starts_with("2: ") && finding.contains(cause);
        assert!(found.iter().any(is_named), "{mistake}: {found:?}");
    }
}
