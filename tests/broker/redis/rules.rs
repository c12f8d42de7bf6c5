//! Rights, hooks, routes and limits.

use crate::support::files::{Files, reload, start};
use crate::support::wire::minimonkey::{Dialect, ENTER};
use crate::support::wire::redis::command;
use crate::support::{Broker, Launch};

const NO_KEYS: &str =
    "-NOPERM this user has no permissions to access one of the keys used as arguments";
const NO_CHANNELS: &str =
    "-NOPERM this user has no permissions to access one of the channels used as arguments";

#[test]
fn a_token_is_the_password_and_a_user_sees_only_its_own() {
    let broker = start(
        "user = [{ name = 'anonymous' }, { name = 'u', token = 't', send = ['queue:*', 'room:*'], receive = ['queue:own*', 'room:own*'] }]",
    );
    let mut redis = broker.redis();
    redis
        .say("RPUSH own x; PUBLISH own x; PSUBSCRIBE *")
        .hear(NO_KEYS)
        .hear(NO_CHANNELS)
        .hear(NO_CHANNELS);
    redis
        .say("HELLO 3 AUTH u wrong")
        .hear("-WRONGPASS invalid username-password pair or user is disabled.");
    redis
        .say("AUTH t; LPOP own; RPUSH own x; RPUSH other y; SCAN 0")
        .hear("+OK; $-1; :1; :1; *2 $1 0 *1 $3 own");
    for denied in
        ["DEL own", "LPOP other", "BLPOP own other 0", "LRANGE other 0 -1", "EXISTS own other"]
    {
        redis.say(denied).hear(NO_KEYS);
    }
    redis.say("SUBSCRIBE own other").hear(NO_CHANNELS).say("HELLO 3 AUTH default t").value();
    redis.say("PSUBSCRIBE *; PUBLISH other x; PUBLISH own y");
    redis.hear(">3 $10 psubscribe $1 * :1; :0; >4 $8 pmessage $1 * $3 own $1 y; :1");
}

#[test]
fn rooms_are_open_only_while_nobody_can_log_in() {
    let files = Files::new("hooks = 'hooks.luau'");
    files.write("hooks.luau", "");
    let listeners =
        "serve --listen redis=127.0.0.1:0,http=127.0.0.1:0,minimonkey=127.0.0.1:0,ops=127.0.0.1:0";
    let mut broker = files.given_to(Launch::quintet(listeners)).start();
    let mut subscriber = broker.redis();
    subscriber.say("SUBSCRIBE news").hear("*3 $9 subscribe $4 news :1");
    broker.minimonkey(Dialect::LittleEndian).fails_as("login", ENTER, "news");
    broker.http().post("/v1/rooms/news/messages", "hi").ok();
    subscriber.hear("*3 $7 message $4 news $2 hi");

    files.write("hooks.luau", "function on_auth() end");
    reload(&mut broker);
    subscriber.expect_closed();
    for shut in [broker, Broker::start("")] {
        shut.redis().say("PUBLISH news hi").hear(NO_CHANNELS);
    }
}

#[test]
fn a_push_to_a_full_queue_is_held_back_and_is_all_or_nothing() {
    let broker = start("stall_timeout = '500ms'\nqueue = [{ match = 'q', max_length = 2 }]");
    let mut redis = broker.redis();
    redis.say("RPUSH q a; MULTI; RPUSH r x; RPUSH q b c; EXEC; LLEN r; LLEN q");
    redis.hear(":1; +OK; +QUEUED; +QUEUED; *2 -OOM queue is full -OOM queue is full; :0; :1");

    let broker = start("queue = [{ match = 'q', max_length = 1 }]");
    let (mut patient, mut gone) = (broker.redis(), broker.redis());
    patient.say("RPUSH q a; RPUSH q b").hear(":1").expect_silence(100);
    gone.say("RPUSH q c").expect_silence(100);
    drop(gone);
    broker.await_connections("redis", 1);
    broker.redis().say("LPOP q").hear("$1 a");
    patient.hear(":1").say("LPOP q; BLPOP q 0.3").hear("$1 b; *-1");
}

#[test]
fn hooks_and_routes_apply() {
    let files = Files::new(
        "hooks = 'hooks.luau'\nroute = [{ from = 'room:r', to = ['queue:a', 'queue:b'] }]",
    );
    files.write(
        "hooks.luau",
        "function on_send(msg, conn)
           if msg.body == 'bad' then return false, 'not\\r\\nthat' end
           msg.drop = msg.body == 'noise'
           msg.body = conn.protocol .. ':' .. msg.body
         end",
    );
    let broker = files.serve().start();
    let mut redis = broker.redis_as_god();
    redis.say("RPUSH q noise; LLEN q; RPUSH q x bad; RPUSH q bad; RPUSH q y; PUBLISH r z; LPOP q 9; LPOP b");
    redis.hear(":1; :0; -ERR not  that; -ERR not  that; :1; :2; *1 $7 redis:y; $7 redis:z");
}

#[test]
fn a_confirmed_push_survives_a_kill() {
    let files = Files::new("data_dir = 'data'");
    let broker = files.serve().start();
    broker.redis().say("RPUSH q a; RPUSH q b c").hear(":1; :3");
    broker.kill();
    files.serve().start().redis().say("LRANGE q 0 -1").hear("*3 $1 a $1 b $1 c");
}

#[test]
fn a_scan_goes_on_over_another_connection() {
    let broker = Broker::start("");
    let mut redis = broker.redis();
    for number in 0..1500 {
        redis.say(&format!("RPUSH q{number:04} x")).hear(":1");
    }
    let first = redis.say("SCAN 0").value();
    let [_, _, cursor, count, ..] = Vec::from_iter(first.split(' '))[..] else { panic!("{first}") };
    assert_eq!(count, "*1000");
    assert!(
        broker.redis().say(&format!("SCAN {cursor}")).value().starts_with("*2 $1 0 *500 $5 q1000")
    );
}

#[test]
fn requests_transactions_and_patterns_have_limits() {
    let broker = Broker::start("--max-message 1KiB --max-request 16KiB");
    let (mut redis, value) = (broker.redis_as_god(), "x".repeat(1000));
    let too_large = "-ERR request or transaction is too large; the limit is 16384 bytes";
    redis.send(command(&[vec!["RPUSH", "q"], vec![&value; 20]].concat()));
    assert_eq!(redis.value(), too_large);
    redis.say("MULTI").hear("+OK");
    let answers = Vec::from_iter((0..20).map(|_| redis.say(&format!("RPUSH q {value}")).value()));
    assert!(answers.iter().any(|answer| answer == too_large));
    redis
        .say("EXEC; LLEN q")
        .hear("-EXECABORT Transaction discarded because of previous errors.; :0");

    let patterns = Vec::from_iter((0..1001).map(|number| format!("{number}*")));
    redis.say(&format!("PSUBSCRIBE {}; PUBLISH 1 x", patterns.join(" ")));
    redis.hear("-ERR too many subscriptions to patterns; :0");
}
