//! `where` on tails and subscriptions.

use super::line;
use crate::support::files::bearer;
use crate::support::log_lines::log_lines;
use crate::support::wire::http::segment;
use crate::support::{Broker, Cluster, GOD_TOKEN, Launch, Site, eventually};

fn expect_only_what_matches(site: &Site) {
    let god = bearer(GOD_TOKEN);
    let options = format!("?where={}", segment("severity>=warn service.name=shop region=eu"));
    let viewers = [
        site.tail("q", &options),
        site.events_with("r", &options, &[&god]),
        site.events_with("r*", &format!("{options}&pattern=true"), &[&god]),
    ];
    let [first, last] = ["warn", "error"].map(|level| line(level, "shop"));
    // What lies between is more than a subscriber's filter sees at one turn.
    let batch = format!("{}\n{first}\n{}{last}", line("info", "shop"), log_lines(0..10_000));
    for target in ["queues/q", "rooms/r"] {
        site.http().call(&format!("POST /v1/{target}/messages"), &[&god], &last).ok();
        site.http()
            .call(&format!("POST /v1/{target}/batch?header.region=eu"), &[&god], &batch)
            .ok();
    }
    for mut viewer in viewers {
        assert_eq!(
            [viewer.event(), viewer.event()],
            [&first, &last].map(|it| format!("data: {it}"))
        );
    }
    assert_eq!(site.metric("quintet_messages_dropped_total"), 0);
}

#[test]
fn a_viewer_gets_only_what_matches() {
    expect_only_what_matches(&Broker::start(""));
}

#[test]
fn a_bad_filter_is_refused_with_its_place() {
    let broker = Broker::start("");
    for target in ["queues/q", "rooms/r"] {
        broker.http().get(&format!("/v1/{target}/events?where=a%3Eb")).fails(400, "at column 3");
        broker.http().get(&format!("/v1/{target}/events?where=")).fails(400, "expected a term");
    }
    let exit = Launch::quintet("subscribe r --where a=").run();
    assert!(exit.status.code() == Some(2) && exit.stderr.contains("at column 3"), "{exit:?}");
}

#[test]
fn the_commands_take_a_filter() {
    let broker = Broker::start("");
    for (command, target) in [("tail", "queues"), ("subscribe", "rooms")] {
        let flags = format!("{command} x --max 1 --url {}", broker.address("http").tcp());
        let launch = Launch::quintet(&flags).env("QUINTET_TOKEN", GOD_TOKEN);
        let mut viewer = launch.arg("--where").arg("-slow n>1").spawn();
        eventually("the command to end", || {
            let request = format!("POST /v1/{target}/x/batch");
            broker.http().call(&request, &[&bearer(GOD_TOKEN)], "n=1\nn=2 how=slow\nn=3").ok();
            viewer.has_exited()
        });
        assert_eq!(viewer.wait().stdout, "n=3\n");
    }
}

mod cluster {
    use super::*;

    #[test]
    #[ignore = "needs nats-server"]
    fn a_viewer_on_another_replica_gets_only_what_matches() {
        expect_only_what_matches(&Cluster::start(3, 1, ""));
    }
}
