//! A sink's destination, whose answers a test decides.

use std::sync::{Arc, Mutex};

use prost::Message;

use super::eventually;
use super::otlp::{Export, records, text};
use super::receiver::{Receiver, Request};

/// A destination that keeps the requests which it accepts.
pub struct Destination {
    pub receiver: Receiver,
    pub accepted: Arc<Mutex<Vec<Request>>>,
}

impl Destination {
    /// `judge` gives the status, with any further lines of the head. An empty one closes the connection.
    pub fn start(judge: impl Fn(&Request) -> String + Send + Sync + 'static) -> Self {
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

    pub fn accepting() -> Self {
        Self::start(|_| "200 OK".to_owned())
    }

    /// A sink named `out` that reads the queue `logs`.
    pub fn sink(&self, kind: &str, extra: &str) -> String {
        let url = format!("http://{}/in?key=hunter2", self.receiver.address);
        format!(
            "[[sink]]\nname = 'out'\nfrom = 'queue:logs'\ntype = '{kind}'\nurl = '{url}'\n{extra}\n"
        )
    }

    pub fn lines(&self) -> Vec<String> {
        let accepted = self.accepted.lock().unwrap();
        let bodies = accepted.iter().map(|request| String::from_utf8_lossy(&request.body));
        bodies.flat_map(|body| Vec::from_iter(body.lines().map(str::to_owned))).collect()
    }

    pub fn exports(&self) -> Vec<Export> {
        self.accepted
            .lock()
            .unwrap()
            .iter()
            .map(|request| Export::decode(&*request.body).unwrap())
            .collect()
    }

    pub fn texts(&self) -> Vec<String> {
        self.exports().iter().flat_map(records).map(|record| text(record).to_owned()).collect()
    }

    #[track_caller]
    pub fn expect_lines(&self, expected: &[&str]) {
        eventually("the lines", || self.lines().len() >= expected.len());
        assert_eq!(self.lines(), expected);
    }
}
