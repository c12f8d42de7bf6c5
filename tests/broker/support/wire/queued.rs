//! A queued client.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use sha2::{Digest, Sha256};

client!(Queued, queued);

pub const EMPTY: &str = "ERROR cXVldWUgaXMgZW1wdHk=\n";

pub fn base64(bytes: impl AsRef<[u8]>) -> String {
    STANDARD.encode(bytes)
}

pub fn enque(body: impl AsRef<[u8]>) -> String {
    format!("ENQUE {}\n", base64(body))
}

impl Queued {
    #[track_caller]
    pub fn use_queue(&mut self, name: &str) {
        self.send(format!("USE {name}\n")).expect("OK\n");
    }

    #[track_caller]
    pub fn enque(&mut self, body: impl AsRef<[u8]>) {
        self.send(enque(body)).expect("OK\n");
    }

    #[track_caller]
    pub fn expect_deque(&mut self, body: impl AsRef<[u8]>) {
        let item = format!("ITEM {}\n", base64(body));
        self.send("DEQUE\n").expect(item);
    }

    #[track_caller]
    pub fn expect_empty(&mut self) {
        self.send("DEQUE\n").expect(EMPTY);
    }

    #[track_caller]
    pub fn expect_size(&mut self, size: usize) {
        self.send("SIZE\n").expect(format!("SIZE {size}\n"));
    }

    #[track_caller]
    pub fn has(&mut self, body: impl AsRef<[u8]>) -> bool {
        let request = format!("HAS {}\n", base64(Sha256::digest(body)));
        match self.send(request).read_line("\n").as_str() {
            "TRUE" => true,
            "FALSE" => false,
            other => panic!("not an answer to HAS: {other:?}"),
        }
    }

    /// Expects an error with some reason other than an empty queue.
    #[track_caller]
    pub fn expect_error(&mut self) {
        let encoded = self.expect("ERROR ").read_line("\n");
        let reason = String::from_utf8(STANDARD.decode(encoded).unwrap()).unwrap();
        assert!(!["", "queue is empty"].contains(&&*reason), "{reason:?}");
    }
}
