//! The README's examples, run as they are written but on free ports, and the manual's links.

use std::path::{Path, PathBuf};
use std::{env, fs};

use tempfile::TempDir;

use crate::support::markdown::blocks;
use crate::support::{Broker, Launch, binary};

const README: &str = include_str!("../../README.md");
const EXAMPLE: &str = include_str!("../../examples/quintet.toml");
const PROTOCOLS: &str = include_str!("../../docs/protocols.md");

/// The examples use these default ports, which the developer's own broker may hold.
const PORTS: [(&str, &str); 7] = [
    ("tinymq", "12345"),
    ("queued", "9001"),
    ("lineup", "9876"),
    ("msglite", "9813"),
    ("minimonkey", "1773"),
    ("http", "7380"),
    ("ops", "9464"),
];

#[test]
#[ignore = "needs nc and curl"]
fn the_readme_shows_what_its_examples_print() {
    let commands: Vec<_> = blocks(README, "sh").flat_map(str::lines).collect();
    let [start, "tests/run"] = commands[..] else {
        panic!("the README has a command that this test does not know: {commands:?}");
    };
    let serve = start.strip_prefix("cargo install --locked --path . && ").unwrap();
    let checkout = TempDir::new().unwrap();
    let ports = PORTS.iter().map(|&(_, port)| port).chain(["4317", "5514"]);
    let config = ports.fold(EXAMPLE.to_owned(), |text, port| text.replace(port, "0"));
    fs::create_dir(checkout.path().join("examples")).unwrap();
    fs::write(checkout.path().join("examples/quintet.toml"), config).unwrap();
    let broker = shell(&format!("cd {} && exec {serve}", checkout.path().display())).start();
    assert!(!broker.process.log().contains("WARN"), "{}", broker.process.log());
    replay(README, &broker);
}

#[test]
#[ignore = "needs nc"]
fn the_protocols_page_shows_what_its_examples_print() {
    let serve = Launch::quintet("serve").env("god_token", "secret");
    replay(PROTOCOLS, &on_free_ports(serve).start());
}

#[test]
fn relative_links_and_anchors_resolve() {
    let mut broken = Vec::new();
    for page in pages() {
        for link in links(&fs::read_to_string(&page).unwrap()) {
            let (file, anchor) = link.split_once('#').unwrap_or((&link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let has_anchor =
                || anchors(&fs::read_to_string(&target).unwrap()).any(|found| found == anchor);
            if !(target.exists() && (anchor.is_empty() || has_anchor())) {
                broken.push(format!("{}: {link}", page.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn the_readme_lists_every_page() {
    let listed = links(README.split_once("\n## Documentation\n").unwrap().1);
    for page in pages().skip(1) {
        let link = format!("docs/{}", page.file_name().unwrap().display());
        assert!(listed.contains(&link), "the README's table lacks {link}");
    }
}

#[test]
fn the_manual_stays_short() {
    let mut total = 0;
    for page in pages() {
        let words = fs::read_to_string(&page).unwrap().split_whitespace().count();
        let guides = ["log-collection.md", "events.md", "workers.md", "operations.md"];
        let most = if guides.iter().any(|guide| page.ends_with(guide)) { 1500 } else { 3500 };
        assert!(words < most, "{} has {words} words", page.display());
        total += words;
    }
    assert!(total < 36_000, "the manual has {total} words");
}

/// Runs each `$` line of the page's `console` blocks, and expects the lines that follow it.
#[track_caller]
fn replay(page: &str, broker: &Broker) {
    let url = format!("http://{}", broker.address("http").tcp());
    let transcript = format!("\n{}", blocks(page, "console").collect::<String>());
    let examples: Vec<_> = transcript.split("\n$ ").skip(1).collect();
    assert!(!examples.is_empty(), "the page has no examples");
    for example in examples {
        let (command, shown) = example.split_once('\n').unwrap_or((example, ""));
        let exit = shell(&localize(command, broker)).env("QUINTET_URL", &url).run();
        let is_complaint = shown.starts_with("quintet: ");
        assert_eq!(exit.status.success(), !is_complaint, "{command}: {exit:?}");
        // A terminal shows both streams, and CRLF as it does LF.
        let printed = exit.stdout.lines().chain(exit.stderr.lines());
        assert!(printed.eq(shown.lines()), "{command}: {exit:?}, not {shown:?}");
    }
}

/// Swaps the port that follows a loopback host for the broker's. It must be a default port, so
/// that no example reaches somebody else's listener.
fn localize(command: &str, broker: &Broker) -> String {
    let command = command.replace("localhost", "127.0.0.1");
    let mut parts = command.split("127.0.0.1");
    let mut local = parts.next().unwrap().to_owned();
    for part in parts {
        let (separator, rest) = part.split_at(1);
        let tail = rest.trim_start_matches(|c: char| c.is_ascii_digit());
        let written = &rest[..rest.len() - tail.len()];
        let (kind, _) = PORTS.iter().find(|(_, port)| *port == written).expect("a default port");
        local += &format!("127.0.0.1{separator}{}{tail}", broker.address(kind).tcp().port());
    }
    local
}

fn on_free_ports(serve: Launch) -> Launch {
    serve.env("QUINTET_LISTEN", &PORTS.map(|(kind, _)| format!("{kind}=127.0.0.1:0")).join(","))
}

/// A script in an empty directory, with the binary under test as its `quintet`.
fn shell(script: &str) -> Launch {
    let path = format!("{}:{}", binary().parent().unwrap().display(), env::var("PATH").unwrap());
    let bash = Launch::tool("bash").args("-e -o pipefail -c").arg(script);
    bash.env("PATH", &path).env("no_proxy", "*")
}

/// The README, and then each page in docs/.
fn pages() -> impl Iterator<Item = PathBuf> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let docs = fs::read_dir(root.join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let docs = docs.filter(|path| path.extension().is_some_and(|extension| extension == "md"));
    [root.join("README.md")].into_iter().chain(docs)
}

/// What lies between the fenced blocks.
fn prose(page: &str) -> impl Iterator<Item = &str> {
    page.split("```").step_by(2)
}

/// The targets of the links and images that stay inside the repository.
fn links(page: &str) -> Vec<String> {
    let without_code: String = prose(page).flat_map(|text| text.split('`').step_by(2)).collect();
    let targets = without_code.split("](").skip(1).map(|rest| rest.split_once(')').unwrap().0);
    targets.filter(|target| !target.contains("://")).map(str::to_owned).collect()
}

/// The anchors that GitHub gives the headings.
fn anchors(page: &str) -> impl Iterator<Item = String> {
    prose(page).flat_map(str::lines).filter(|line| line.starts_with('#')).map(|heading| {
        let words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        words.replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), "")
    })
}
