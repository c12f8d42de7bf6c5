//! Runs outside tools on the repository's files, and reads what they print.

use std::fs;
use std::io::{Seek, Write};
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;

pub fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

#[track_caller]
pub fn read(path: &str) -> String {
    fs::read_to_string(in_repository(path)).expect(path)
}

/// Runs a command in the repository's root, expects it to succeed and returns its output.
#[track_caller]
pub fn expect_success(command: &[&str]) -> String {
    expect_success_on("", command)
}

/// The same, with this text as standard input.
#[track_caller]
pub fn expect_success_on(input: &str, command: &[&str]) -> String {
    let mut stdin = tempfile::tempfile().unwrap();
    stdin.write_all(input.as_bytes()).unwrap();
    stdin.rewind().unwrap();
    let output = Command::new(command[0])
        .args(&command[1..])
        .current_dir(in_repository(""))
        .stdin(stdin)
        .output()
        .unwrap_or_else(|error| panic!("{}: {error}; tests/run installs it", command[0]));
    let stdout = String::from_utf8(output.stdout).unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{command:?} failed:\n{stdout}{stderr}");
    stdout
}

#[track_caller]
pub fn yaml_documents(yaml: &str) -> Vec<Value> {
    let convert = "import json, sys, yaml; print(json.dumps([*yaml.safe_load_all(sys.stdin)]))";
    serde_json::from_str(&expect_success_on(yaml, &["python3", "-c", convert])).unwrap()
}

#[track_caller]
pub fn read_yaml(path: &str) -> Value {
    yaml_documents(&read(path)).remove(0)
}

/// The items of a list. An absent or empty one fails, since a loop over it would check nothing.
#[track_caller]
pub fn items(list: &Value) -> &[Value] {
    list.as_array().filter(|items| !items.is_empty()).expect("a list with items")
}

#[track_caller]
pub fn named<'a>(list: &'a Value, name: &Value) -> &'a Value {
    let item = items(list).iter().find(|item| item["name"] == *name);
    item.unwrap_or_else(|| panic!("no {name} in {list}"))
}

#[track_caller]
pub fn text(value: &Value) -> &str {
    value.as_str().expect("a string")
}
