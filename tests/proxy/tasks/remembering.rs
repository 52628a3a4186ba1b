//! `remember`, `$execution`, `$session` and `unsettled`.

use std::io::Write;

use flate2::{Compression, write::GzEncoder};
use serde_json::json;

use super::*;
use crate::support::{Gate, eventually, hang_up};

const STARTED: &str = r#"{"json":{"executionId":"e1"}}"#;

/// Its runs, and how many more may have started.
async fn runs(agent: &Agent<'_>) -> Value {
    let who = agent.who().await;
    json!([who["values"]["execution"], who["unsettled"]])
}

#[tokio::test]
async fn each_step_of_a_task_opens_the_next_with_the_trail_on_or_off() {
    let (_world, launch) = echoing();
    for launch in [launch.clone(), launch.set("audit.output", "stdout")] {
        let proxy = launch.ready().await;
        let lookups = format!("lookups executionId {RUN} workflowId=lookup");
        let orders = format!("order output.orders[].id {READ} id=$lookups");
        let terms = [
            ("allow", &*format!("{RUN} workflowId=lookup|other")),
            ("allow", &format!("{RUN} input.order=$order")),
            ("allow", &format!("{READ} id=$execution")),
            ("allow", "agents.createWebSession"),
            ("allow", "GET /chat/web/p/c/$session/stream"),
            ("remember", &lookups),
            ("remember", &orders),
        ];
        let agent = Agent::new(&proxy, &terms).await;
        let other = Agent::new(&proxy, &terms).await;
        let output = |id, order| json!({ "id": id, "output": { "orders": [{ "id": order }] } });
        let refund = |order| json!({ "input": { "order": order } });
        let started = |workflow, id| json!({ "workflowId": workflow, "executionId": id });
        let session = json!({ "sessionId": "S1" });
        for (procedure, input, status) in [
            (READ, output("e1", "o1"), 403),
            (RUN, started("lookup", "e1"), 200),
            (RUN, started("other", "e2"), 200),
            (RUN, refund("o1"), 403),
            (READ, output("e1", "o1"), 200),
            (READ, output("e2", "o2"), 200),
            (RUN, refund("o2"), 403),
            (RUN, refund("O1"), 403),
            (RUN, refund("o1"), 200),
            ("agents.createWebSession", session, 200),
        ] {
            let reply = agent.rpc(procedure, input.clone()).await;
            assert_eq!(reply.status, status, "{input}");
        }
        let values = json!({"execution": ["e1", "e2"], "lookups": ["e1"], "order": ["o1"], "session": ["S1"]});
        assert_eq!(agent.who().await["values"], values);
        for (agent, id, status) in [
            (&agent, "S1", 200),
            (&agent, "s1", 403),
            (&other, "S1", 403),
        ] {
            let path = format!("/chat/web/p/c/{id}/stream");
            assert_eq!(agent.send("GET", &path, "").await.status, status);
        }
    }
}

#[tokio::test]
async fn only_a_short_string_or_number_that_is_in_no_doubt_is_remembered() {
    let (_world, proxy) = start().await;
    let (fits, long) = ("😀".repeat(200), "x".repeat(201));
    let lengths = json!([fits, long]).to_string();
    let mixed = r#"["*",1.50,true,null,{},["a"],"b","*"]"#;
    let nested = r#"[{"a":[1,2]},{},{"a":3},{"a":[4]}]"#;
    let dated = r#"{"json":[{"id":"a","at":"2026"}],"meta":[[1,0,"at"]]}"#;
    let retyped = r#"{"json":{"id":"1"},"meta":[[0,"id"]]}"#;
    for (path, field, body, kept) in [
        ("/echo", "[]", mixed, json!(["1.50", "b", "*"])),
        ("/echo", "[]", &lengths, json!([fits])),
        ("/echo", "[].a[]", nested, json!(["1", "2", "4"])),
        ("/echo", "id", r#"{"id":"a","id":"b"}"#, json!([])),
        ("/echo", "id", r#"{"id":"a","#, json!([])),
        ("/echo", "id", r#"{"id":["a"]}"#, json!([])),
        (READ_PATH, "[].id", dated, json!(["a"])),
        (READ_PATH, "id", r#"{"id":"a"}"#, json!([])),
        (READ_PATH, "id", retyped, json!([])),
    ] {
        let agent = Agent::new(&proxy, &[("remember", &format!("v {field} * *"))]).await;
        assert_eq!(agent.send("POST", path, body).await.text(), body);
        assert_eq!(agent.values("v").await, kept, "{body}");
    }
}

#[tokio::test]
async fn a_name_keeps_its_newest_thousand_and_all_that_it_was_given() {
    let (_world, proxy) = start().await;
    let terms = [
        ("let", "v=given"),
        ("remember", "v [] POST /echo"),
        ("allow", "POST /echo"),
        ("allow", "GET /$v"),
    ];
    let agent = Agent::new(&proxy, &terms).await;
    for numbers in [0..50_000, 49_000..49_001, 50_000..50_001] {
        let body = Value::from_iter(numbers).to_string();
        agent.assert_posts("/echo", &[(&body, 200)]).await;
    }
    assert_eq!(agent.values("v").await.as_array().unwrap().len(), 1001);
    for (path, status) in [
        ("/given", 200),
        ("/48999", 403),
        ("/49000", 200),
        ("/49001", 403),
        ("/49002", 200),
        ("/50000", 200),
    ] {
        assert_eq!(agent.send("GET", path, "").await.status, status, "{path}");
    }
}

#[tokio::test]
async fn a_plain_reply_is_asked_for_and_a_gzipped_one_is_read_all_the_same() {
    let (world, proxy) = start().await;
    world.upstream.on(RUN_PATH, async |call| {
        let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
        encoder.write_all(&call.body).unwrap();
        let headers = [JSON, ("content-encoding", "gzip")];
        reply(200, &headers, encoder.finish().unwrap())
    });
    let agent = Agent::new(&proxy, &[]).await;
    for (path, offer) in [(RUN_PATH, None), (READ_PATH, Some("gzip"))] {
        agent.assert_posts(path, &[(STARTED, 200)]).await;
        assert_eq!(world.upstream.last_call().header("accept-encoding"), offer);
    }
    assert_eq!(runs(&agent).await, json!([["e1"], 0]));
}

#[tokio::test]
async fn a_value_is_there_once_the_last_byte_of_its_reply_is() {
    let (world, proxy) = start().await;
    let length = STARTED.len().to_string();
    for headers in [&[JSON][..], &[JSON, ("content-length", &length)]] {
        let feed = world.upstream.stream(RUN_PATH, headers);
        let agent = Agent::new(&proxy, &[]).await;
        let mut call = agent.begin("POST", RUN_PATH, "{}").await;
        let head = call.head().await;
        assert_eq!(runs(&agent).await, json!([[], 1]));
        for byte in STARTED.bytes() {
            feed.send(Ok(vec![byte].into())).await.unwrap();
        }
        // With a length, the upstream need not end its stream.
        let _open = head.header("content-length").and(Some(feed));
        assert_eq!(call.body(&head).await.unwrap(), STARTED.as_bytes());
        assert_eq!(runs(&agent).await, json!([["e1"], 0]));
    }
}

#[tokio::test]
async fn a_run_is_unsettled_until_its_id_comes_even_after_a_hang_up() {
    let (world, launch) = echoing();
    for launch in [launch.clone(), launch.set("audit.output", "stdout")] {
        let (proxy, gate) = (launch.ready().await, Gate::default());
        let (held, earlier) = (gate.clone(), world.upstream.call_count());
        (world.upstream).on(RUN_PATH, move |_| held.then(reply(200, &[JSON], STARTED)));
        let parent = Agent::new(&proxy, &[]).await;
        let child = parent.child(&[]).await;
        let mut call = child.begin("POST", RUN_PATH, "{}").await;
        eventually("the run", async || world.upstream.call_count() > earlier).await;
        tokio::io::AsyncWriteExt::shutdown(&mut call.stream)
            .await
            .unwrap();
        call.until_closed().await;
        assert_eq!(runs(&parent).await, json!([[], 1]));
        gate.open();
        eventually("its id", async || runs(&child).await == json!([["e1"], 0])).await;
        assert_eq!(runs(&parent).await, json!([["e1"], 0]));
    }
}

#[tokio::test]
async fn a_run_stays_unsettled_unless_it_is_known_not_to_have_started() {
    let (world, proxy) = start().await;
    for (status, body, unsettled) in [
        (400, STARTED, 0),
        (429, "", 0),
        (401, "", 1),
        (500, STARTED, 1),
        (200, "{}", 1),
        (0, "", 1),
    ] {
        world.upstream.on(RUN_PATH, move |_| async move {
            match status {
                0 => hang_up(),
                _ => reply(status, &[JSON], body),
            }
        });
        let agent = Agent::new(&proxy, &[("limit", "1 * *")]).await;
        agent.run(json!({})).await;
        agent
            .run(json!({}))
            .await
            .assert_error(429, "LIMIT_REACHED");
        assert_eq!(runs(&agent).await, json!([[], unsettled]), "{status}");
    }
    world.upstream.server.go_down().await;
    let proxy = required(&world).ready().await;
    let agent = Agent::new(&proxy, &[]).await;
    assert_eq!(agent.run(json!({})).await.status, 502);
    assert_eq!(runs(&agent).await, json!([[], 0]));
}
