//! Celery, unchanged.

use std::collections::HashSet;

use rustix::process::Signal;

use super::{CLIENTS, USER, aws, lines_of};
use crate::support::files::{Files, start};
use crate::support::markdown::blocks;
use crate::support::{Broker, Cluster, Launch, Process, Site, eventually, patiently};

const TASKS: usize = 1000;

/// What kombu 5.7.0 raises when a receive cannot reach the broker. The worker then exits, or only logs
/// it and never polls again.
const KOMBU_FAULT: &str = "'list' object has no attribute 'get'";

/// The tasks of `celery_tasks.py`.
struct App {
    files: Files,
    visibility_seconds: &'static str,
}

impl App {
    fn new(visibility_seconds: &'static str) -> Self {
        Self { files: Files::new(USER), visibility_seconds }
    }

    fn launch(&self, site: &Site, script: &str) -> Launch {
        aws(site, script)
            .env("PYTHONPATH", CLIENTS)
            .env("DONE", &self.files.path("done"))
            .env("VISIBILITY", self.visibility_seconds)
    }

    #[track_caller]
    fn send(&self, site: &Site, statements: &str) {
        let mut python = self
            .launch(site, &format!("exec python -c 'from celery_tasks import *\n{statements}'"))
            .spawn();
        let exit = python.wait_patiently("the tasks to be sent");
        assert!(exit.status.success(), "{exit:?}");
    }

    fn worker(&self, site: &Site) -> Process {
        self.launch(site, "exec celery --app celery_tasks worker --concurrency 2").spawn()
    }

    fn done(&self) -> Vec<String> {
        lines_of(&self.files.path("done"))
    }

    fn distinct(&self) -> usize {
        HashSet::<String>::from_iter(self.done()).len()
    }

    /// Sends the numbered tasks, and returns a worker that is in the middle of them. A task near the
    /// start holds one of its two processes until [`Self::finish`].
    fn begin(&self, site: &Site) -> Process {
        self.send(site, &format!("slow.delay()\nfor number in range({TASKS}): note.delay(number)"));
        let worker = self.worker(site);
        patiently("the first tasks", || self.distinct() > TASKS / 10);
        worker
    }

    /// Supervises the worker until every task is done.
    fn finish(&self, site: &Site, mut worker: Process) {
        self.files.write("go", "");
        let mut replaced = Vec::new();
        patiently("every task", || {
            if worker.has_exited() || worker.log().contains(KOMBU_FAULT) {
                replaced.push(std::mem::replace(&mut worker, self.worker(site)));
            }
            self.distinct() == ["begun", "finished"].len() + TASKS
                && site.http().counts("celery") == [0; 3]
        });
        for mut worker in replaced.into_iter().chain([worker]) {
            if !worker.has_exited() {
                worker.signal(Signal::TERM);
            }
            // A process of the pool may wait 30 s for its last result to be read.
            worker.wait_patiently("the worker to stop");
        }
    }
}

#[test]
#[ignore = "needs Celery"]
fn tasks_are_retried_counted_down_and_finished_by_a_warm_shutdown() {
    let (app, broker) = (App::new("600"), start(USER));
    app.send(&broker, r#"note.apply_async(["later"], countdown=2); flaky.delay()"#);
    assert_eq!(broker.http().get("/v1/queues/celery/policy").ok()["stored"]["lease"], "10m");
    let mut worker = app.worker(&broker);
    patiently("the tasks", || app.done().len() == 4);

    app.send(&broker, "slow.delay()");
    eventually("the slow task", || app.done().len() == 5);
    worker.signal(Signal::TERM);
    app.files.write("go", "");
    let exit = worker.wait_patiently("the worker to stop");
    assert!(exit.status.success() && exit.stdout.contains("Warm shutdown"), "{exit:?}");
    let mut done = app.done();
    done.sort();
    assert_eq!(done, ["attempt 0", "attempt 1", "attempt 2", "begun", "finished", "later"]);
    assert_eq!(broker.http().counts("celery"), [0; 3]);
}

#[test]
#[ignore = "needs Celery"]
fn no_task_is_lost_in_a_clean_restart() {
    let app = App::new("5");
    // No other test has this host, so none takes the port during the outage.
    let serve = |port: u16| -> Broker {
        let flags = format!(
            "serve --listen http=127.0.31.1:{port} --drain 1s --data-dir {}",
            app.files.path("data")
        );
        app.files.given_to(Launch::quintet(&flags)).start()
    };
    let broker = serve(0);
    let port = broker.address("http").tcp().port();
    let worker = app.begin(&broker);
    broker.stop();
    app.finish(&serve(port), worker);
}

#[test]
#[ignore = "needs Celery"]
fn the_guide_runs_it_in_five_lines() {
    let guide = include_str!("../../../docs/workers.md");
    let source = blocks(guide, "python").find(|block| block.contains("Celery")).unwrap();
    assert!(source.lines().filter(|line| !line.is_empty()).count() <= 5);
    let (broker, files) = (Broker::start(""), Files::new(""));
    assert!(source.contains("127.0.0.1:7380"));
    files.write(
        "tasks.py",
        source.replace("127.0.0.1:7380", &broker.address("http").tcp().to_string()),
    );
    let python = |script: &str| aws(&broker, script).env("PYTHONPATH", &files.path(""));
    let mut worker = python("exec celery --app tasks worker --concurrency 1").spawn();
    let exit = python(r#"python -c 'import tasks; tasks.resize.delay("7.png")'"#).run();
    assert!(exit.status.success(), "{exit:?}");
    patiently("the task", || worker.log().contains("resized 7.png"));
    worker.signal(Signal::TERM);
    worker.wait_patiently("the worker to stop");
}

mod cluster {
    use super::*;

    #[test]
    #[ignore = "needs Celery and nats-server"]
    fn no_task_is_lost_in_a_handover() {
        let app = App::new("5");
        let mut cluster = Cluster::start(
            2,
            1,
            &format!("--drain 1s --config {}", app.files.path("quintet.toml")),
        );
        cluster.http().patch("celery", serde_json::json!({ "lease": "5s" })).ok();
        cluster
            .http()
            .post("/v1/queues/celery/messages?delay=3s&ttl=1ms", "keeps the queue with its owner")
            .ok();
        let owner = cluster.remove(cluster.owner("celery"));
        let worker = app.begin(&cluster);
        assert!(owner.metrics().contains("quintet_queue_depth{queue=\"celery\"}"));
        owner.stop();
        app.finish(&cluster, worker);
    }
}
