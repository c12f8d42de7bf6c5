//! Log shippers, a sink, and the people who watch them.

use std::fs;

use super::run::{Run, expect_bodies, gather, numbered};
use crate::support::eventually;
use crate::support::otlp::export;
use crate::support::wire::http2::{self, Connection, EXPORT, grpc};

/// Records come over gRPC, and the script sends them to the queue of a file sink.
pub fn through_a_sink(run: &Run) {
    let file = run.files.join("sunk.log");
    run.rounds(|_| {
        let bodies = numbered(&run.name("record"), 0..100);
        http2::run(async {
            let connection = Connection::open(run.dial(), "otlp", 65_535).await;
            for part in bodies.chunks(25) {
                let (fields, request) =
                    ([("content-type", "application/grpc")], export(part.to_vec()));
                assert_eq!(
                    connection.call(EXPORT, &fields, grpc(&request)).await.2["grpc-status"],
                    "0"
                );
            }
        });
        let expected = bodies.join("\n") + "\n";
        eventually("the sink", || fs::read_to_string(&file).is_ok_and(|text| text == expected));
        // As logrotate does.
        fs::remove_file(&file).unwrap();
        run.ledger.sent("otlp", bodies.len());
        run.ledger.taken("sink", bodies.len());
    });
}

/// Each batch has headers and is sent twice with one key, while somebody tails the queue.
pub fn keyed_and_tailed(run: &Run) {
    let mut http = run.dial().http();
    run.rounds(|_| {
        let queue = run.name("keyed");
        let (mut tail, bodies) = (run.dial().tail(&queue, ""), numbered(&queue, 0..50));
        let target = format!("{queue}/batch?header.round={queue}");
        let [first, repeat] = [(); 2].map(|()| http.keyed(&target, &queue, bodies.join("\n")).ok());
        assert_eq!(first, repeat);
        bodies.iter().for_each(|body| assert_eq!(tail.event(), format!("data: {body}")));

        let taken = gather(&mut http, &queue, "", bodies.len());
        expect_bodies(&taken, &bodies);
        assert!(taken.iter().all(|message| message.headers["round"] == queue));
        run.ledger.sent("http", bodies.len());
        run.ledger.taken("http", bodies.len());
    });
}

/// The requests that the console makes. None of them delivers a message.
pub fn console(run: &Run) {
    run.rounds(|_| {
        let mut http = run.dial().http();
        assert_eq!(http.get("/").status, 200);
        for path in
            ["overview", "queues?limit=100", "queues/audit/details", "queues/audit/messages"]
        {
            http.get(&format!("/v1/{path}")).ok();
        }
    });
}
