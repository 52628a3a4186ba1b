//! A replica takes the primary's place, and the proxies' address leads to it from then on.

use crate::rig::*;
use crate::support::server::reserve_port;

struct Pair {
    site: Site,
    replica: Store,
    relay: Relay,
    fleet: [Proxy; 3],
}

impl Pair {
    async fn start(settings: &[&str]) -> Self {
        let mut site = Site::with(settings).await;
        Self {
            replica: site.store.replica(settings).await,
            relay: site.relay(),
            fleet: site.fleet().await,
            site,
        }
    }

    async fn promote(&self) {
        self.replica.catch_up_with(&self.site.store).await;
        self.replica.run("REPLICAOF NO ONE");
    }
}

#[tokio::test]
async fn with_the_log_on_grants_counts_and_revocations_carry_over() {
    let mut pair = Pair::start(WITH_LOG).await;
    let root = grant(&pair.fleet[0], "alice", &[("limit", "5 * /a")]).await;
    let child = child_of(&pair.fleet[1], &root, &[]).await;
    let revoked = grant(&pair.fleet[2], "alice", &[]).await;
    for path in ["/a", LIMITED] {
        send(&pair.fleet[2], &child, path).await.assert_status(200);
    }
    revoke(&pair.fleet[0], &[("token", &revoked)]).await;
    let mut stream = Stream::open(&pair.site, &pair.fleet[1], &child).await;

    pair.promote().await;
    pair.site.store.kill();
    let fleet = &pair.fleet;
    let refusal = call_as(&fleet[0], &root).await;
    refusal.assert_error(503, "LEDGER_UNAVAILABLE");
    pair.relay.lead_to(pair.replica.address);
    until_back(fleet, &root).await;

    assert_ended(fleet, &revoked, "revoked").await;
    for path in ["/a", LIMITED] {
        assert_eq!(use_up(fleet, &child, path).await, 4);
    }
    stream.assert_flows().await;
    assert_eq!(sign_out(&fleet[2], "alice").await, 2);
    promptly("the cut", stream.assert_cut()).await;
}

#[tokio::test]
async fn without_the_log_a_replica_that_fell_behind_brings_no_grant_back() {
    let mut pair = Pair::start(&["appendonly no"]).await;
    let spent = grant(&pair.fleet[0], "alice", &[("limit", "3 * *")]).await;
    let revoked = grant(&pair.fleet[1], "alice", &[]).await;
    pair.promote().await;
    assert_works(&pair.fleet, &spent).await;
    revoke(&pair.fleet[2], &[("token", &revoked)]).await;

    pair.relay.lead_to(pair.replica.address);
    pair.site.store.kill();
    until_back(&pair.fleet, &spent).await;
    for handle in [&spent, &revoked] {
        assert_ended(&pair.fleet, handle, "unknown").await;
    }
    assert_works(&pair.fleet, &grant(&pair.fleet[0], "alice", &[]).await).await;
}

#[tokio::test]
async fn a_demoted_primary_that_keeps_its_connections_is_not_believed() {
    let pair = Pair::start(WITH_LOG).await;
    let fleet = &pair.fleet;
    let (kept, revoked) = (
        grant(&fleet[0], "alice", &[("limit", "9 * /a")]).await,
        grant(&fleet[0], "alice", &[]).await,
    );
    assert_works(fleet, &revoked).await;
    pair.promote().await;
    // It never reaches its new primary, so it answers reads with what it last knew.
    let unreachable = reserve_port();
    let port = unreachable.local_addr().unwrap().port();
    pair.site.store.run(&format!("REPLICAOF 127.0.0.1 {port}"));
    pair.relay.lead_to(pair.replica.address);

    let newcomer = pair.site.launch.ready().await;
    assert_eq!(revoke(&newcomer, &[("token", &revoked)]).await, 1);
    until_back(fleet, &revoked).await;
    assert_eq!(pair.site.world.upstream.call_count(), 3);
    assert_ended(fleet, &revoked, "revoked").await;
    assert_eq!(use_up(fleet, &kept, "/a").await, 9);
}
