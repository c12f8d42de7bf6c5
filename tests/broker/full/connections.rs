//! Thousands of quiet gRPC senders, beside workers.

use futures_util::future::join_all;

use super::{MIB, expect_within_promise};
use crate::support::Broker;
use crate::support::otlp::export;
use crate::support::wire::http2::{Connection, EXPORT, grpc, run};

/// Opens a channel, and exports one record.
pub async fn quiet_sender(broker: &Broker) -> Connection {
    let channel = Connection::open(broker, "otlp", 65_535).await;
    export_one(&channel).await;
    channel
}

async fn export_one(channel: &Connection) {
    let fields = [("content-type", "application/grpc")];
    let (_, _, head) = channel.call(EXPORT, &fields, grpc(&export(["hi".to_owned()]))).await;
    assert_eq!(head["grpc-status"], "0");
}

pub fn allow_many_descriptors() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
}

#[test]
fn the_shipped_pod_serves_2000_grpc_senders_and_its_workers() {
    allow_many_descriptors();
    let broker = Broker::start("--max-memory 256MiB");
    run(async {
        let mut channels = Vec::new();
        for _ in 0..20 {
            channels.extend(join_all((0..100).map(|_| quiet_sender(&broker))).await);
        }
        for some in channels.chunks(100) {
            join_all(some.iter().map(export_one)).await;
        }
        let mut workers = [(); 10].map(|()| broker.http());
        assert!(workers.iter_mut().all(|worker| worker.take("logs", "max=400").len() == 400));
    });
    assert_eq!(
        broker.metric("quintet_refusals_total") + broker.metric("quintet_disconnects_total"),
        0
    );
    expect_within_promise(&broker, 256 * MIB);
}

#[test]
fn the_idlest_senders_make_way_for_new_ones_and_for_workers() {
    allow_many_descriptors();
    let broker = Broker::start("--max-memory 64MiB");
    run(async {
        let mut channels = Vec::new();
        for _ in 0..3 {
            for _ in 0..400 {
                channels.push(quiet_sender(&broker).await);
            }
            // Only a connection that has been idle for a second is asked to leave.
            tokio::time::sleep(std::time::Duration::from_millis(1100)).await;
        }
        export_one(&channels[1199]).await;
        let mut workers = [(); 10].map(|()| broker.http());
        assert!(workers.iter_mut().all(|worker| worker.take("logs", "").len() == 1));
    });
    assert!(broker.metric("quintet_disconnects_total{reason=\"idle\"}") > 500);
}
