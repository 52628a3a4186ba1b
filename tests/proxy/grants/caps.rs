//! How many grants there may be.

use futures_util::future::join_all;

use super::*;
use crate::support::check::assert_mentions;

#[tokio::test]
async fn past_a_users_cap_their_oldest_unlabelled_grant_ends_or_the_request_is_refused() {
    let world = World::start();
    let proxy = required(&world).set("grants.max_per_user", 3).ready().await;
    let task = [("label", "task")];
    let mut handles = vec![grant(&proxy, "bob", &[]).await];
    for terms in [&task[..], &[], &[], &task] {
        handles.push(grant(&proxy, "alice", terms).await);
    }
    let first = std::array::from_fn(|index| &handles[index]);
    assert_eq!(live(&proxy, first).await, [true, true, false, true, true]);

    let last = grant(&proxy, "alice", &task).await;
    for terms in [&task[..], &[]] {
        let reply = ask(&proxy, &jwt::for_subject("alice"), terms).await;
        let description = reply.assert_oauth_error(400, "LIMIT_REACHED", "invalid_request");
        assert_mentions(&description, &["grants.max_per_user"]);
    }
    grant(&proxy, "alice", &[("grant", &last)]).await;
    revoke(&proxy, &[("token", &last)]).await;
    grant(&proxy, "alice", &task).await;
    assert_eq!(live(&proxy, first).await, [true, true, false, false, true]);
}

#[tokio::test]
async fn past_the_cap_for_all_a_request_gets_503_and_no_grant_ends() {
    let world = World::start();
    let launch = required(&world).set("grants.max", 3);
    let proxy = launch.set("grants.max_per_user", 2).ready().await;
    let (first, second) = (
        grant(&proxy, "alice", &[]).await,
        grant(&proxy, "alice", &[]).await,
    );
    let bobs = grant(&proxy, "bob", &[]).await;
    let carol = jwt::for_subject("carol");
    let reply = ask(&proxy, &carol, &[]).await;
    let description = reply.assert_oauth_error(503, "REQUEST_REFUSED", "temporarily_unavailable");
    assert_mentions(&description, &["grants.max"]);
    assert_eq!(reply.header("retry-after"), Some("1"));

    // A user at their own cap needs no more room, and nor does an extension.
    for _ in 0..2 {
        assert_eq!(live(&proxy, [&second, &bobs]).await, [true; 2]);
        grant(&proxy, "alice", &[]).await;
    }
    assert_eq!(live(&proxy, [&first, &second]).await, [false; 2]);
    grant(&proxy, "bob", &[("grant", &bobs), ("expires_in", "1")]).await;
    until_ended(&proxy, &bobs).await;
    ask(&proxy, &carol, &[]).await.assert_status(200);
    assert_eq!(proxy.status().await["grants"], 3);
}

#[tokio::test]
async fn requests_at_once_never_pass_the_cap() {
    let world = World::start();
    let proxy = required(&world).set("grants.max", 5).ready().await;
    let jwts = Vec::from_iter((0..40).map(|n| jwt::for_subject(&format!("user-{n}"))));
    let replies = join_all(jwts.iter().map(|jwt| ask(&proxy, jwt, &[]))).await;
    let count = |status| {
        replies
            .iter()
            .filter(|reply| reply.status == status)
            .count()
    };
    assert_eq!((count(200), count(503)), (5, 35));
}

/// Asks for grants until one is refused. Gives that refusal, and how many were taken.
async fn fill(proxy: &Client, jwt: &str, terms: Fields<'_>) -> (Reply, usize) {
    for taken in 0..1000 {
        let reply = ask(proxy, jwt, terms).await;
        if reply.status != 200 {
            return (reply, taken);
        }
    }
    panic!("none was refused");
}

fn large_rule() -> String {
    format!("a.b c={}", "d".repeat(60_000))
}

#[tokio::test]
async fn one_user_has_a_share_of_the_bytes() {
    let (_world, proxy) = start().await;
    let (alice, rule) = (jwt::for_subject("alice"), large_rule());
    let oldest = ask(&proxy, &alice, &[("allow", &rule)]).await.handle();
    let (refusal, _) = fill(&proxy, &alice, &[("allow", &rule), ("label", "task")]).await;
    let description = refusal.assert_oauth_error(400, "LIMIT_REACHED", "invalid_request");
    assert_mentions(&description, &["4000 KiB", "grants.max_per_user"]);
    assert_eq!(whoami(&proxy, &oldest).await.status, 401);
    grant(&proxy, "bob", &[("allow", &rule)]).await;
}

#[tokio::test]
async fn neither_extending_nor_making_way_gets_a_user_past_that_share() {
    let world = World::start();
    let proxy = required(&world)
        .set("grants.max_per_user", 100)
        .ready()
        .await;
    let large = jwt::mint(serde_json::json!({ "sub": "alice", "padding": "x".repeat(20_000) }));
    let mut handles = Vec::new();
    for _ in 0..60 {
        handles.push(grant(&proxy, "alice", &[]).await);
    }
    let mut extended = 0;
    for handle in &handles {
        extended += usize::from(ask(&proxy, &large, &[("grant", handle)]).await.status == 200);
    }
    assert!((30..45).contains(&extended), "{extended}");

    // Together these are more than all the memory for grants.
    let rule = format!("* /x f={}a", "a|".repeat(8_000));
    for _ in 0..90 {
        grant(&proxy, "bob", &[("allow", &rule)]).await;
    }
}

#[tokio::test]
async fn grants_have_a_budget_of_bytes_which_spares_extensions_and_revoking_gives_back() {
    let world = World::start();
    let proxy = required(&world)
        .set("grants.max_per_user", 50_000)
        .ready()
        .await;
    let bobs = grant(&proxy, "bob", &[("limit", "5 * *"), ("expires_in", "600")]).await;
    let (alice, rule) = (jwt::for_subject("alice"), large_rule());
    let (_, large) = fill(&proxy, &alice, &[("allow", &rule)]).await;
    let (full, small) = fill(&proxy, &alice, &[]).await;
    let description = full.assert_oauth_error(503, "REQUEST_REFUSED", "temporarily_unavailable");
    assert_mentions(&description, &["memory"]);
    grant(&proxy, "bob", &[("grant", &bobs)]).await;
    assert_eq!(call_as(&proxy, &bobs).await.subject(), "bob");

    assert_eq!(revoke(&proxy, &[("token", &alice)]).await, large + small);
    eventually("room", async || {
        ask(&proxy, &alice, &[("allow", &rule)]).await.status == 200
    })
    .await;
}
