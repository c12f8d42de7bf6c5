//! Redis's lists and channels.

use crate::support::wire::http::bodies;
use crate::support::wire::redis::command;
use crate::support::{GOD_TOKEN, Site};

dialogues!(
    a_list_is_a_queue,
    a_transaction_is_answered_as_one_array,
    a_blocking_pop_waits_on_several_queues,
    a_pop_whose_client_has_gone_loses_nothing,
    a_pattern_hears_rooms_that_did_not_exist,
    a_value_that_is_too_large_costs_only_its_request,
);

fn a_list_is_a_queue(site: &Site) {
    let mut redis = site.redis();
    redis.say("RPUSH q a; RPUSH q b; lpush q c d e; LLEN q; LRANGE q 1 -2; TYPE q; EXISTS q r q");
    redis.hear(":1; :2; :5; :5; *3 $1 b $1 c $1 d; +list; :2");
    redis.say("SCAN 0 MATCH [p-r]; LPOP q; RPOP q 2").hear("*2 $1 0 *1 $1 q; $1 a; *2 $1 b $1 c");
    assert_eq!(bodies(&site.http().take("q", "max=1")), ["d"]);
    redis.say("DEL q r; LPOP q; LPOP q 2; GET q; PING");
    redis.hear(":1; $-1; *-1; -ERR unknown command 'GET', with args beginning with: 'q'; +PONG");
}

fn a_transaction_is_answered_as_one_array(site: &Site) {
    let mut redis = site.redis();
    redis.say("MULTI; RPUSH q a b; RPUSH r c; RPUSH q d; BLPOP none 0; LPOP r; EXEC");
    redis.hear("+OK; +QUEUED; +QUEUED; +QUEUED; +QUEUED; +QUEUED; *5 :2 :1 :3 *-1 $1 c");
    redis.say("MULTI; RPUSH q e; RPUSH q; EXEC; LLEN q").hear("+OK; +QUEUED");
    redis.hear("-ERR wrong number of arguments for 'rpush' command");
    redis.hear("-EXECABORT Transaction discarded because of previous errors.; :3");
}

fn a_blocking_pop_waits_on_several_queues(site: &Site) {
    let mut consumer = site.redis();
    consumer.say("BLPOP a b 0.01; BLPOP a b 0").hear("*-1");
    site.await_waiters("b", 1);
    site.redis().say("RPUSH b x").hear(":1");
    consumer.hear("*2 $1 b $1 x");
}

fn a_pop_whose_client_has_gone_loses_nothing(site: &Site) {
    let mut consumer = site.redis();
    consumer.say("BLPOP q 0");
    site.await_waiters("q", 1);
    drop(consumer);
    site.redis().say("RPUSH q x").hear(":1").say("BLPOP q 10").hear("*2 $1 q $1 x");
}

fn a_pattern_hears_rooms_that_did_not_exist(site: &Site) {
    let (mut subscriber, mut publisher) = (site.redis_as_god(), site.redis_as_god());
    subscriber.say("PSUBSCRIBE n?ws.*; SUBSCRIBE news.a");
    subscriber.hear("*3 $10 psubscribe $6 n?ws.* :1; *3 $9 subscribe $6 news.a :2");
    let god = format!("Authorization: Bearer {GOD_TOKEN}");
    let mut events = site.events_with("*.b", "?pattern=true&envelope=true", &[&god]);
    publisher.say("PUBLISH news.a x; PUBLISH news.b y; PUBLISH other z");
    let reached = [(); 3].map(|()| publisher.value()[1..].parse::<usize>().unwrap());
    // A setup's route may add to each.
    assert_eq!(reached.map(|count| count - reached[2]), [2, 2, 0]);
    assert!(events.event().ends_with(r#""room":"news.b","body":"y"}"#));
    subscriber.say("PUNSUBSCRIBE; UNSUBSCRIBE; LLEN q").hear("*3 $7 message $6 news.a $1 x");
    subscriber
        .hear("*4 $8 pmessage $6 n?ws.* $6 news.a $1 x; *4 $8 pmessage $6 n?ws.* $6 news.b $1 y");
    subscriber.hear("*3 $12 punsubscribe $6 n?ws.* :1; *3 $11 unsubscribe $6 news.a :0; :0");
}

fn a_value_that_is_too_large_costs_only_its_request(site: &Site) {
    let mut redis = site.redis();
    redis.send(command(&["RPUSH", "q", "a", &"x".repeat((1 << 20) + 1), "b"]));
    assert_eq!(redis.value(), "-ERR message is too large; the limit is 1048576 bytes");
    redis.say("LLEN q").hear(":0");
}
