use crate::support::{Client, GOD_TOKEN, Site, assert_bytes};

client!(Redis, redis);

pub fn command(words: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut bytes = format!("*{}\r\n", words.len()).into_bytes();
    for word in words.iter().map(AsRef::as_ref) {
        bytes.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
    }
    bytes
}

/// One whole value, as it came.
pub fn read_value(client: &mut Client) -> Vec<u8> {
    let mut value = client.read(1);
    while !value.ends_with(b"\r\n") {
        value.extend(client.read(1));
    }
    let count = String::from_utf8_lossy(&value[1..value.len() - 2]).parse::<usize>();
    match (value[0], count) {
        (b'$' | b'=', Ok(length)) => value.extend(client.read(length + 2)),
        (b'*' | b'>', Ok(count)) => (0..count).for_each(|_| value.extend(read_value(client))),
        (b'%', Ok(pairs)) => (0..2 * pairs).for_each(|_| value.extend(read_value(client))),
        _ => {}
    }
    value
}

impl Site {
    pub fn redis_as_god(&self) -> Redis {
        let mut client = self.redis();
        client.send(command(&["AUTH", GOD_TOKEN])).expect("+OK\r\n");
        client
    }
}

impl Redis {
    /// Sends the commands, which semicolons separate, in one write.
    pub fn say(&mut self, commands: &str) -> &mut Self {
        let each =
            commands.split(';').map(|line| command(&Vec::from_iter(line.split_whitespace())));
        self.send(each.collect::<Vec<_>>().concat());
        self
    }

    /// The next value, with a blank for each line end.
    pub fn value(&mut self) -> String {
        String::from_utf8_lossy(&read_value(self)).replace("\r\n", " ").trim_end().to_owned()
    }

    /// Expects these values, which semicolons separate.
    #[track_caller]
    pub fn hear(&mut self, values: &str) -> &mut Self {
        for expected in values.split("; ") {
            assert_bytes(self.value(), expected);
        }
        self
    }
}
