//! MiniMonkey: logins, rights and their revocation.

use crate::support::wire::minimonkey::Dialect::LittleEndian;
use crate::support::wire::minimonkey::*;
use crate::support::{GOD_TOKEN, Site, takes_at_least};

dialogues! {
    nothing_works_before_login,
    a_failed_login_is_answered_late_and_may_be_retried,
    replies_stay_in_order_behind_a_failed_login,
    failed_logins_delay_nobody_else,
    a_token_is_1_to_255_bytes,
    a_login_alone_gives_no_rights,
    each_right_allows_a_login_and_one_thing_in_one_room,
    an_admin_grants_and_revokes_rights_but_not_logins,
    revoking_one_right_leaves_the_others,
    a_token_that_lost_its_only_right_cannot_log_in,
    a_forward_needs_the_admin_right_on_both_rooms,
    a_revoked_subscriber_gets_nothing_more,
    an_event_stream_ends_with_its_granted_right,
    revoking_a_login_closes_its_connections,
    a_revoked_login_comes_back_only_by_add_login_and_without_its_rights,
}

#[track_caller]
fn expect_no_login(site: &Site, token: &str) {
    site.minimonkey(LittleEndian).fails(LOGIN, token);
}

fn nothing_works_before_login(site: &Site) {
    for dialect in Dialect::BOTH {
        let mut client = site.minimonkey(dialect);
        for code in ENTER..=DEBUG {
            client.fails_as("login", code, "x");
        }
        client.ok(LOGIN, GOD_TOKEN).fails_as("room", PUBLISH, "x");
    }
}

fn a_failed_login_is_answered_late_and_may_be_retried(site: &Site) {
    for dialect in Dialect::BOTH {
        let mut client = site.minimonkey(dialect);
        takes_at_least(500, || {
            client.fails(LOGIN, &GOD_TOKEN[..4]);
        });
        client.fails_as("login", ENTER, "news").ok(LOGIN, GOD_TOKEN);
    }
    site.await_metric("quintet_failed_logins_total", 2);
}

fn replies_stay_in_order_behind_a_failed_login(site: &Site) {
    let logins = ["wrong", GOD_TOKEN].map(|token| LittleEndian.frame(LOGIN, token));
    site.connect("minimonkey")
        .send(logins.concat())
        .half_close()
        .expect(LittleEndian.failure("login"))
        .expect(LittleEndian.success("login"));
}

/// If the delays held up the broker, they would add up to more than a client waits.
fn failed_logins_delay_nobody_else(site: &Site) {
    let mut strangers: Vec<_> = (0..60).map(|_| site.connect("minimonkey")).collect();
    for stranger in &mut strangers {
        stranger.send(LittleEndian.frame(LOGIN, "wrong"));
    }
    site.god_in("news").ok(PUBLISH, "hi");
    for stranger in &mut strangers {
        stranger.expect(LittleEndian.failure("login"));
    }
}

fn a_token_is_1_to_255_bytes(site: &Site) {
    let mut god = site.god_in("news");
    for token in [vec![b'x'], vec![0xFF; 255]] {
        god.ok(ADD_LOGIN, &token);
        for dialect in Dialect::BOTH {
            site.minimonkey(dialect).ok(LOGIN, &token);
        }
    }
    for token in [vec![], vec![b'x'; 256]] {
        god.fails(ADD_LOGIN, &token).fails(ADD_PUBLISH, &token);
    }
    expect_no_login(site, "");
}

fn a_login_alone_gives_no_rights(site: &Site) {
    site.god_in("news").ok(ADD_LOGIN, "guest");
    let mut guest = site.user_in("guest", "news");
    let codes = [PUBLISH, SUBSCRIBE, LINK, UNLINK].into_iter();
    for code in codes.chain(ADD_ADMIN..=REVOKE_LOGIN) {
        guest.fails(code, "guest");
    }
    guest.ok(DEBUG, "still here");
}

fn each_right_allows_a_login_and_one_thing_in_one_room(site: &Site) {
    let rights = [
        ("admin", ADD_ADMIN, ADD_PUBLISH),
        ("publisher", ADD_PUBLISH, PUBLISH),
        ("subscriber", ADD_SUBSCRIBE, SUBSCRIBE),
    ];
    for (token, grant, allowed) in rights {
        site.god_in("news").ok(grant, token);
        let mut user = site.user_in(token, "other");
        user.fails(allowed, "x").ok(ENTER, "news");
        for (_, _, code) in rights {
            if code != allowed {
                user.fails(code, "x");
            }
        }
        user.ok(allowed, "x");
    }
}

fn an_admin_grants_and_revokes_rights_but_not_logins(site: &Site) {
    site.god_in("news").ok(ADD_ADMIN, "admin").ok(ADD_LOGIN, "user");
    let mut admin = site.user_in("admin", "news");
    let mut user = site.user_in("user", "news");
    for (grant, revoke, action) in [
        (ADD_ADMIN, REVOKE_ADMIN, ADD_PUBLISH),
        (ADD_PUBLISH, REVOKE_PUBLISH, PUBLISH),
        (ADD_SUBSCRIBE, REVOKE_SUBSCRIBE, SUBSCRIBE),
    ] {
        admin.ok(grant, "user");
        user.ok(action, "x");
        admin.ok(revoke, "user");
        user.fails(action, "x");
    }
    admin.fails(ADD_LOGIN, "other").fails(REVOKE_LOGIN, "user");
}

fn revoking_one_right_leaves_the_others(site: &Site) {
    let mut god = site.god_in("other");
    god.ok(ADD_PUBLISH, "user").ok(ENTER, "news");
    god.ok(ADD_PUBLISH, "user").ok(ADD_SUBSCRIBE, "user");
    god.ok(REVOKE_PUBLISH, "user");

    let mut user = site.user_in("user", "news");
    user.fails(PUBLISH, "x").ok(SUBSCRIBE, "x");
    user.ok(ENTER, "other").ok(PUBLISH, "x");
}

fn a_token_that_lost_its_only_right_cannot_log_in(site: &Site) {
    let mut god = site.god_in("news");
    god.ok(ADD_PUBLISH, "user").ok(REVOKE_PUBLISH, "user");
    expect_no_login(site, "user");
}

fn a_forward_needs_the_admin_right_on_both_rooms(site: &Site) {
    let mut god = site.god_in("a");
    god.ok(ADD_ADMIN, "admin");
    let mut admin = site.user_in("admin", "a");
    admin.fails(LINK, "b").fails(UNLINK, "b");
    admin.ok(ENTER, "b").fails(LINK, "a").fails(UNLINK, "a");

    god.ok(ENTER, "b").ok(ADD_ADMIN, "admin");
    admin.ok(LINK, "a").ok(UNLINK, "a");
}

fn a_revoked_subscriber_gets_nothing_more(site: &Site) {
    let mut god = site.god_in("news");
    god.ok(ADD_LOGIN, "user").ok(ADD_SUBSCRIBE, "user");
    let mut user = site.user_in("user", "news");
    user.ok(SUBSCRIBE, "tag");
    let mut publisher = site.god_in("news");
    publisher.ok(PUBLISH, "before");
    user.expect_delivery("tag", "before");

    god.ok(REVOKE_SUBSCRIBE, "user");
    publisher.ok(PUBLISH, "secret");
    god.ok(ADD_SUBSCRIBE, "user");
    user.ok(SUBSCRIBE, "tag");
    publisher.ok(PUBLISH, "after");
    user.expect_delivery("tag", "after");
}

fn an_event_stream_ends_with_its_granted_right(site: &Site) {
    let mut god = site.god_in("news");
    god.ok(ADD_LOGIN, "user").ok(ADD_SUBSCRIBE, "user");
    let mut events = site.events("news", &["Authorization: Bearer user"]);
    god.ok(REVOKE_SUBSCRIBE, "user");
    assert!(events.client.read_until_cut_off().ends_with(b"0\r\n\r\n"));
}

fn revoking_a_login_closes_its_connections(site: &Site) {
    let mut god = site.god_in("news");
    god.ok(ADD_SUBSCRIBE, "user").ok(ADD_LOGIN, "other");
    let mut idle = site.user_in("user", "elsewhere");
    let mut subscribed = site.user_in("user", "news");
    subscribed.ok(SUBSCRIBE, "tag");
    let mut other = site.user_in("other", "news");

    god.ok(REVOKE_LOGIN, "user").ok(PUBLISH, "secret");
    idle.expect_closed();
    subscribed.expect_closed();
    site.await_disconnects("revoked", 2);
    other.ok(DEBUG, "still here");
}

fn a_revoked_login_comes_back_only_by_add_login_and_without_its_rights(site: &Site) {
    let mut god = site.god_in("news");
    god.ok(ADD_PUBLISH, "user").ok(REVOKE_LOGIN, "user");
    god.ok(ADD_SUBSCRIBE, "user");
    expect_no_login(site, "user");

    god.ok(ADD_LOGIN, "user");
    site.user_in("user", "news").fails(PUBLISH, "x");
}
