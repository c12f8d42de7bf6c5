//! Logs on their way in and out: shippers, OTLP, sinks and tails.

mod file_sink;
mod http2;
mod http_sink;
mod otlp;
mod peers;
mod pipeline;
mod shippers;
mod tail;

use std::sync::{Arc, Mutex};

use prost::Message;

use crate::support::otlp::{Export, records, text};
use crate::support::receiver::{Receiver, Request};
use crate::support::{Site, eventually};

const PROTOBUF: &str = "Content-Type: application/x-protobuf";

/// A far end that keeps the requests which it accepts.
struct FarEnd {
    receiver: Receiver,
    accepted: Arc<Mutex<Vec<Request>>>,
}

impl FarEnd {
    /// `judge` gives the status, with any further lines of the head. An empty one closes the connection.
    fn start(judge: impl Fn(&Request) -> String + Send + Sync + 'static) -> Self {
        let accepted = Arc::new(Mutex::new(Vec::new()));
        let shared = Arc::clone(&accepted);
        let receiver = Receiver::start(move |request| {
            let head = Some(judge(&request)).filter(|head| !head.is_empty())?;
            if head.starts_with("200") {
                shared.lock().unwrap().push(request);
                return Some((head, Vec::new()));
            }
            Some((head, format!("no: {:?}", request.fields.get("authorization")).into()))
        });
        Self { receiver: receiver.unwrap(), accepted }
    }

    fn accepting() -> Self {
        Self::start(|_| "200 OK".to_owned())
    }

    /// A sink named `out` that reads the queue `logs`.
    fn sink(&self, kind: &str, extra: &str) -> String {
        let url = format!("http://{}/in?key=hunter2", self.receiver.address);
        format!(
            "[[sink]]\nname = 'out'\nfrom = 'queue:logs'\ntype = '{kind}'\nurl = '{url}'\n{extra}\n"
        )
    }

    fn lines(&self) -> Vec<String> {
        let accepted = self.accepted.lock().unwrap();
        let bodies = accepted.iter().map(|request| String::from_utf8_lossy(&request.body));
        bodies.flat_map(|body| Vec::from_iter(body.lines().map(str::to_owned))).collect()
    }

    fn exports(&self) -> Vec<Export> {
        self.accepted
            .lock()
            .unwrap()
            .iter()
            .map(|request| Export::decode(&*request.body).unwrap())
            .collect()
    }

    fn texts(&self) -> Vec<String> {
        self.exports().iter().flat_map(records).map(|record| text(record).to_owned()).collect()
    }

    #[track_caller]
    fn expect_lines(&self, expected: &[&str]) {
        eventually("the lines", || self.lines().len() >= expected.len());
        assert_eq!(self.lines(), expected);
    }
}

#[track_caller]
fn send_export(site: &Site, export: &Export) {
    let answer = site.otlp().call("POST /v1/logs", &[PROTOBUF], export.encode_to_vec());
    assert_eq!((answer.status, answer.bytes.len()), (200, 0), "{answer:?}");
}
