//! A TinyMQ client.

use crate::support::assert_bytes;

client!(TinyMq, tinymq);

pub const OK: &str = "REP 1.0 OK 0\r\n";

pub fn put(option: &str, name: &str, body: impl AsRef<[u8]>) -> Vec<u8> {
    let body = body.as_ref();
    let header = format!("PUT 1.0 {option} {} {name}\r\n", body.len());
    [header.as_bytes(), body].concat()
}

pub fn get(option: &str, name: &str) -> String {
    format!("GET 1.0 {option} 0 {name}\r\n")
}

impl TinyMq {
    #[track_caller]
    pub fn put(&mut self, option: &str, name: &str, body: impl AsRef<[u8]>) {
        self.send(put(option, name, body)).expect(OK);
    }

    /// Reads without waiting.
    #[track_caller]
    pub fn get(&mut self, name: &str) -> Result<Vec<u8>, String> {
        self.send(get("L1", name));
        self.reply()
    }

    #[track_caller]
    pub fn expect_get(&mut self, name: &str, body: impl AsRef<[u8]>) {
        assert_bytes(self.get(name).expect("a message"), body);
    }

    #[track_caller]
    pub fn expect_empty(&mut self, name: &str) {
        self.send(get("L1", name));
        self.expect_failure("Timeout");
    }

    #[track_caller]
    pub fn expect_failure(&mut self, reason: &str) {
        self.expect(format!("REP 1.0 FAIL {}\r\n{reason}", reason.len()));
    }

    /// The body of an `OK`, or the reason of a `FAIL`.
    #[track_caller]
    pub fn reply(&mut self) -> Result<Vec<u8>, String> {
        let header = self.expect("REP 1.0 ").read_line("\r\n");
        let (status, length) = header.split_once(' ').unwrap();
        let body = self.read(length.parse().unwrap());
        match status {
            "OK" => Ok(body),
            "FAIL" if !body.is_empty() => Err(String::from_utf8(body).unwrap()),
            _ => panic!("not a reply: {header:?}"),
        }
    }
}
