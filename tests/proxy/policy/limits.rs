//! Limits on how often each subject may call.

use futures_util::future::join_all;
use serde_json::json;

use super::{RUN, change, put, run, run_as, with_folder};
use crate::support::check::assert_mentions;
use crate::support::{Gate, Launch, Proxy, Signal, World, eventually, hang_up, jwt};

fn limited(world: &World, limits: &str) -> Launch {
    world
        .proxy()
        .set("users.mode", "optional")
        .set("policy.limits", limits)
}

/// How many more runs are admitted, found by using them up.
async fn use_up(proxy: &Proxy) -> usize {
    for admitted in 0..20 {
        if run(proxy, "wf_a").await.status == 429 {
            return admitted;
        }
    }
    panic!("no limit was reached");
}

#[tokio::test]
async fn past_a_limit_the_answer_names_it_and_says_when_to_come_back() {
    let world = World::start();
    let limit = "2/1h workflows.executeWorkflow workflowId=wf_a";
    let proxy = limited(&world, &format!("{limit}, 3/1d * *")).ready().await;
    assert_eq!(use_up(&proxy).await, 2);
    let reached = run(&proxy, "wf_a").await;
    assert_mentions(
        &reached.assert_error(429, "LIMIT_REACHED"),
        &["2/1h workflows.executeWorkflow", "policy.limits"],
    );
    let wait: u32 = reached.header("retry-after").unwrap().parse().unwrap();
    assert!((3000..=3600).contains(&wait), "{wait}");

    // The calls that were turned away have spent nothing of the other limit.
    run(&proxy, "wf_b").await.assert_status(200);
    let both = run(&proxy, "wf_a").await;
    assert_mentions(&both.assert_error(429, "LIMIT_REACHED"), &["3/1d * *"]);
    assert_eq!(world.upstream.call_count(), 3);
    assert_eq!(
        proxy
            .metric("errors_total", &[("reason", "LIMIT_REACHED")])
            .await,
        3.0
    );
}

#[tokio::test]
async fn a_call_leaves_the_count_once_its_period_has_passed() {
    let world = World::start();
    let proxy = limited(&world, "1/s * *").ready().await;
    use_up(&proxy).await;
    eventually("room for a call", async || {
        run(&proxy, "wf_a").await.status == 200
    })
    .await;
}

#[tokio::test]
async fn each_subject_of_each_issuer_has_a_count_whatever_jwt_it_brings() {
    let world = World::start();
    let proxy = limited(&world, "1/1h * *").ready().await;
    for claims in [
        json!({ "sub": "alice" }),
        json!({ "sub": "bob" }),
        json!({ "sub": "alice", "iss": "https://other.test" }),
        json!({ "sub": "workload" }),
    ] {
        for (role, status) in [("first", 200), ("second", 429)] {
            let mut claims = claims.clone();
            claims["role"] = role.into();
            assert_eq!(
                run_as(&proxy, &jwt::mint(claims), json!({})).await.status,
                status
            );
        }
    }
    assert_eq!(use_up(&proxy).await, 1);
}

#[tokio::test]
async fn calls_at_once_do_not_overshoot() {
    let world = World::start();
    let proxy = limited(&world, "7/1h * *").ready().await;
    let gate = Gate::default();
    let held = gate.clone();
    world.auth.on_exchange(move |_| held.then(None));
    let alice = jwt::for_subject("alice");
    let calls = join_all((0..60).map(|_| run_as(&proxy, &alice, json!({}))));
    let (replies, ()) = tokio::join!(calls, async {
        proxy.until_metric("requests_in_flight", &[], 60.0).await;
        gate.open();
    });
    let count = |status| {
        replies
            .iter()
            .filter(|reply| reply.status == status)
            .count()
    };
    assert_eq!(
        (count(200), count(429), world.upstream.call_count()),
        (7, 53, 7)
    );
}

#[tokio::test]
async fn a_forged_jwt_spends_nothing_of_its_victims_share() {
    let world = World::start();
    let proxy = limited(&world, "1/1h * *").ready().await;
    for _ in 0..3 {
        let forged = jwt::forge(json!({ "sub": "alice" }));
        run_as(&proxy, &forged, json!({}))
            .await
            .assert_error(401, "USER_TOKEN_REJECTED");
    }
    assert_eq!(
        run_as(&proxy, &jwt::for_subject("alice"), json!({}))
            .await
            .subject(),
        "alice"
    );
}

#[tokio::test]
async fn a_replay_counts_once() {
    let world = World::start();
    let proxy = limited(&world, "3/1h * *").ready().await;
    world.auth.tokens.revoke_all();
    run(&proxy, "wf_a").await.assert_status(200);
    assert_eq!((world.upstream.call_count(), use_up(&proxy).await), (2, 2));
}

#[tokio::test]
async fn a_call_counts_only_if_it_may_have_run() {
    let world = World::start();
    world.upstream.server.go_down().await;
    let proxy = limited(&world, "3/1h * *")
        .set("policy.deny", "* /denied")
        .ready()
        .await;
    for _ in 0..4 {
        run(&proxy, "wf_a")
            .await
            .assert_error(502, "UPSTREAM_UNREACHABLE");
        proxy
            .get("/denied")
            .await
            .assert_error(403, "POLICY_DENIED");
    }
    world.upstream.server.come_up();
    world.upstream.on("/cut", |_| async { hang_up() });
    proxy
        .post("/cut", "")
        .await
        .assert_error(502, "UPSTREAM_INTERRUPTED");
    assert_eq!(use_up(&proxy).await, 2);
}

#[tokio::test]
async fn a_count_outlasts_every_reload_of_its_rule() {
    let world = World::start();
    let launch = with_folder(&world);
    put(
        &launch,
        "a.toml",
        "limits = ['2/1h workflows.executeWorkflow']",
    );
    let proxy = launch.ready().await;
    assert_eq!(use_up(&proxy).await, 2);

    change(&proxy, || {
        std::fs::remove_file(launch.path("rules/a.toml")).unwrap()
    })
    .await;
    run(&proxy, "wf_a").await.assert_status(200);
    // In another file, in another spelling, and with a higher count.
    change(&proxy, || {
        put(&launch, "b.yaml", format!("limits: ['5/60m * {RUN}']"));
        proxy.process.signal(Signal::HUP);
    })
    .await;
    assert_eq!(use_up(&proxy).await, 3);
}

#[tokio::test]
async fn a_flood_of_subjects_fills_the_budget_and_resets_nobodys_count() {
    let world = World::start();
    let launch = with_folder(&world).set("users.mode", "optional");
    let launch = launch.in_memory().set("max_connections", 1024);
    // Many counters for each subject, so that few subjects are a flood.
    let limits: Vec<_> = (0..2000).map(|n| format!("1/{}s * *", 3600 + n)).collect();
    put(&launch, "a.yaml", json!({ "limits": limits }).to_string());
    let proxy = launch.ready().await;
    let call_as =
        async |n: u32| run_as(&proxy, &jwt::for_subject(&format!("user_{n}")), json!({})).await;
    let mut subjects = 0;
    let full = loop {
        match call_as(subjects).await {
            reply if reply.status == 200 && subjects < 100 => subjects += 1,
            reply => break reply,
        }
    };
    assert_mentions(&full.assert_error(503, "REQUEST_REFUSED"), &["memory"]);
    assert!(subjects >= 25, "{subjects}");
    for subject in [0, subjects - 1] {
        call_as(subject).await.assert_error(429, "LIMIT_REACHED");
    }
    assert_eq!(world.upstream.call_count(), subjects as usize);
}
