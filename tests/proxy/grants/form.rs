//! Asking for a grant: the answer, and each way in which a request is refused.

use std::collections::HashSet;

use serde_json::json;

use super::*;
use crate::support::check::{assert_hides, assert_mentions};
use crate::support::client::{chunk, head};
use crate::support::reply;

#[tokio::test]
async fn a_jwt_gets_a_handle_that_the_upstream_never_sees() {
    let (world, proxy) = start().await;
    let alice = jwt::for_subject("alice");
    let reply = ask(&proxy, &alice, &[]).await;
    let (handle, answer) = (reply.handle(), reply.json());
    let expected = json!({
        "access_token": handle,
        "token_type": "Bearer",
        "issued_token_type": "urn:ietf:params:oauth:token-type:access_token",
        "expires_in": 120,
        "grant_id": answer["grant_id"].as_str().unwrap(),
    });
    assert_eq!(answer, expected);
    assert_eq!(reply.header("cache-control"), Some("no-store"));
    assert_eq!(reply.header("pragma"), Some("no-cache"));
    assert_eq!(handle.strip_prefix("spg_").map(str::len), Some(43));

    let mut handles = HashSet::from([handle.clone()]);
    for _ in 0..20 {
        assert!(handles.insert(ask(&proxy, &alice, &[]).await.handle()));
    }
    assert_eq!(world.upstream.call_count(), 0);
    assert_eq!(call_as(&proxy, &handle).await.subject(), "alice");
    let in_own_header = [
        ("Swirls-Subject-Token", &*handle),
        ("Authorization", "Bearer x"),
    ];
    let reply = proxy.call("GET", "/", &in_own_header, "").await;
    assert_eq!(reply.subject(), "alice");
    assert_eq!(world.auth.exchange_count(), 1);
    for call in world.upstream.calls() {
        let sent = Vec::from_iter(call.headers.values().map(|value| value.to_str().unwrap()));
        assert_hides(&sent.join("\n"), &[&handle, &alice]);
    }
}

#[tokio::test]
async fn a_new_grant_needs_an_allow_and_an_extension_does_not() {
    let (world, proxy) = start().await;
    let alice = jwt::for_subject("alice");
    for more in [&[][..], &[("deny", "secrets.*")], &[("limit", "1 * *")]] {
        let reply = ask_at(&proxy, TOKEN, &alice, more).await;
        assert_mentions(&reply.assert_bad_request(), &["`allow`", "`allow=* *`"]);
    }
    assert_eq!(world.auth.exchange_count(), 0);
    let handle = grant(&proxy, "alice", &[("allow", RUN)]).await;
    let extended = ask_at(&proxy, TOKEN, &alice, &[("grant", &handle)]).await;
    assert_eq!(extended.handle(), handle);
}

#[tokio::test]
async fn the_token_url_in_the_refusal_admits_the_adapters_calls_and_no_other() {
    let (_world, proxy) = start().await;
    let alice = jwt::for_subject("alice");
    let told = ask_at(&proxy, TOKEN, &alice, &[]).await;
    let told = told.assert_bad_request();
    let url = told.split(' ').find(|word| word.starts_with("http://"));
    let url = url::Url::parse(url.unwrap()).unwrap();
    let target = &url[url::Position::BeforePath..];
    let handle = ask_at(&proxy, target, &alice, &[]).await.handle();
    let bearer = [("Authorization", &*format!("Bearer {handle}"))];
    for (method, path, status) in [
        ("POST", "/api/rpc/agents/createWebSession", 200),
        ("POST", "/api/rpc/agents/listWebSessions", 200),
        ("POST", "/api/rpc/agents/getWebChatMessages", 200),
        ("POST", "/chat/web/p/support", 200),
        ("GET", "/chat/web/p/support/s1/stream", 200),
        ("POST", "/chat/agent/p/support", 403),
        ("POST", "/api/rpc/agents/deleteSession", 403),
        ("POST", "/api/rpc/workflows/executeWorkflow", 403),
    ] {
        let reply = proxy.call(method, path, &bearer, "").await;
        assert_eq!(reply.status, status, "{path}");
    }
}

#[tokio::test]
async fn rules_a_label_and_a_life_may_be_in_the_query_and_add_to_the_forms() {
    let (_world, proxy) = start().await;
    // As a URL parser leaves it: `|`, `$` and `=` are not encoded.
    let query = "allow=workflows.*%20workflowId=wf_a|$subject&deny=secrets.*&label=chat+1\
                 &expires_in=300&client_id=any";
    let more = [("allow", "projects.*"), ("limit", "3 * *")];
    let target = format!("{TOKEN}?{query}");
    let reply = ask_at(&proxy, &target, &jwt::for_subject("alice"), &more).await;
    assert_eq!(reply.expires_in(), 300);

    let told = whoami(&proxy, &reply.handle()).await.json();
    let allowed = ["workflows.* workflowId=wf_a|$subject", "projects.*"];
    assert_eq!(told["allow"], json!(allowed));
    assert_eq!(
        (&told["deny"], &told["label"]),
        (&json!(["secrets.*"]), &json!("chat 1"))
    );
    run(&proxy, &reply.handle(), "alice")
        .await
        .assert_status(200);
    let denied = run(&proxy, &reply.handle(), "wf_b").await;
    denied.assert_error(403, "POLICY_DENIED");
    assert_eq!(reply.json().get("warning"), None);
    let misspelt = [("allow", "workflow.executeWorkflow")];
    let reply = ask(&proxy, &jwt::for_subject("alice"), &misspelt).await;
    let warning = reply.assert_status(200).json()["warning"].to_string();
    assert_mentions(&warning, &["Write `workflows.executeWorkflow`"]);
    let is_warned_of = async || {
        let logs = proxy.process.logs();
        (logs.iter()).any(|line| line.to_string().contains("no known procedure"))
    };
    eventually("a warning of the unknown procedure", is_warned_of).await;
}

#[tokio::test]
async fn a_handle_is_never_dropped_for_another_credential() {
    let (world, proxy) = start().await;
    let bearer = format!("Bearer {}", grant(&proxy, "alice", &[]).await);
    let both = [
        ("Authorization", &*bearer),
        ("Swirls-Subject-Token", &jwt::for_subject("bob")),
    ];
    let reply = proxy.call("GET", "/", &both, "").await;
    assert_mentions(
        &reply.assert_error(400, "REQUEST_REFUSED"),
        &["only the handle"],
    );

    let without_users = world.proxy().ready().await;
    for damaged in [format!("Bearer {bearer}"), bearer.replace(' ', ":")] {
        let reply = without_users
            .call("GET", "/", &[("Authorization", &damaged)], "")
            .await;
        reply.assert_error(401, "GRANT_ENDED");
    }
}

#[tokio::test]
async fn a_typo_is_refused_by_name() {
    let (_world, proxy) = start().await;
    let alice = jwt::for_subject("alice");
    let (long_label, with_jwt) = ("é".repeat(201), format!("workflows.* input.key={alice}"));
    let cases: &[(Fields<'_>, &[&str])] = &[
        (&[("alow", RUN)], &["`alow`", "not known", "allow"]),
        (&[("Allow", RUN)], &["`Allow`"]),
        (&[("allow[]", RUN)], &["`allow[]`"]),
        (&[("limits", "1 * *")], &["`limits`"]),
        (&[("scope", "workflows")], &["`scope`"]),
        (&[("audience", "x")], &["`audience`"]),
        (&[("", RUN)], &["not known"]),
        (&[("allow", "")], &["`allow`", "empty"]),
        (&[("allow", RUN), ("allow", " ")], &["`allow`", "empty"]),
        (&[("deny", "")], &["`deny`", "empty"]),
        (&[("allow", "undefined")], &["`undefined`"]),
        (&[("deny", "secrets.*,idp.*")], &["`secrets.*,idp.*`"]),
        (&[("deny", "secrets.*\nidp.*")], &["secrets.*"]),
        (&[("deny", r#"["secrets.*"]"#)], &["secrets.*"]),
        (&[("procedure", "robots.*")], &["`procedure`"]),
        (&[("limit", "1/1M * *")], &["30d"]),
        (&[("limit", RUN)], &["count"]),
        (&[("limit", "0 * *")], &["count"]),
        (&[("limit", "5/soon * *")], &["period"]),
        (&[("allow", &with_jwt)], &["credential"]),
        (&[("limit", "")], &["`limit`", "empty"]),
        (&[("grant", "")], &["`grant`", "empty"]),
        (&[("deny=secrets.*", "")], &["not known"]),
        (&[("client_secret", "x")], &["`client_secret`"]),
        (&[("é\"\\", "x")], &["%C3%A9", "%22", "%5C"]),
        (&[("label", &long_label)], &["label", "200"]),
        (&[("label", &alice)], &["label", "credential"]),
        (&[("label", "a"), ("label", "b")], &["`label`", "twice"]),
        (&[("subject_token", &alice)], &["`subject_token`", "twice"]),
        (&[("expires_in", "0")], &["`expires_in`"]),
        (&[("expires_in", "-1")], &["`expires_in`"]),
        (&[("expires_in", "10m")], &["`expires_in`", "seconds"]),
        (
            &[("expires_in", "99999999999999999999s")],
            &["`expires_in`"],
        ),
    ];
    for (fields, words) in cases {
        let description = ask(&proxy, &alice, fields).await.assert_bad_request();
        assert_mentions(&description, words);
        assert_hides(&description, &[&alice, "?.", ".. "]);
    }
    assert_eq!(issued(&proxy).await, 0.0);
}

#[tokio::test]
async fn what_can_widen_nothing_is_taken() {
    let (_world, proxy) = start().await;
    let label = "é".repeat(200);
    for field in [
        ("client_id", "host"),
        ("client_secret", ""),
        ("scope", ""),
        ("subject_token", ""),
        ("label", ""),
        ("expires_in", ""),
        (
            "requested_token_type",
            "urn:ietf:params:oauth:token-type:access_token",
        ),
        ("allow", "robots.addedLater"),
        ("procedure", ""),
        ("label", &label),
    ] {
        grant(&proxy, "alice", &[field]).await;
    }
    let saved = format!("{}\r\n", jwt::for_subject("alice"));
    ask(&proxy, &saved, &[]).await.assert_status(200);
}

#[tokio::test]
async fn the_query_takes_no_limit_and_no_credential() {
    let (_world, proxy) = start().await;
    let (alice, handle) = (jwt::for_subject("alice"), grant(&proxy, "alice", &[]).await);
    for (query, word) in [
        ("limit=5+*+*".to_owned(), "policy.limits"),
        ("alow=workflows.*".to_owned(), "`alow`"),
        ("allow".to_owned(), "empty"),
        ("allow=projects.*;deny=secrets.*".to_owned(), "refused"),
        ("label=%FF".to_owned(), "UTF-8"),
        (format!("subject_token={alice}"), "form only"),
        (format!("label={alice}"), "form only"),
        (format!("grant={handle}"), "form only"),
        (alice.clone(), "query"),
    ] {
        let reply = ask_at(&proxy, &format!("{TOKEN}?{query}"), &alice, &[]).await;
        assert_mentions(&reply.assert_bad_request(), &[word]);
        assert_hides(&reply.text(), &[&alice, &handle]);
    }
    assert_eq!(issued(&proxy).await, 1.0);
}

#[tokio::test]
async fn a_request_that_is_no_token_exchange_says_what_it_lacks() {
    let (_world, proxy) = start().await;
    let alice = jwt::for_subject("alice");
    let whole = exchange_of(&alice);
    for (missing, _) in whole {
        let rest = Vec::from_iter(whole.into_iter().filter(|(name, _)| *name != missing));
        let description = post_form(&proxy, TOKEN, &rest).await.assert_bad_request();
        assert_mentions(&description, &[&format!("`{missing}`")]);
    }
    let reply = post_form(&proxy, TOKEN, &[("grant_type", "client_credentials")]).await;
    reply.assert_oauth_error(400, "REQUEST_REFUSED", "unsupported_grant_type");
    let saml = (
        "subject_token_type",
        "urn:ietf:params:oauth:token-type:saml2",
    );
    let reply = post_form(&proxy, TOKEN, &[whole[0], whole[1], saml]).await;
    assert_mentions(&reply.assert_bad_request(), &["subject_token_type"]);
    for headers in [&[("Content-Type", "application/json")][..], &[]] {
        let reply = proxy.call("POST", TOKEN, headers, encode(&whole)).await;
        assert_mentions(&reply.assert_bad_request(), &[FORM.1]);
    }
    let handle = grant(&proxy, "alice", &[("allow", RUN)]).await;
    let extended = ask(&proxy, &handle, &[("grant", &handle)]).await;
    assert_mentions(&extended.assert_bad_request(), &["is a handle"]);
}

#[tokio::test]
async fn the_form_may_have_64_kib_and_100_rules_however_it_is_framed() {
    let (_world, proxy) = start().await;
    let alice = jwt::for_subject("alice");
    let rules = [("allow", RUN); 1000];
    ask(&proxy, &alice, &rules[..100]).await.assert_status(200);
    for count in [101, 1000] {
        let reply = ask(&proxy, &alice, &rules[..count]).await;
        assert_mentions(&reply.assert_bad_request(), &["100 rules"]);
    }

    let mut form = encode(&exchange_of(&alice)) + "&allow=*+*&client_id=";
    form += &"x".repeat(64 * 1024 - form.len());
    let chunked = head("POST", TOKEN, &[FORM, ("Transfer-Encoding", "chunked")]);
    let both_ways = async |form: &str| {
        let in_chunks = [chunked.as_bytes(), &chunk(form.as_bytes()), &chunk(b"")].concat();
        [
            proxy.call("POST", TOKEN, &[FORM], form).await,
            proxy.raw(in_chunks).await,
        ]
    };
    for reply in both_ways(&form).await {
        reply.assert_status(200);
    }
    for reply in both_ways(&(form + "x")).await {
        assert_mentions(&reply.assert_bad_request(), &["64 KiB"]);
    }
}

#[tokio::test]
async fn a_form_that_stops_halfway_gets_408_and_no_grant() {
    let (_world, proxy) = start().await;
    // What has come is a whole request, but for the rules that were to follow.
    let form = encode(&exchange_of(&jwt::for_subject("alice")));
    let start = head("POST", TOKEN, &[FORM, ("Content-Length", "2000")]);
    let reply = proxy.raw(start + &form).await;
    reply.assert_oauth_error(408, "REQUEST_REFUSED", "invalid_request");
    assert_eq!(issued(&proxy).await, 0.0);
}

#[tokio::test]
async fn a_refused_jwt_is_a_400_and_an_outage_a_503() {
    let world = World::start();
    let launch = required(&world).set("users.issuers", jwt::ISSUER);
    let proxy = launch.set("audit.subject_claim", "email").ready().await;
    let named = json!({ "email": "a@idp.test" });
    for (jwt, code, word) in [
        (jwt::forge(named.clone()), "REJECTED", "invalid_grant"),
        (jwt::mint(json!({ "exp": 1 })), "EXPIRED", "expired"),
        (
            jwt::mint(json!({ "iss": "https://other.test" })),
            "REJECTED",
            "users.issuers",
        ),
        (jwt::mint(json!({})), "REJECTED", "audit.subject_claim"),
        // As Supabase has it for everyone who signs in by phone.
        (
            jwt::mint(json!({ "email": "" })),
            "REJECTED",
            "audit.subject_claim",
        ),
        ("undefined".to_owned(), "REJECTED", "not a JWT"),
        ("swirls-proxy".to_owned(), "REJECTED", "not a JWT"),
    ] {
        let reply = ask(&proxy, &jwt, &[]).await;
        let code = format!("USER_TOKEN_{code}");
        assert_mentions(
            &reply.assert_oauth_error(400, &code, "invalid_request"),
            &[word],
        );
    }

    let slow_down = |_| async { Some(reply(429, &[("retry-after", "7")], "")) };
    world.auth.on_exchange(slow_down);
    let reply = ask(&proxy, &jwt::mint(named), &[]).await;
    reply.assert_oauth_error(503, "EXCHANGE_UNAVAILABLE", "temporarily_unavailable");
    assert_eq!(reply.header("retry-after"), Some("7"));
    assert_eq!(issued(&proxy).await, 0.0);
}
