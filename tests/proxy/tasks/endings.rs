//! Why a handle ended.

use super::*;
use crate::grants::{revoke, until_ended};
use crate::support::jwt;

/// A call, a request for a child and an extension are all told the same.
async fn assert_ended(agent: &Agent<'_>, reason: &str) {
    let call = agent.send("GET", "/a", "").await;
    call.assert_error(401, "GRANT_ENDED");
    assert_eq!(call.json()["json"]["data"]["reason"], reason);
    let (user, terms) = (jwt::for_subject("alice"), [("grant", &*agent.handle)]);
    for refusal in [agent.ask(&[]).await, ask(agent.proxy, &user, &terms).await] {
        assert_eq!(refusal.header("swirls-proxy-error"), Some("GRANT_ENDED"));
        assert_eq!(refusal.json()["reason"], reason);
    }
}

#[tokio::test]
async fn the_reason_is_told_even_after_the_room_was_needed() {
    let (_world, launch) = echoing();
    let proxy = launch.set("grants.max", 2).ready().await;
    let revoked = Agent::new(&proxy, &[]).await;
    let child = revoked.child(&[]).await;
    let expired = Agent::new(&proxy, &[("expires_in", "1")]).await;
    let unknown = Agent {
        proxy: &proxy,
        handle: format!("spg_{}", "A".repeat(43)),
    };
    revoke(&proxy, &[("token", &revoked.handle)]).await;
    until_ended(&proxy, &expired.handle).await;
    for subject in ["bob", "carol"] {
        assert_ended(&revoked, "revoked").await;
        assert_ended(&child, "revoked").await;
        assert_ended(&expired, "expired").await;
        assert_ended(&unknown, "unknown").await;
        grant(&proxy, subject, &[]).await;
    }
}
