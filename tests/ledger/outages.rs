//! While the store can't be used, nothing is admitted unchecked, and all else goes on.

use std::time::Duration;

use futures_util::future::join_all;

use crate::rig::*;
use crate::support::Signal;

/// A fleet in the midst of its work.
struct Scene {
    fleet: [Proxy; 3],
    /// With three of its six calls left.
    limited: String,
    unlimited: String,
    revoked: String,
    stream: Stream,
}

impl Scene {
    async fn set(site: &Site) -> Self {
        let fleet = site.fleet().await;
        let limited = grant(&fleet[0], "alice", &[("limit", "6 * *")]).await;
        let unlimited = grant(&fleet[1], "alice", &[]).await;
        let revoked = grant(&fleet[2], "alice", &[]).await;
        for handle in [&limited, &unlimited, &revoked] {
            assert_works(&fleet, handle).await;
        }
        revoke(&fleet[0], &[("token", &revoked)]).await;
        Self {
            stream: Stream::open(site, &fleet[2], &unlimited).await,
            fleet,
            limited,
            unlimited,
            revoked,
        }
    }

    async fn assert_closed(&mut self, site: &Site) {
        let before = site.world.upstream.call_count();
        let (alice, bob) = (jwt::for_subject("alice"), jwt::for_subject("bob"));
        let each = self.fleet.iter().map(async |proxy| {
            let (extension, sign_out) = ([("grant", &*self.unlimited)], [("token", &*bob)]);
            let (calls, requests) = tokio::join!(
                async {
                    tokio::join!(
                        call_as(proxy, &self.limited),
                        call_as(proxy, &self.unlimited),
                        send(proxy, &alice, LIMITED),
                        whoami(proxy, &self.limited),
                    )
                },
                async {
                    tokio::join!(
                        ask(proxy, &bob, &[]),
                        ask(proxy, &self.unlimited, &[]),
                        ask(proxy, &alice, &extension),
                        post_form(proxy, REVOKE, &sign_out),
                    )
                },
            );
            for reply in <[Reply; 4]>::from(calls) {
                reply.assert_error(503, "LEDGER_UNAVAILABLE");
            }
            for reply in <[Reply; 4]>::from(requests) {
                reply.assert_oauth_error(503, "LEDGER_UNAVAILABLE", "temporarily_unavailable");
            }
        });
        promptly("the refusals", join_all(each)).await;
        assert_eq!(site.world.upstream.call_count(), before);

        for proxy in &self.fleet {
            assert_eq!(call_as(proxy, &alice).await.subject(), "alice");
            assert!(proxy.is_ready().await);
            proxy.until_metric("ledger_failing", &[], 1.0).await;
        }
        self.stream.assert_flows().await;
    }

    /// Returns how many calls the limited handle had left.
    async fn assert_recovers(mut self) -> usize {
        until_back(&self.fleet, &self.unlimited).await;
        assert_works(&self.fleet, &self.unlimited).await;
        assert_ended(&self.fleet, &self.revoked, "revoked").await;
        self.stream.assert_flows().await;
        revoke(&self.fleet[0], &[("token", &self.unlimited)]).await;
        promptly("the cut", self.stream.assert_cut()).await;
        use_up(&self.fleet, &self.limited, "/a").await
    }
}

#[tokio::test]
async fn the_store_is_paused() {
    let site = Site::start().await;
    let mut scene = Scene::set(&site).await;
    site.store.signal(Signal::STOP);
    scene.assert_closed(&site).await;
    site.store.signal(Signal::CONT);
    // A charge that waited in the store's socket may run yet.
    assert!(scene.assert_recovers().await <= 3);
}

#[tokio::test]
async fn no_call_of_a_steady_crowd_waits_long_for_a_paused_store() {
    let site = Site::start().await;
    let (proxy, alice) = (&site.launch.ready().await, &jwt::for_subject("alice"));
    let handle = &grant(proxy, "alice", &[]).await;
    site.store.signal(Signal::STOP);
    let crowd = (0..400).map(async |n| {
        tokio::time::sleep(Duration::from_millis(12 * n)).await;
        let credential = if n % 10 == 0 { alice } else { handle };
        let refusal = promptly("a refusal", send(proxy, credential, LIMITED)).await;
        refusal.assert_error(503, "LEDGER_UNAVAILABLE");
    });
    join_all(crowd).await;
}

async fn cut_off(loss: Loss) {
    let mut site = Site::start().await;
    let relay = site.relay();
    let mut scene = Scene::set(&site).await;
    relay.cut(loss);
    // The second time, the proxies have no connection to lose.
    for _ in 0..2 {
        scene.assert_closed(&site).await;
    }
    relay.mend();
    assert_eq!(scene.assert_recovers().await, 3);
}

#[tokio::test]
async fn its_connections_are_closed() {
    cut_off(Loss::Closed).await;
}

#[tokio::test]
async fn its_connections_fall_silent() {
    cut_off(Loss::Silent).await;
}

#[tokio::test]
async fn the_store_is_killed_and_comes_back_with_its_log() {
    let mut site = Site::start().await;
    let mut scene = Scene::set(&site).await;
    site.store.kill();
    scene.assert_closed(&site).await;
    site.store.start_again().await;
    assert_eq!(scene.assert_recovers().await, 3);
}

#[tokio::test]
async fn a_proxy_starts_while_the_store_is_down() {
    let mut site = Site::start().await;
    let handle = grant(&*site.member(0).await, "alice", &[]).await;
    site.store.kill();
    let fleet = site.fleet().await;
    let refusal = promptly("the refusal", call_as(&fleet[0], &handle)).await;
    refusal.assert_error(503, "LEDGER_UNAVAILABLE");
    site.store.start_again().await;
    until_back(&fleet, &handle).await;
    assert_works(&fleet, &handle).await;
}

#[tokio::test]
async fn a_proxy_that_was_cut_off_from_a_revocation_obeys_it_once_it_is_back() {
    let mut site = Site::start().await;
    let host = site.member(0).await;
    let relay = site.relay();
    let sidecar = [site.member(1).await];
    let handle = grant(&host, "alice", &[]).await;
    let stream = Stream::open(&site, &sidecar[0], &handle).await;
    relay.cut(Loss::Closed);
    revoke(&host, &[("token", &handle)]).await;
    let refusal = call_as(&sidecar[0], &handle).await;
    refusal.assert_error(503, "LEDGER_UNAVAILABLE");
    relay.mend();
    promptly("the cut", stream.assert_cut()).await;
    assert_ended(&sidecar, &handle, "revoked").await;
}

#[tokio::test]
async fn a_full_store_takes_no_grant_passes_no_limit_and_still_revokes() {
    let site = Site::start().await;
    let scene = Scene::set(&site).await;
    let fleet = &scene.fleet;
    let root = grant(&fleet[0], "bob", &[]).await;
    let child = child_of(&fleet[1], &root, &[]).await;
    let carols = grant(&fleet[1], "carol", &[]).await;
    let stream = Stream::open(&site, &fleet[2], &child).await;

    let used: u64 = site.store.info("used_memory").parse().unwrap();
    site.store
        .run(&format!("CONFIG SET maxmemory {}", used + 500_000));
    let large = format!("v={}", "x".repeat(10_000));
    for filler in 0.. {
        let user = jwt::for_subject(&format!("filler-{filler}"));
        let reply = ask(&fleet[filler % 3], &user, &[("let", &large)]).await;
        if reply.status != 200 {
            reply.assert_oauth_error(503, "LEDGER_UNAVAILABLE", "temporarily_unavailable");
            break;
        }
        assert!(filler < 200, "the store never filled");
    }
    // Or a buffer that the store frees could make room.
    site.store.run("CONFIG SET maxmemory 1");

    let mut admitted = 0;
    for proxy in fleet.iter().cycle().take(9) {
        match call_as(proxy, &scene.limited).await.status {
            200 => admitted += 1,
            status => assert!(matches!(status, 429 | 503), "{status}"),
        }
    }
    assert_eq!(revoke(&fleet[0], &[("token", &root)]).await, 2);
    promptly("the cut", stream.assert_cut()).await;
    let newcomer = site.launch.ready().await;
    assert_eq!(sign_out(&newcomer, "carol").await, 1);

    site.store.run("CONFIG SET maxmemory 0");
    until_back(fleet, &scene.unlimited).await;
    for handle in [&root, &child, &carols] {
        assert_ended(fleet, handle, "revoked").await;
    }
    grant(&fleet[2], "dave", &[]).await;
    assert_eq!(admitted + scene.assert_recovers().await, 3);
}
