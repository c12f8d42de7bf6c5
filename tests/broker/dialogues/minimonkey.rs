//! MiniMonkey: dialects, publishing, forwards and death messages.

use std::thread;

use crate::support::wire::minimonkey::Dialect::{BigEndian, LittleEndian};
use crate::support::wire::minimonkey::*;
use crate::support::{GOD_TOKEN, Site};

dialogues! {
    the_first_frame_picks_the_dialect,
    later_frames_do_not_change_the_dialect,
    the_top_bit_of_a_code_marks_a_big_endian_length,
    each_subscriber_gets_its_own_tag_in_its_own_dialect,
    a_body_may_fill_a_frame,
    a_room_stores_nothing,
    the_room_stays_current_until_changed,
    a_room_needs_a_name,
    subscribing_again_replaces_the_tag,
    an_empty_tag_becomes_the_name_of_the_room,
    a_publisher_that_subscribes_hears_itself,
    deliveries_from_many_rooms_are_never_interleaved,
    some_codes_need_a_current_room,
    an_unknown_code_fails_and_the_connection_goes_on,
    a_forward_goes_one_way_until_it_is_stopped,
    forwards_chain_through_rooms_without_subscribers,
    a_message_reaches_each_room_once_despite_loops,
    an_enabled_death_message_is_published_at_the_end,
    a_death_message_that_is_not_enabled_is_not_published,
    a_death_message_needs_the_publish_right_to_the_last,
}

/// Closes a connection and waits until the broker has noticed.
#[track_caller]
fn hang_up(site: &Site, mut client: MiniMonkey) {
    let open = site.metric("quintet_connections{protocol=\"minimonkey\"}");
    client.half_close().expect_closed();
    site.await_connections("minimonkey", open - 1);
}

fn the_first_frame_picks_the_dialect(site: &Site) {
    let mut god = site.god_in("news");
    god.ok(ADD_LOGIN, "ABCD");
    let first = |frame: &[u8], reply: &[u8]| {
        site.connect("minimonkey").send(frame).expect(reply);
    };
    first(b"\x01\x00\x04ABCD", b"\xFF\x00\x10login successful");
    first(b"\x01\x04\x00ABCD", b"\x7F\x10\x00login successful");
    first(b"\x81\x00\x04ABCD", b"\x7F\x10\x00login successful");
    first(b"\x02\x00\x04news", b"\xEE\x00\x0Dlogin failure");
    first(b"\x02\x04\x00news", b"\x7E\x0D\x00login failure");
    first(b"\x22\x00\x00", b"\x7E\x0D\x00login failure");
}

fn later_frames_do_not_change_the_dialect(site: &Site) {
    // The length bytes are 00 01 in one dialect and 01 00 in the other.
    for dialect in Dialect::BOTH {
        let mut client = site.minimonkey(dialect);
        client.ok(LOGIN, GOD_TOKEN).ok(ENTER, "news");
        client.ok(PUBLISH, [b'x'; 256]).ok(PUBLISH, "x");
    }
}

fn the_top_bit_of_a_code_marks_a_big_endian_length(site: &Site) {
    let mut subscriber = site.subscriber("news");
    for dialect in Dialect::BOTH {
        let mut client = site.minimonkey(dialect);
        client.ok(LOGIN, GOD_TOKEN);
        client.send(b"\x82\x00\x04news");
        client.expect(dialect.success("enter"));
        client.send(BigEndian.frame(0x83, [b'x'; 300]));
        client.expect(dialect.success("publish"));
        subscriber.expect_delivery("news", [b'x'; 300]);
        client.send(b"\xFF\x00\x02hi");
        client.expect(dialect.success("debug"));
    }
}

fn each_subscriber_gets_its_own_tag_in_its_own_dialect(site: &Site) {
    let mut big = site.minimonkey(BigEndian);
    big.ok(LOGIN, GOD_TOKEN).ok(ENTER, "news").ok(SUBSCRIBE, "B");
    let mut little = site.god_in("news");
    little.ok(SUBSCRIBE, "LE");

    site.god_in("news").ok(PUBLISH, "hello");
    big.expect(b"\x02\x00\x01B\x03\x00\x05hello");
    little.expect(b"\x02\x02\x00LE\x03\x05\x00hello");
}

fn a_body_may_fill_a_frame(site: &Site) {
    let body = vec![b'x'; 65_535];
    let mut subscriber = site.subscriber("news");
    for dialect in Dialect::BOTH {
        let mut publisher = site.minimonkey(dialect);
        publisher.ok(LOGIN, GOD_TOKEN).ok(ENTER, "news");
        publisher.ok(PUBLISH, &body);
        subscriber.expect_delivery("news", &body);
    }
}

fn a_room_stores_nothing(site: &Site) {
    let mut publisher = site.god_in("news");
    publisher.ok(PUBLISH, "unheard");
    site.await_dropped("no_subscriber", 1);
    let mut subscriber = site.subscriber("news");
    publisher.ok(PUBLISH, "heard");
    subscriber.expect_delivery("news", "heard");
}

fn the_room_stays_current_until_changed(site: &Site) {
    let (mut a, mut b) = (site.subscriber("a"), site.subscriber("b"));
    let mut publisher = site.god_in("a");
    publisher.ok(PUBLISH, "one").ok(PUBLISH, "two");
    publisher.ok(ENTER, "b").ok(PUBLISH, "three");
    publisher.ok(ENTER, "a").ok(PUBLISH, "four");
    for body in ["one", "two", "four"] {
        a.expect_delivery("a", body);
    }
    b.expect_delivery("b", "three");
}

fn a_room_needs_a_name(site: &Site) {
    site.god_in("news").fails(ENTER, "");
}

fn subscribing_again_replaces_the_tag(site: &Site) {
    let mut subscriber = site.god_in("news");
    subscriber.ok(SUBSCRIBE, "old").ok(SUBSCRIBE, "new");
    site.god_in("news").ok(PUBLISH, "one").ok(PUBLISH, "two");
    subscriber.expect_delivery("new", "one");
    subscriber.expect_delivery("new", "two");
}

fn an_empty_tag_becomes_the_name_of_the_room(site: &Site) {
    let mut subscriber = site.god_in("news");
    subscriber.ok(SUBSCRIBE, "");
    site.god_in("news").ok(PUBLISH, "hi");
    subscriber.expect_delivery("news", "hi");
}

fn a_publisher_that_subscribes_hears_itself(site: &Site) {
    let mut client = site.subscriber("news");
    client.send(LittleEndian.frame(PUBLISH, "hi"));
    let mut frames = [(); 3].map(|()| client.read_frame());
    // The reply may come on either side of the delivery.
    if frames[0].0 != ENTER {
        frames.rotate_left(1);
    }
    let expected = [(ENTER, "news"), (PUBLISH, "hi"), (0x7F, "publish successful")];
    assert_eq!(frames, expected.map(|(code, text)| (code, text.into())));
}

fn deliveries_from_many_rooms_are_never_interleaved(site: &Site) {
    let rooms = ["a", "b", "c"];
    let mut subscriber = site.god_in("a");
    for room in rooms {
        subscriber.ok(ENTER, room).ok(SUBSCRIBE, room);
    }
    thread::scope(|scope| {
        for room in rooms {
            scope.spawn(move || {
                let mut publisher = site.god_in(room);
                for n in 0..200 {
                    publisher.ok(PUBLISH, format!("{room}{n}"));
                }
            });
        }
        let mut next = [0; 3];
        for _ in 0..600 {
            let (code, tag) = subscriber.read_frame();
            assert_eq!(code, ENTER);
            let from = rooms.iter().position(|r| r.as_bytes() == tag).unwrap();
            let body = format!("{}{}", rooms[from], next[from]);
            subscriber.expect(LittleEndian.frame(PUBLISH, body));
            next[from] += 1;
        }
    });
}

fn some_codes_need_a_current_room(site: &Site) {
    for dialect in Dialect::BOTH {
        let mut client = site.minimonkey(dialect);
        client.ok(LOGIN, GOD_TOKEN);
        let codes = [PUBLISH, SUBSCRIBE, LINK, UNLINK].into_iter();
        for code in codes.chain(ADD_ADMIN..=REVOKE_SUBSCRIBE) {
            client.fails_as("room", code, "x");
        }
        client.ok(ADD_LOGIN, "x").ok(REVOKE_LOGIN, "x");
        client.ok(DEATH_BODY, "x").ok(DEATH_ROOM, "x");
        client.ok(ENABLE_DEATH, "").ok(DISABLE_DEATH, "");
        client.ok(DEBUG, "x");
    }
}

fn an_unknown_code_fails_and_the_connection_goes_on(site: &Site) {
    for dialect in Dialect::BOTH {
        let mut client = site.minimonkey(dialect);
        client.ok(LOGIN, GOD_TOKEN);
        for code in [0x00, 0x05, 0x18, 0x24, 0x32, 0x7E] {
            client.fails_as("code", code, "ignored");
        }
        client.ok(ENTER, "news");
    }
}

fn a_forward_goes_one_way_until_it_is_stopped(site: &Site) {
    let (mut a, mut b) = (site.subscriber("a"), site.subscriber("b"));
    let (mut in_a, mut in_b) = (site.god_in("a"), site.god_in("b"));
    in_a.ok(LINK, "b").ok(PUBLISH, "forwarded");
    a.expect_delivery("a", "forwarded");
    b.expect_delivery("b", "forwarded");

    in_b.ok(PUBLISH, "only b");
    b.expect_delivery("b", "only b");
    in_a.ok(UNLINK, "b").ok(PUBLISH, "only a");
    a.expect_delivery("a", "only a");
    in_b.ok(PUBLISH, "end");
    b.expect_delivery("b", "end");
}

fn forwards_chain_through_rooms_without_subscribers(site: &Site) {
    site.god_in("a").ok(LINK, "b").ok(ENTER, "b").ok(LINK, "c");
    let mut subscriber = site.subscriber("c");
    site.god_in("a").ok(PUBLISH, "hi");
    subscriber.expect_delivery("c", "hi");
}

fn a_message_reaches_each_room_once_despite_loops(site: &Site) {
    let mut god = site.god_in("a");
    for link in ["ab", "ab", "ac", "bd", "cd", "da", "cb", "bc"] {
        let (from, to) = link.split_at(1);
        god.ok(ENTER, from).ok(LINK, to);
    }
    let mut subscribers = ["a", "b", "c", "d"].map(|room| (room, site.subscriber(room)));
    for start in ["a", "b", "c", "d"] {
        god.ok(ENTER, start).ok(PUBLISH, start);
        for (room, subscriber) in &mut subscribers {
            subscriber.expect_delivery(room, start);
        }
    }
}

fn an_enabled_death_message_is_published_at_the_end(site: &Site) {
    let mut subscriber = site.subscriber("graves");
    let mut mortal = site.god_in("elsewhere");
    mortal.ok(DEATH_BODY, "draft").ok(DEATH_ROOM, "graves");
    mortal.ok(ENABLE_DEATH, "").ok(DEATH_BODY, "gone");
    site.god_in("graves").ok(PUBLISH, "still alive");
    subscriber.expect_delivery("graves", "still alive");

    drop(mortal);
    subscriber.expect_delivery("graves", "gone");
}

fn a_death_message_that_is_not_enabled_is_not_published(site: &Site) {
    let mut subscriber = site.subscriber("graves");
    let [never, mut disabled] = ["never enabled", "disabled"].map(|body| {
        let mut mortal = site.god_in("graves");
        mortal.ok(DEATH_BODY, body).ok(DEATH_ROOM, "graves");
        mortal
    });
    disabled.ok(ENABLE_DEATH, "").ok(DISABLE_DEATH, "");
    hang_up(site, never);
    hang_up(site, disabled);

    site.god_in("graves").ok(PUBLISH, "end");
    subscriber.expect_delivery("graves", "end");
}

fn a_death_message_needs_the_publish_right_to_the_last(site: &Site) {
    let mut subscriber = site.subscriber("graves");
    let mut god = site.god_in("graves");
    god.ok(ADD_LOGIN, "mortal");
    let mut mortal = site.user_in("mortal", "graves");
    mortal.ok(DEATH_BODY, "gone").fails(DEATH_ROOM, "graves");

    god.ok(ADD_PUBLISH, "mortal");
    mortal.ok(DEATH_ROOM, "graves").ok(ENABLE_DEATH, "");
    god.ok(REVOKE_PUBLISH, "mortal");
    hang_up(site, mortal);

    god.ok(PUBLISH, "end");
    subscriber.expect_delivery("graves", "end");
}
