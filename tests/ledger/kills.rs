//! Each proxy is killed and started again, in turn, under load.

use std::collections::HashSet;
use std::time::Duration;

use crate::rig::*;
use crate::support::{Signal, reply};

#[tokio::test]
async fn no_handle_is_lost_no_limit_is_passed_and_no_call_runs_twice() {
    let site = Site::start().await;
    site.world.upstream.on("/load", async |_| {
        // So that each kill finds calls under way.
        tokio::time::sleep(Duration::from_millis(30)).await;
        reply(200, &[], "")
    });
    let mut fleet = site.fleet().await;
    let tight = grant(&fleet[0], "alice", &[("limit", "100 * *")]).await;
    let roomy = grant(&fleet[1], "bob", &[("limit", "9999 * *")]).await;
    let child = child_of(&fleet[2], &roomy, &[]).await;

    let load = Load::start(&fleet, &[&tight, &roomy, &child]);
    for index in [0, 1, 2, 0, 1, 2] {
        load.go_on().await;
        fleet[index].process.signal(Signal::KILL);
        fleet[index].process.exit().await;
        load.go_on().await;
        fleet[index] = site.member(index).await;
    }
    let is_refused = |call: &Attempt| call.status == Some(429);
    load.until("the limit", |all| all.iter().any(is_refused))
        .await;
    let attempts = load.finish().await;

    let calls = site.world.upstream.calls();
    let ran: HashSet<_> = calls.iter().map(|call| &call.target).collect();
    assert_eq!(ran.len(), calls.len(), "a call ran twice");
    for call in &attempts {
        match (call.status, ran.contains(&call.target)) {
            (Some(200), true) | (None, _) => {}
            (Some(429), false) if call.handle == tight => {}
            _ => panic!("{call:?}"),
        }
    }
    assert!(attempts.iter().any(|call| call.status.is_none()));

    // A kill between a charge and its call spends a count for nothing, and never the reverse.
    let spent = 9999 - remaining(&fleet[0], &roomy).await as usize;
    for (handles, spent) in [(&[&tight][..], 100), (&[&roomy, &child], spent)] {
        let own = || {
            attempts
                .iter()
                .filter(|call| handles.contains(&&call.handle))
        };
        let least = own().filter(|call| ran.contains(&call.target)).count();
        let most = own().filter(|call| !is_refused(call)).count();
        assert!((least..=most).contains(&spent), "{least} {spent} {most}");
    }
    assert_works(&fleet, &child).await;
    assert_eq!(site.world.auth.exchange_count(), 2);
}
