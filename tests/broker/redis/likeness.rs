//! Random scripts, played to Quintet and to `redis-server`, get the same bytes.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::support::wire::redis::{command, read_value};
use crate::support::{Address, Client, Launch, Process, assert_bytes, wait_for};

/// Lists are used from one end to the other, and a pattern is left before another is joined, because
/// Redis has no order among them.
const LINES: &[&str] = &[
    "RPUSH K V",
    "RPUSH K V",
    "rpush K V V V",
    "LPOP K",
    "LPOP K N",
    "LPOP K 1 2",
    "BLPOP K K 0.002",
    "BLPOP K -1",
    "BLPOP K soon",
    "LLEN K",
    "LRANGE K N N",
    "DEL K K",
    "EXISTS K K",
    "TYPE K",
    "SCAN 0 MATCH a",
    "SCAN x",
    "SCAN 0 COUNT 0",
    "SCAN 0 TYPE hash",
    "PING",
    "PING V",
    "PING V V",
    "ECHO V",
    "SELECT 0",
    "SELECT 99",
    "SELECT x",
    "MULTI",
    "MULTI",
    "EXEC",
    "EXEC",
    "EXEC",
    "EXEC V",
    "DISCARD",
    "PUBLISH K V",
    "PUBLISH K",
    "RPUSH K",
    "LLEN",
    "NOSUCH V V",
    "CLIENT SETNAME V",
    "CLIENT SETNAME",
    "CLIENT NOSUCH",
    "CLIENT",
];
const OUTSIDE_TRANSACTIONS: &[&str] = &[
    "SUBSCRIBE K K",
    "UNSUBSCRIBE a b c",
    "UNSUBSCRIBE c b a",
    "PSUBSCRIBE [ab]*",
    "PUNSUBSCRIBE",
    "PUNSUBSCRIBE",
    "HELLO 4",
    "HELLO x",
    "HELLO 3 NOSUCH",
    "AUTH V V V",
];

struct Pair {
    _servers: (crate::support::Broker, Process),
    addresses: [Address; 2],
}

impl Pair {
    fn start() -> Self {
        let quintet = Launch::quintet("serve --listen redis=127.0.0.1:0").start();
        let redis = Launch::tool("redis-server")
            .args("--port 0 --unixsocket socket --save")
            .arg("")
            .spawn();
        let addresses = [
            quintet.address("redis").clone(),
            Address::parse(&format!("unix:{}", redis.path("socket").display())),
        ];
        Self { _servers: (quintet, redis), addresses }
    }

    fn connect(&self) -> [Client; 2] {
        self.addresses
            .each_ref()
            .map(|address| wait_for("a server", || Client::try_connect(address).ok()))
    }
}

fn fill(line: &str, random: &mut StdRng) -> Vec<Vec<u8>> {
    let long = "long ".repeat(40);
    let words = line.split(' ').map(|word| {
        let choices: &[&str] = match word {
            "K" => &["a", "b", "c"],
            "V" => &["x", "", "two words", "$1\r\n", "é\0z", &long],
            "N" => &["0", "1", "2", "-1", "-3", "100", "01", "x"],
            _ => &[word],
        };
        choices.choose(random).unwrap().as_bytes().to_vec()
    });
    words.collect()
}

/// All that has come up to the answer to a last `PING`.
fn hear_all(client: &mut Client) -> Vec<u8> {
    let mut heard = Vec::new();
    client.send(command(&["PING", "the end"]));
    while !heard.ends_with(b"the end\r\n") {
        heard.extend(read_value(client));
    }
    heard
}

#[test]
#[ignore = "needs redis-server"]
fn random_scripts_get_the_same_bytes() {
    let pair = Pair::start();
    for seed in 0..40 {
        let mut random = StdRng::seed_from_u64(seed);
        let mut users = [pair.connect(), pair.connect()];
        for client in users.iter_mut().flatten().filter(|_| seed % 2 == 1) {
            assert!(
                read_value(client.send("HELLO 3\r\n"))
                    .starts_with(b"%7\r\n$6\r\nserver\r\n$5\r\nredis\r\n")
            );
        }
        for _ in 0..40 {
            let mut lines = Vec::from_iter(
                (0..random.random_range(1..12)).map(|_| *LINES.choose(&mut random).unwrap()),
            );
            if seed % 2 == 1 && lines.contains(&"MULTI") {
                // Redis 7.0 would put a message to the publisher itself inside the array of EXEC.
                lines.retain(|line| *line != "PUBLISH K V");
            }
            lines.extend(["EXEC", OUTSIDE_TRANSACTIONS.choose(&mut random).unwrap()]);
            let script =
                Vec::from_iter(lines.iter().flat_map(|line| command(&fill(line, &mut random))));
            users.rotate_left(random.random_range(0..2));
            users[0].iter_mut().for_each(|client| _ = client.send(&script));
            println!("seed {seed}: {}", script.escape_ascii());
            for clients in &mut users {
                let [ours, theirs] = clients.each_mut().map(hear_all);
                assert_eq!(ours.escape_ascii().to_string(), theirs.escape_ascii().to_string());
            }
        }
        for client in users.iter_mut().flatten() {
            hear_all(client.send("UNSUBSCRIBE\r\nPUNSUBSCRIBE\r\n"));
        }
    }
}

#[test]
#[ignore = "needs redis-server"]
fn inline_commands_and_broken_requests_get_the_same_bytes() {
    let pair = Pair::start();
    for request in [
        "\r\n*0\r\n*-1\r\nECHO \"a\\x41\\n\\\"\"\r\nECHO 'it\\'s'\nECHO a\"b c\"\r\n  ping  \r\nRPUSH q HTTP/1.1\r\nQUIT\r\nPING\r\n",
        "ECHO \"open\r\n",
        "ECHO \"a\"b\r\n",
        "*x\r\n",
        "*99999999999\r\n",
        "*1\r\n*1\r\n",
        "*1\r\n$-1\r\n",
        "*1\r\n$999999999999\r\n",
        "POST / HTTP/1.1\r\nHost: x\r\n\r\nRPUSH q x\r\n",
    ] {
        let [ours, theirs] =
            pair.connect().map(|mut client| client.send(request).read_until_cut_off());
        assert_bytes(ours, theirs);
    }
}
