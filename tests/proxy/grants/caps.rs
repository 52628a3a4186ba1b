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
    let launch = required(&world).in_memory().set("grants.max", 3);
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
    let launch = required(&world).in_memory();
    let proxy = launch.set("grants.max", 5).ready().await;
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

async fn start_small() -> (World, Proxy) {
    let world = World::start();
    let launch = required(&world).in_memory().set("max_connections", 1024);
    (world, launch.ready().await)
}

#[tokio::test]
async fn one_user_has_a_share_of_the_bytes_which_revoking_gives_back() {
    let (_world, proxy) = start_small().await;
    let (alice, rule) = (jwt::for_subject("alice"), large_rule());
    let oldest = grant(&proxy, "alice", &[]).await;
    let (refusal, taken) = fill(&proxy, &alice, &[("allow", &rule)]).await;
    let description = refusal.assert_oauth_error(503, "REQUEST_REFUSED", "temporarily_unavailable");
    assert_mentions(&description, &["memory for grants"]);
    assert!((50..170).contains(&taken), "{taken}");
    grant(&proxy, "bob", &[("allow", &rule)]).await;

    // A longer JWT takes more, but one that is a little longer always fits.
    fill(&proxy, &alice, &[]).await;
    for (padding, status) in [(20_000, 503), (40, 200)] {
        let jwt = jwt::mint(json!({ "sub": "alice", "padding": "x".repeat(padding) }));
        let reply = ask(&proxy, &jwt, &[("grant", &oldest)]).await;
        assert_eq!(reply.status, status, "{reply:?}");
    }
    revoke(&proxy, &[("token", &alice)]).await;
    grant(&proxy, "alice", &[("allow", &rule)]).await;
}

#[tokio::test]
async fn a_grant_has_the_room_for_its_counts_whoever_fills_the_memory() {
    let (_world, proxy) = start_small().await;
    let limits = Vec::from_iter((1..100).map(|hours| format!("1/{hours}h * *")));
    let limits = Vec::from_iter(limits.iter().map(|limit| ("limit", &**limit)));
    let mut handles = Vec::new();
    for user in 0..20 {
        let jwt = jwt::for_subject(&format!("user-{user}"));
        while let reply @ Reply { status: 200, .. } = ask(&proxy, &jwt, &limits).await {
            handles.push(reply.handle());
        }
    }
    assert!(handles.len() > 400, "{}", handles.len());
    for handle in &handles {
        call_as(&proxy, handle).await.assert_status(200);
    }
}
