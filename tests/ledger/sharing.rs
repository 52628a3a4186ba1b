//! A grant is the same at every proxy.

use std::time::Instant;

use futures_util::future::join_all;

use crate::rig::*;

#[tokio::test]
async fn a_handle_works_anywhere_under_its_rules_with_no_new_exchange() {
    let site = Site::start().await;
    let [issuer, others @ ..] = site.fleet().await;
    let terms = [
        ("allow", "POST /a/*"),
        ("deny", "* /a/not"),
        ("label", "task"),
    ];
    let handle = grant(&issuer, "alice", &terms).await;
    let child = child_of(&others[0], &handle, &[("deny", "* /a/root")]).await;
    let id = who(&issuer, &handle).await["grant_id"].take();
    drop(issuer);

    for proxy in &others {
        for handle in [&handle, &child] {
            assert_eq!(send(proxy, handle, "/a/any").await.subject(), "alice");
        }
        for (path, statuses) in [
            ("/a/root", [200, 403]),
            ("/a/not", [403; 2]),
            ("/b", [403; 2]),
        ] {
            for (handle, status) in [&handle, &child].into_iter().zip(statuses) {
                assert_eq!(send(proxy, handle, path).await.status, status, "{path}");
            }
        }
        let told = who(proxy, &handle).await;
        assert_eq!((&told["grant_id"], &told["label"]), (&id, &json!("task")));
    }
    assert_eq!(site.world.auth.exchange_count(), 1);
}

#[tokio::test]
async fn a_token_that_one_proxy_renews_serves_the_others() {
    let site = Site::start().await;
    let fleet = site.fleet().await;
    let handle = grant(&fleet[0], "alice", &[]).await;
    site.world.auth.tokens.revoke_all();
    assert_eq!(call_as(&fleet[1], &handle).await.subject(), "alice");
    // This follows the new token to the store.
    who(&fleet[1], &handle).await;
    assert_eq!(call_as(&fleet[2], &handle).await.subject(), "alice");
    assert_eq!(site.world.auth.exchange_count(), 2);
}

#[tokio::test]
async fn a_value_opens_the_next_step_elsewhere_as_soon_as_its_reply_is_in() {
    let site = Site::start().await;
    let fleet = site.fleet().await;
    let terms = [
        ("allow", RUN),
        ("allow", &format!("{READ} id=$execution")),
        ("remember", &format!("order order {READ}")),
        ("allow", "POST /orders/$order"),
    ];
    let root = grant(&fleet[0], "alice", &terms).await;
    let child = child_of(&fleet[1], &root, &[]).await;
    for step in 0..12 {
        let [first, second, third] = [0, 1, 2].map(|n| &fleet[(step + n) % 3]);
        let (id, order) = (format!("e{step}"), format!("o{step}"));
        let read = json!({ "id": id, "order": order });
        let path = format!("/orders/{order}");
        assert_eq!(rpc(second, &root, READ, read.clone()).await.status, 403);
        assert_eq!(send(third, &child, &path).await.status, 403);
        let started = rpc(first, &child, RUN, json!({ "executionId": id })).await;
        started.assert_status(200);
        rpc(second, &root, READ, read).await.assert_status(200);
        send(third, &child, &path).await.assert_status(200);
    }
    // Its reply has no id, so its outcome stays unknown.
    rpc(&fleet[0], &child, RUN, json!({})).await;
    let orders = Value::from_iter((0..12).map(|step| format!("o{step}")));
    for proxy in &fleet {
        let told = who(proxy, &root).await;
        assert_eq!(told["values"]["order"], orders);
        assert_eq!(told["unsettled"], 1);
    }
}

#[tokio::test]
async fn an_extension_at_one_proxy_holds_at_all() {
    let site = Site::start().await;
    let fleet = site.fleet().await;
    let brief = [("expires_in", "3"), ("limit", "9 * *")];
    let handle = grant(&fleet[0], "alice", &brief).await;
    let witness = grant(&fleet[0], "alice", &brief).await;
    let child = child_of(&fleet[1], &handle, &[]).await;
    assert_works(&fleet, &child).await;
    let longer = [("grant", &*handle), ("expires_in", "600")];
    assert_eq!(grant(&fleet[2], "alice", &longer).await, handle);

    until_ended(&fleet[1], &witness).await;
    assert_ended(&fleet, &witness, "expired").await;
    assert_works(&fleet, &handle).await;
    assert_eq!(use_up(&fleet, &child, "/a").await, 3);
}

#[tokio::test]
async fn a_sign_out_at_one_proxy_ends_the_grants_of_all() {
    let site = Site::start().await;
    let fleet = site.fleet().await;
    let task = grant(&fleet[0], "alice", &[("label", "task")]).await;
    let child = child_of(&fleet[1], &task, &[]).await;
    let other = grant(&fleet[1], "alice", &[]).await;
    let bobs = grant(&fleet[2], "bob", &[("label", "task")]).await;
    for handle in [&task, &child, &other] {
        assert_works(&fleet, handle).await;
    }
    let by_label = [("token", &*jwt::for_subject("alice")), ("label", "task")];
    assert_eq!(revoke(&fleet[2], &by_label).await, 2);
    assert_works(&fleet, &other).await;
    assert_eq!(sign_out(&fleet[0], "alice").await, 1);
    for handle in [&task, &child, &other] {
        assert_ended(&fleet, handle, "revoked").await;
    }
    assert_works(&fleet, &bobs).await;
}

#[tokio::test]
async fn no_proxy_admits_a_call_that_began_after_a_revocation_was_answered() {
    let site = Site::start().await;
    let fleet = site.fleet().await;
    for proxy in &fleet {
        let root = grant(&fleet[0], "alice", &[]).await;
        let child = child_of(&fleet[1], &root, &[("limit", "9999 * *")]).await;
        let load = Load::start(&fleet, &[&root, &child]);
        load.go_on().await;
        assert_eq!(revoke(proxy, &[("token", &root)]).await, 2);
        let answered = Instant::now();
        assert_ended(&fleet, &child, "revoked").await;
        load.go_on().await;
        let mut late = load.finish().await;
        late.retain(|call| call.started > answered);
        assert!(late.len() > 20);
        for call in late {
            assert_eq!(call.status, Some(401));
            assert!(site.world.upstream.calls_to(&call.target).is_empty());
        }
    }
}

#[tokio::test]
async fn a_revocation_cuts_the_streams_at_every_proxy() {
    let site = Site::start().await;
    let fleet = site.fleet().await;
    let bobs = grant(&fleet[0], "bob", &[]).await;
    let mut spared = Stream::open(&site, &fleet[1], &bobs).await;
    for by_jwt in [false, true] {
        let root = grant(&fleet[0], "alice", &[]).await;
        let child = child_of(&fleet[0], &root, &[]).await;
        let mut streams = Vec::new();
        for (proxy, handle) in fleet.iter().zip([&root, &root, &child]) {
            streams.push(Stream::open(&site, proxy, handle).await);
        }
        let token = match by_jwt {
            true => jwt::for_subject("alice"),
            false => root,
        };
        assert_eq!(revoke(&fleet[0], &[("token", &token)]).await, 2);
        promptly(
            "the cuts",
            join_all(streams.into_iter().map(Stream::assert_cut)),
        )
        .await;
        spared.assert_flows().await;
    }
}

#[tokio::test]
async fn a_stream_that_outlived_its_grant_is_cut_from_another_proxy_too() {
    let site = Site::start().await;
    let fleet = site.fleet().await;
    let handle = grant(&fleet[0], "alice", &[("expires_in", "2")]).await;
    let mut stream = Stream::open(&site, &fleet[1], &handle).await;
    until_ended(&fleet[2], &handle).await;
    stream.assert_flows().await;
    sign_out(&fleet[2], "alice").await;
    promptly("the cut", stream.assert_cut()).await;
}
