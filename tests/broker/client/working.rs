//! `take --exec` over a worker's life, the spellings that people try, and docs/workers.md.

use std::fs;

use rustix::process::Signal;
use tempfile::TempDir;

use super::{configured, fails, output, shell};
use crate::support::files::{Files, listen};
use crate::support::markdown::blocks;
use crate::support::{Broker, Launch, eventually, wait_for};

const GUIDE: &str = include_str!("../../../docs/workers.md");

#[test]
fn the_guide_leads_from_one_job_to_a_rollout() {
    let broker = configured(blocks(GUIDE, "toml").next().unwrap());
    let script = String::from_iter(blocks(GUIDE, "sh"));
    let exit = shell(&broker, &script).run();
    assert!(exit.status.success(), "{exit:?}");
    let said = [
        "resizing 7.png\n",
        r#""quintet.dead.error":"exit code 3: cannot read 8.png""#,
        "moved 1\n",
        "resizing 8.png\n",
        "created\nshipped\n",
        "finished 9.png\n",
    ];
    assert!(said.iter().all(|text| exit.stdout.contains(text)), "{exit:?}");
    assert_eq!([broker.http().counts("jobs"), broker.http().counts("dead")], [[0; 3]; 2]);
}

#[test]
#[ignore = "needs python and node"]
fn the_guide_s_workers_fail_a_job_keep_a_lease_and_stop_gracefully() {
    for (language, name, program) in
        [("python", "worker.py", "python"), ("js", "worker.mjs", "node")]
    {
        let source = blocks(GUIDE, language).last().unwrap();
        assert!(source.lines().count() < 30, "{name} is too long");
        let files = Files::new(blocks(GUIDE, "toml").next().unwrap());
        files.write(name, source);
        let broker = files.serve().start();
        let mut http = broker.http();
        let mut worker = shell(&broker, &format!("exec {program} {}", files.path(name))).spawn();
        http.put("jobs", "soon");
        assert!(http.take("dead", "wait=15s")[0].headers["quintet.dead.error"].contains("soon"));

        http.put("jobs", "5\n0");
        let mut end_of_lease = || {
            let leased = http.get("/v1/queues/jobs/messages?state=leased").ok();
            leased["messages"][0]["due"].as_str().map(str::to_owned)
        };
        let first_end = wait_for("the job to start", &mut end_of_lease);
        worker.signal(Signal::TERM);
        eventually("a heartbeat", || end_of_lease().is_some_and(|end| end > first_end));
        let exit = worker.wait();
        assert!(exit.status.success() && exit.stdout == "slept for 5\n", "{exit:?}");
        assert_eq!(http.counts("jobs"), [1, 0, 0]);
    }
}

#[test]
fn a_first_signal_lets_the_job_finish_and_a_second_gives_it_back() {
    let broker = configured("queue = [{ match = 'q', max_attempts = 1 }]");
    let script =
        r#"exec quintet take q -f --exec 'touch started; until [ -e go ]; do sleep 0.02; done'"#;
    broker.http().put("q", "a\nb");
    for signals in [1, 2] {
        let mut worker = shell(&broker, script).spawn();
        eventually("the job to start", || worker.path("started").exists());
        worker.signal(Signal::TERM);
        eventually("the worker to notice", || worker.log().contains("stopping"));
        match signals {
            1 => fs::write(worker.path("go"), "").unwrap(),
            _ => worker.signal(Signal::INT),
        }
        assert_eq!(worker.wait().status.success(), signals == 1);
        assert_eq!(broker.http().counts("q"), [1, 0, 0]);
    }
    let mut idle = shell(&broker, "exec quintet take none -f --exec true").spawn();
    broker.await_waiters("none", 1);
    assert!(idle.stop_with(Signal::TERM).status.success());
}

#[test]
fn jobs_run_at_once_and_may_get_a_newline() {
    let broker = Broker::start("");
    broker.http().put("q", "a\nb\nc");
    // Each goes on only when all three have begun.
    let job = r#"while read name; do touch "$name"; done; until [ -e a -a -e b -a -e c ]; do sleep 0.02; done"#;
    output(&broker, &format!("quintet take q --jobs 3 --newline --exec '{job}'"));
    assert_eq!(broker.http().counts("q"), [0; 3]);
}

#[test]
fn the_queue_s_retry_delay_applies_unless_the_worker_has_its_own() {
    let broker = configured("queue = [{ match = 'q', retry_delay = '1h' }]");
    broker.http().put("q", "a\nb");
    for options in ["", "--retry-delay 0"] {
        fails(shell(&broker, &format!("quintet take q --exec false {options}")), 1, "failed");
    }
    assert_eq!(
        output(&broker, "quintet take q -n 2 --wait 1.5; quintet peek q --state delayed"),
        "b\na\n"
    );
}

#[test]
fn a_dash_is_standard_input_and_a_file_is_one_message() {
    let broker = Broker::start("--drain 0.01 --stall-timeout 5");
    output(
        &broker,
        r"echo x | quintet send q -; quintet send q -- -; printf 'a\nb' > f; quintet push q --file f",
    );
    assert!(output(&broker, "quintet ls").ends_with(" q\n"));
    assert_eq!(broker.http().drain("q"), ["x", "-", r"a\nb"]);
    fails(shell(&broker, "quintet send q --file missing"), 1, "cannot read missing");
}

#[test]
fn the_manual_s_replying_worker_passes_over_a_plain_message() {
    let manual = include_str!("../../../docs/command-line.md");
    let worker = manual.lines().find(|line| line.starts_with("quintet take shout")).unwrap();
    let broker = Broker::start("");
    broker.http().put("shout", "plain");
    let _worker = shell(&broker, &format!("exec {worker}")).spawn();
    assert_eq!(output(&broker, "quintet query shout hello"), "HELLO\n");
    eventually("both to be settled", || broker.http().counts("shout") == [0; 3]);
}

#[test]
#[ignore = "needs openssl"]
fn a_certificate_that_cannot_work_is_explained() {
    let directory = TempDir::new().unwrap();
    let here = directory.path().display();
    let request = "openssl req -newkey rsa:2048 -nodes -keyout key -subj /CN=localhost";
    let name = "-addext subjectAltName=DNS:localhost";
    let files = Files::new(listen(
        "http",
        &format!("tls = {{ cert = '{here}/cert', key = '{here}/key' }}"),
    ));
    let make = |command: String| {
        let exit = Launch::tool("sh").arg("-c").arg(format!("cd {here} && {command}")).run();
        assert!(exit.status.success(), "{exit:?}");
    };
    for (extensions, advice) in [
        (name.to_owned(), Some("an authority's")),
        (format!("{name} -addext basicConstraints=critical,CA:FALSE"), None),
    ] {
        make(format!("{request} -x509 -out cert {extensions}"));
        let broker = files.serve_as_listed().start();
        let url = format!("https://localhost:{}", broker.address("http").tcp().port());
        let exit = Launch::quintet(&format!("queues --url {url} --ca-cert {here}/cert")).run();
        assert!(
            advice.map_or(exit.status.success(), |it| exit.stderr.contains(it)
                && exit.stderr.contains("CA:FALSE")),
            "{exit:?}"
        );
    }
    // Later releases of openssl need to be told to make version 1.
    make(format!(
        "{request} -x509 -x509v1 -out cert || {request} | openssl x509 -req -signkey key -out cert"
    ));
    files.check().run().expect_complaint("version 1");
}
