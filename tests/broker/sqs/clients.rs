//! The SDKs, dramatiq and sqs-consumer, unchanged.

use rustix::process::Signal;

use super::{CLIENTS, USER, aws, lines_of};
use crate::support::files::{Files, start};
use crate::support::{moto, patiently};

#[test]
#[ignore = "needs moto"]
fn random_calls_by_boto3_get_the_answers_that_moto_gives() {
    let (broker, (_server, moto)) = (start(USER), moto::start());
    let seed = std::env::var("QUINTET_SEED").unwrap_or("1".to_owned());
    let mut comparison =
        aws(&broker, &format!("exec python {CLIENTS}/sqs_likeness.py http://{moto} {seed}"))
            .spawn();
    let exit = comparison.wait_patiently("the comparison to end");
    assert!(exit.status.success(), "{}", exit.stderr);
    assert_eq!(exit.stdout, "1000 calls were answered alike\n");
}

#[test]
#[ignore = "needs the Node clients"]
fn the_javascript_sdk_feeds_sqs_consumer() {
    let broker = start(USER);
    let exit = aws(&broker, &format!("node {CLIENTS}/sqs-consumer.js")).run();
    assert_eq!(exit.stdout, "QueueDoesNotExist\ngröße 7 1\nfails 8 1\nfails 8 2\n", "{exit:?}");
    assert_eq!(broker.http().counts("jobs"), [0; 3]);
}

#[test]
#[ignore = "needs dramatiq-sqs"]
fn dramatiq_runs_retries_and_delays_its_actors() {
    let (broker, files) = (start(USER), Files::new(""));
    let done = files.path("done");
    let python = |script: &str| aws(&broker, script).env("PYTHONPATH", CLIENTS).env("DONE", &done);
    let exit = python("python -m dramatiq_actors").run();
    assert!(exit.status.success(), "{exit:?}");
    let mut worker = python("exec dramatiq dramatiq_actors --processes 1 --threads 2").spawn();
    patiently("the actors to run", || lines_of(&done).len() == 4);
    let mut lines = lines_of(&done);
    lines.sort();
    assert_eq!(lines, ["delayed", "flaky", "flaky", "plain"]);
    patiently("the last delete", || broker.http().counts("default") == [0; 3]);
    worker.signal(Signal::TERM);
    // This ends its long poll.
    broker.stop();
    patiently("the worker to stop", || worker.has_exited());
}
