//! Syslog records, which the script sorts into the queue that each one names.

use std::net::UdpSocket;

use super::run::{Run, numbered};

/// Few enough for the kernel's buffer, so that none is lost however late the broker reads them.
const DATAGRAMS_IN_FLIGHT: usize = 16;

pub fn stream(run: &Run) {
    let mut http = run.dial().http();
    run.rounds(|_| {
        let queue = run.name("tcp");
        let records = numbered(&format!("<13>{queue}"), 0..200);
        let framed =
            records.chunks(2).map(|pair| format!("{}\n{} {}", pair[0], pair[1].len(), pair[1]));
        run.dial().connect("syslog").send(String::from_iter(framed)).half_close().expect_closed();
        run.ledger.sent("syslog", records.len());
        run.collect(&mut http, &queue, &records);
    });
}

pub fn datagrams(run: &Run) {
    let (mut http, socket) = (run.dial().http(), UdpSocket::bind("127.0.0.1:0").unwrap());
    socket.connect(run.site.address("syslog-udp").tcp()).unwrap();
    run.rounds(|_| {
        let queue = run.name("udp");
        for records in numbered(&format!("<13>{queue}"), 0..48).chunks(DATAGRAMS_IN_FLIGHT) {
            for record in records {
                socket.send(record.as_bytes()).unwrap();
            }
            run.ledger.sent("syslog", records.len());
            run.collect(&mut http, &queue, records);
        }
    });
}
