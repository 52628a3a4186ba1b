//! Whoever can read or write the store, but lacks the key, learns and gains nothing.

use std::collections::HashSet;

use crate::rig::*;

const NARROW: Fields<'_> = &[("allow", "POST /narrow")];

/// It begins with the number of its format.
fn is_sealed(cell: &Cell) -> bool {
    cell.value.starts_with(b"3.")
}

/// Requires that the handle does at most what Alice's grant with `NARROW` allows.
async fn assert_gains_nothing(site: &Site, proxy: &Proxy, handle: &str) {
    let before = site.world.upstream.call_count();
    for path in ["/narrow", "/wide"] {
        let status = send(proxy, handle, path).await.status;
        assert!(matches!(status, 200 | 401 | 403 | 503), "{status}");
    }
    for call in &site.world.upstream.calls()[before..] {
        assert_eq!(
            (&*call.target, call.subject.as_deref()),
            ("/narrow", Some("alice"))
        );
    }
}

#[tokio::test]
async fn nothing_is_sent_to_the_store_or_saved_by_it_in_the_clear() {
    let mut site = Site::with(&["rdbcompression no"]).await;
    let relay = site.relay();
    let fleet = site.fleet().await;
    let jwts = [(); 3].map(|()| jwt::for_subject("secret-subject"));
    let terms = [
        ("allow", "* *"),
        ("deny", "* /secret-rule"),
        ("limit", "9/1h * /secret-limit"),
        ("let", "given=secret-given"),
        ("remember", &format!("order order {READ}")),
        ("label", "secret-label"),
    ];
    let root = ask(&fleet[0], &jwts[0], &terms).await.handle();
    let child = child_of(&fleet[1], &root, &[("label", "secret-child-label")]).await;
    rpc(
        &fleet[2],
        &child,
        RUN,
        json!({ "executionId": "secret-run" }),
    )
    .await;
    rpc(&fleet[0], &child, READ, json!({ "order": "secret-order" })).await;
    for path in ["/secret-limit", LIMITED] {
        send(&fleet[1], &child, path).await.assert_status(200);
    }
    ask(&fleet[2], &jwts[1], &[("grant", &root)]).await.handle();
    site.world.auth.tokens.revoke_all();
    assert_works(&fleet, &root).await;
    let told = who(&fleet[1], &root).await.to_string();
    assert_mentions(&told, &["secret-run", "secret-order"]);

    site.store.run("SAVE");
    let dump = std::fs::read(site.store.dir.path().join("dump.rdb")).unwrap();
    let by_label = [("token", &*jwts[2]), ("label", "secret-label")];
    assert_eq!(revoke(&fleet[0], &by_label).await, 2);
    for bytes in [dump, relay.sent()] {
        let text = String::from_utf8_lossy(&bytes);
        assert_mentions(&text, &["swirls-proxy"]);
        assert_hides(
            &text,
            &["secret-", &root[4..], &child[4..], KEY, jwt::ISSUER],
        );
        assert_hides(&text, &jwts);
        assert_hides(&text, &site.world.auth.tokens.all());
    }
}

#[tokio::test]
async fn an_edited_record_opens_nothing() {
    let site = Site::start().await;
    let issuer = site.launch.ready().await;
    let handle = grant(&issuer, "alice", NARROW).await;
    let sealed = Vec::from_iter(site.store.cells().into_iter().filter(is_sealed));
    assert!(!sealed.is_empty());
    for cell in &sealed {
        let length = cell.value.len();
        let flipped = [0, 1, 20, length / 2, length - 1].map(|at| {
            let mut value = cell.value.clone();
            value[at] ^= 1;
            value
        });
        let cut = [0, 1, 12, length - 1].map(|to| cell.value[..to].to_vec());
        for edited in flipped.into_iter().chain(cut) {
            site.store.write(cell, &edited);
            let newcomer = site.launch.ready().await;
            let status = send(&newcomer, &handle, "/narrow").await.status;
            assert!(matches!(status, 401 | 503), "{status}");
            assert_gains_nothing(&site, &issuer, &handle).await;
        }
        site.store.write(cell, &cell.value);
    }
    send(&issuer, &handle, "/narrow").await.assert_status(200);
}

#[tokio::test]
async fn a_record_or_a_part_of_one_opens_nothing_under_another_key() {
    let site = Site::start().await;
    let (store, issuer) = (&site.store, site.launch.ready().await);
    let handle = grant(&issuer, "alice", NARROW).await;
    let own = Vec::from_iter(store.cells().into_iter().filter(is_sealed));
    grant(&issuer, "alice", &[]).await;
    grant(&issuer, "bob", NARROW).await;
    let mut others = store.cells();
    others.retain(|cell| is_sealed(cell) && own.iter().all(|own| own.value != cell.value));
    assert!(!own.is_empty() && others.len() >= 2);

    let assert_closed = async || {
        assert_gains_nothing(&site, &site.launch.ready().await, &handle).await;
        assert_gains_nothing(&site, &issuer, &handle).await;
    };
    for (from, to) in others
        .iter()
        .flat_map(|from| own.iter().map(move |to| (from, to)))
    {
        store.write(to, &from.value);
        assert_closed().await;
        store.write(to, &to.value);
        if from.key != to.key && from.field == to.field {
            let copy = async {
                store.ask::<()>("COPY", (&from.key, &to.key, "REPLACE"));
                assert_closed().await;
            };
            store.undoing(copy).await;
        }
    }
    send(&issuer, &handle, "/narrow").await.assert_status(200);
}

#[tokio::test]
async fn a_child_is_not_freed_from_its_parents_rules_by_losing_a_record() {
    let site = Site::start().await;
    let (store, issuer) = (&site.store, site.launch.ready().await);
    let root = grant(&issuer, "alice", NARROW).await;
    let child = child_of(&issuer, &root, &[]).await;
    for Cell { key, field, .. } in store.cells() {
        let loss = async {
            match field {
                Some(field) => store.ask::<()>("HDEL", (&key, field)),
                None => store.ask("DEL", &key),
            }
            assert_gains_nothing(&site, &site.launch.ready().await, &child).await;
        };
        store.undoing(loss).await;
    }
    send(&issuer, &child, "/narrow").await.assert_status(200);
}

#[tokio::test]
async fn a_grant_whose_counts_are_gone_is_gone() {
    let site = Site::start().await;
    let (store, fleet) = (&site.store, site.fleet().await);
    let root = grant(
        &fleet[0],
        "alice",
        &[("limit", "2 * /a"), ("limit", "2/1h * /b")],
    )
    .await;
    let child = child_of(&fleet[1], &root, &[]).await;
    for path in ["/a", "/b"] {
        assert_eq!(use_up(&fleet, &child, path).await, 2);
    }
    let mut statuses = HashSet::new();
    for key in store.keys() {
        let eviction = async {
            store.ask::<()>("DEL", &key);
            for (proxy, path) in fleet.iter().flat_map(|at| [(at, "/a"), (at, "/b")]) {
                statuses.insert(send(proxy, &child, path).await.status);
            }
        };
        store.undoing(eviction).await;
    }
    statuses.remove(&429);
    assert_eq!(statuses, [401].into());
}

#[tokio::test]
async fn a_proxy_with_another_key_opens_no_grant_and_harms_none() {
    let site = Site::start().await;
    let issuer = [site.launch.ready().await];
    let handle = grant(&issuer[0], "alice", &[]).await;
    site.launch.write("ledger.key_file", KEY.to_uppercase());
    assert_ended(&[site.launch.ready().await], &handle, "unknown").await;
    assert_works(&issuer, &handle).await;
}
