//! A MiniMonkey client that speaks either dialect.

use std::ops::{Deref, DerefMut};

use crate::support::{Client, GOD_TOKEN, Site};

pub const LOGIN: u8 = 0x01;
pub const ENTER: u8 = 0x02;
pub const PUBLISH: u8 = 0x03;
pub const SUBSCRIBE: u8 = 0x04;
pub const ADD_ADMIN: u8 = 0x10;
pub const REVOKE_ADMIN: u8 = 0x11;
pub const ADD_PUBLISH: u8 = 0x12;
pub const REVOKE_PUBLISH: u8 = 0x13;
pub const ADD_SUBSCRIBE: u8 = 0x14;
pub const REVOKE_SUBSCRIBE: u8 = 0x15;
pub const ADD_LOGIN: u8 = 0x16;
pub const REVOKE_LOGIN: u8 = 0x17;
pub const DEATH_BODY: u8 = 0x20;
pub const DEATH_ROOM: u8 = 0x21;
pub const ENABLE_DEATH: u8 = 0x22;
pub const DISABLE_DEATH: u8 = 0x23;
pub const LINK: u8 = 0x30;
pub const UNLINK: u8 = 0x31;
pub const DEBUG: u8 = 0x7F;

#[derive(Clone, Copy)]
pub enum Dialect {
    BigEndian,
    LittleEndian,
}

impl Dialect {
    pub const BOTH: [Self; 2] = [Self::BigEndian, Self::LittleEndian];

    pub fn frame(self, code: u8, payload: impl AsRef<[u8]>) -> Vec<u8> {
        let payload = payload.as_ref();
        let length = u16::try_from(payload.len()).unwrap();
        let length = match self {
            Self::BigEndian => length.to_be_bytes(),
            Self::LittleEndian => length.to_le_bytes(),
        };
        [&[code][..], &length, payload].concat()
    }

    pub fn success(self, word: &str) -> Vec<u8> {
        let code = match self {
            Self::BigEndian => 0xFF,
            Self::LittleEndian => 0x7F,
        };
        self.frame(code, format!("{word} successful"))
    }

    pub fn failure(self, word: &str) -> Vec<u8> {
        let code = match self {
            Self::BigEndian => 0xEE,
            Self::LittleEndian => 0x7E,
        };
        self.frame(code, format!("{word} failure"))
    }
}

pub struct MiniMonkey {
    client: Client,
    dialect: Dialect,
}

impl Site {
    /// A connection that has sent nothing yet.
    #[track_caller]
    pub fn minimonkey(&self, dialect: Dialect) -> MiniMonkey {
        MiniMonkey { client: self.connect("minimonkey"), dialect }
    }

    /// A connection in the published clients' dialect, logged in and inside a room.
    #[track_caller]
    pub fn user_in(&self, token: &str, room: &str) -> MiniMonkey {
        let mut client = self.minimonkey(Dialect::LittleEndian);
        client.ok(LOGIN, token).ok(ENTER, room);
        client
    }

    #[track_caller]
    pub fn god_in(&self, room: &str) -> MiniMonkey {
        self.user_in(GOD_TOKEN, room)
    }

    /// A subscriber whose tag is the name of the room.
    #[track_caller]
    pub fn subscriber(&self, room: &str) -> MiniMonkey {
        let mut client = self.god_in(room);
        client.ok(SUBSCRIBE, room);
        client
    }
}

impl MiniMonkey {
    #[track_caller]
    pub fn ok(&mut self, code: u8, payload: impl AsRef<[u8]>) -> &mut Self {
        let reply = self.dialect.success(word(code));
        self.exchange(code, payload, reply)
    }

    #[track_caller]
    pub fn fails(&mut self, code: u8, payload: impl AsRef<[u8]>) -> &mut Self {
        self.fails_as(word(code), code, payload)
    }

    /// Expects a failure that names what is missing instead of the request.
    #[track_caller]
    pub fn fails_as(&mut self, word: &str, code: u8, payload: impl AsRef<[u8]>) -> &mut Self {
        let reply = self.dialect.failure(word);
        self.exchange(code, payload, reply)
    }

    #[track_caller]
    pub fn expect_delivery(&mut self, tag: &str, body: impl AsRef<[u8]>) -> &mut Self {
        self.client.expect(self.dialect.frame(ENTER, tag));
        self.client.expect(self.dialect.frame(PUBLISH, body));
        self
    }

    #[track_caller]
    pub fn read_frame(&mut self) -> (u8, Vec<u8>) {
        let header = self.read(3);
        let length = match self.dialect {
            Dialect::BigEndian => u16::from_be_bytes([header[1], header[2]]),
            Dialect::LittleEndian => u16::from_le_bytes([header[1], header[2]]),
        };
        (header[0], self.read(length.into()))
    }

    #[track_caller]
    fn exchange(&mut self, code: u8, payload: impl AsRef<[u8]>, reply: Vec<u8>) -> &mut Self {
        let request = self.dialect.frame(code, payload);
        self.send(request).expect(reply);
        self
    }
}

fn word(code: u8) -> &'static str {
    match code {
        LOGIN => "login",
        ENTER => "enter",
        PUBLISH => "publish",
        SUBSCRIBE => "subscribe",
        ADD_ADMIN..=REVOKE_SUBSCRIBE => "permissions",
        ADD_LOGIN => "add login",
        REVOKE_LOGIN => "revoke login",
        DEATH_BODY..=DISABLE_DEATH => "death",
        LINK => "link",
        UNLINK => "unlink",
        DEBUG => "debug",
        _ => "code",
    }
}

impl Deref for MiniMonkey {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl DerefMut for MiniMonkey {
    fn deref_mut(&mut self) -> &mut Client {
        &mut self.client
    }
}
