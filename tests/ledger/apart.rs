//! Deployments that share a store and even a key share nothing else.

use crate::rig::*;
use crate::support::Upstream;

async fn assert_apart(site: &Site, other: Launch) {
    let (ours, theirs) = ([site.launch.ready().await], [other.ready().await]);
    let handle = grant(&ours[0], "alice", &[]).await;
    assert_eq!(use_up(&ours, &handle, LIMITED).await, 5);

    assert_ended(&theirs, &handle, "unknown").await;
    assert_eq!(revoke(&theirs[0], &[("token", &handle)]).await, 0);
    assert_eq!(sign_out(&theirs[0], "alice").await, 0);
    assert_eq!(
        use_up(&theirs, &jwt::for_subject("alice"), LIMITED).await,
        5
    );
    assert_works(&ours, &handle).await;
}

#[tokio::test]
async fn under_two_names() {
    let site = Site::start().await;
    assert_apart(&site, site.launch.clone().set("ledger.name", "team-b")).await;
    let name = |key: Vec<u8>| key.split(|&byte| byte == b':').next().unwrap().to_vec();
    let mut names = Vec::from_iter(site.store.keys().into_iter().map(name));
    names.sort();
    names.dedup();
    assert_eq!(names, [&b"swirls-proxy"[..], b"team-b"]);
}

#[tokio::test]
async fn with_two_upstreams() {
    let site = Site::start().await;
    let staging = Upstream::start(&site.world.auth.tokens, None);
    assert_apart(
        &site,
        site.launch.clone().set("upstream.url", staging.url()),
    )
    .await;
}

#[tokio::test]
async fn even_if_the_records_of_one_are_copied_to_the_other() {
    let site = Site::start().await;
    let handle = grant(&*site.launch.ready().await, "alice", &[]).await;
    for key in site.store.keys() {
        let copy = [b"team-b", &key["swirls-proxy".len()..]].concat();
        site.store.ask::<()>("COPY", (key, copy));
    }
    let theirs = site.launch.clone().set("ledger.name", "team-b");
    assert_ended(&[theirs.ready().await], &handle, "unknown").await;
}
