//! A msglite client.

use crate::support::assert_bytes;

client!(Msglite, msglite);

/// A message in the form that both sides use.
pub fn message(timeout: u32, to: &str, body: impl AsRef<[u8]>) -> Vec<u8> {
    let body = body.as_ref();
    let header = format!("> {} {timeout} {to}\r\n", body.len());
    let ending = if body.is_empty() { "" } else { "\r\n" };
    [header.as_bytes(), body, ending.as_bytes()].concat()
}

#[derive(Debug)]
pub struct Delivery {
    pub timeout: u32,
    pub to: String,
    pub reply_to: Option<String>,
    pub body: Vec<u8>,
}

impl Msglite {
    /// Sends a message that outlives any test.
    #[track_caller]
    pub fn post(&mut self, to: &str, body: impl AsRef<[u8]>) {
        self.send(message(3600, to, body));
    }

    /// Starts a wait that outlives any test.
    #[track_caller]
    pub fn ready(&mut self, addresses: &str) -> &mut Self {
        self.send(format!("< 3600 {addresses}\r\n"));
        self
    }

    /// The next delivery, or `None` for a timeout.
    #[track_caller]
    pub fn receive(&mut self) -> Option<Delivery> {
        let header = self.read_line("\r\n");
        let (length, timeout, to, reply_to) = match header.split(' ').collect::<Vec<_>>()[..] {
            ["*"] => return None,
            [">", length, timeout, to] => (length, timeout, to, None),
            [">", length, timeout, to, reply_to] => (length, timeout, to, Some(reply_to)),
            _ => panic!("not a delivery: {header:?}"),
        };
        let body = self.read(length.parse().unwrap());
        if !body.is_empty() {
            self.expect("\r\n");
        }
        Some(Delivery {
            timeout: timeout.parse().unwrap(),
            to: to.to_owned(),
            reply_to: reply_to.map(str::to_owned),
            body,
        })
    }

    #[track_caller]
    pub fn expect_delivery(&mut self, to: &str, body: impl AsRef<[u8]>) -> Delivery {
        let delivery = self.receive().expect("a delivery");
        assert_eq!(delivery.to, to);
        assert_bytes(&delivery.body, body);
        delivery
    }

    #[track_caller]
    pub fn expect_empty(&mut self, addresses: &str) {
        self.send(format!("< 0 {addresses}\r\n")).expect("*\r\n");
    }

    /// Expects an error of any text, and the close that follows every error.
    #[track_caller]
    pub fn expect_error(&mut self) {
        assert_ne!(self.expect("- ").read_line("\r\n"), "");
        self.expect_closed();
    }
}
