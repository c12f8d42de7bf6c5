//! A lineup client.

client!(Lineup, lineup);

pub fn push(priority: u64, body: impl AsRef<[u8]>) -> Vec<u8> {
    let body = body.as_ref();
    let header = format!("PUSH {priority} {}\r\n", body.len());
    [header.as_bytes(), body, b"\r\n"].concat()
}

/// The reply to a `POP` that finds this body.
pub fn popped(body: impl AsRef<[u8]>) -> Vec<u8> {
    let body = body.as_ref();
    [format!("${}\r\n", body.len()).as_bytes(), body, b"\r\n"].concat()
}

impl Lineup {
    #[track_caller]
    pub fn use_queue(&mut self, name: &str) {
        self.send(format!("USE {name}\r\n")).expect("+OK\r\n");
    }

    #[track_caller]
    pub fn push(&mut self, priority: u64, body: impl AsRef<[u8]>) {
        self.send(push(priority, body)).expect("+OK\r\n");
    }

    #[track_caller]
    pub fn expect_pop(&mut self, body: impl AsRef<[u8]>) {
        self.send("POP\r\n").expect(popped(body));
    }

    #[track_caller]
    pub fn expect_empty(&mut self) {
        self.send("POP\r\n").expect("-NO_MESSAGES\r\n");
    }

    #[track_caller]
    pub fn ping(&mut self) {
        self.send("PING\r\n").expect("+PONG\r\n");
    }

    #[track_caller]
    pub fn expect_error(&mut self, text: &str) {
        self.expect(format!("-{text}\r\n"));
    }
}
