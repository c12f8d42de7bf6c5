//! The commands for policies and chosen messages, and what becomes of a worker's commands.

use std::fs;

use rustix::process::Signal;

use crate::client::{fails, output, shell};
use crate::support::files::start;
use crate::support::{Broker, eventually, wait_for};

const DYING: &str = "queue = [{ match = 'q', max_attempts = 2, dead_letter = 'dead' }]";

#[test]
fn a_policy_is_shown_and_changed() {
    let broker = start("queue = [{ match = 'q', paused = true }]");
    let shown = output(&broker, "quintet policy q max_attempts=5 dead_letter=7 lease=90");
    for row in ["stored  dead_letter = \"7\"", "stored  lease = \"1m 30s\"", "file  paused = true"]
    {
        assert!(shown.contains(row), "{shown}");
    }
    fails(shell(&broker, "quintet policy q attempts=5"), 1, "no such key");
    let script = "quintet send q a; quintet send q b; quintet resume q; quintet take q";
    assert_eq!(output(&broker, script), "a\n");
    fails(shell(&broker, "quintet pause q; quintet take q"), 3, "");
    assert!(output(&broker, "quintet policy q --reset --json").contains(r#""stored":{}"#));
}

#[test]
fn messages_are_chosen_by_a_filter_or_an_id() {
    let broker = Broker::start("");
    output(&broker, "seq -f n=%g 2500 | quintet send q --group g");
    assert_eq!(
        output(&broker, "quintet peek q -n 9999 --where quintet.group=g").lines().count(),
        2500
    );
    let ids = Vec::from_iter(broker.http().peek("q").into_iter().map(|it| it.message_id));
    let script = format!(
        "quintet peek q --id {0}; quintet purge q --id {0}; quintet move q other --id {1}
         quintet move q other --where n=2500; quintet purge q --where 'n>3'; quintet take q -n 9",
        ids[0], ids[1]
    );
    assert_eq!(output(&broker, &script), "n=1\npurged 1\nmoved 1\nmoved 1\npurged 2496\nn=3\n");
    assert_eq!(broker.http().drain("other"), ["n=2", "n=2500"]);
    for command in ["peek q", "purge q", "move q other"] {
        fails(shell(&broker, &format!("quintet {command} --id {}", ids[0])), 3, "");
    }
}

#[test]
fn a_command_can_time_out_or_give_its_job_up() {
    let broker = start(DYING);
    for (options, attempts, error) in [
        ("--fatal-exit 2,65 --exec 'echo bad >&2; exit 65'", 1, "exit code 65: bad"),
        ("--timeout 50ms --exec 'exec timeout 600 sleep 600'", 2, "timed out after 50ms"),
        ("--fatal-exit 65 --exec 'exit 3'", 2, "exit code 3"),
        (
            "--timeout 50ms --exec 'trap \"exit 0\" TERM; sleep 600 & wait'",
            2,
            "timed out after 50ms",
        ),
    ] {
        broker.http().put("q", "job");
        let script = format!("quintet take q -n {attempts} --retry-delay 0 {options}");
        fails(shell(&broker, &script), 1, "failed");
        let dead = broker.http().take("dead", "wait=10s").remove(0).headers;
        assert_eq!(dead["quintet.dead.attempts"], attempts.to_string());
        assert_eq!(dead["quintet.dead.error"], error);
    }
}

#[test]
fn no_command_outlives_its_worker() {
    // Under `nohup`, the worker would inherit that SIGHUP is ignored.
    let script = r#"exec env --default-signal quintet take q -f --exec 'trap "" TERM; timeout 600 sleep 600 & echo $$ $! > pids; wait'"#;
    for signal in [Signal::KILL, Signal::HUP, Signal::USR1] {
        let broker = Broker::start("");
        broker.http().put("q", "job");
        let mut worker = shell(&broker, script).spawn();
        let pids = wait_for("the job to start", || {
            fs::read_to_string(worker.path("pids")).ok().filter(|pids| pids.ends_with('\n'))
        });
        worker.signal(signal);
        // One that has ended has no command line, even if nobody has waited for it yet.
        let has_ended =
            |pid| fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default().is_empty();
        eventually("the command and its child to end", || pids.split_whitespace().all(has_ended));
    }
}
