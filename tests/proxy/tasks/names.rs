//! `let`, and where a name may stand.

use serde_json::json;

use super::*;
use crate::grants::{TOKEN, ask_at};
use crate::support::check::assert_mentions;
use crate::support::jwt;

#[tokio::test]
async fn a_value_stands_for_itself_whatever_its_characters() {
    let (_world, proxy) = start().await;
    let long = "x".repeat(5000);
    let values = [
        "any text *|\"",
        "*",
        "a|b",
        " a ",
        "a=b c=d",
        "$subject",
        "$v",
        "",
        "\"a\"",
        "é\n\0&%41+",
        &long,
    ];
    for value in values {
        let given = format!("v={value}");
        let allowed = Agent::new(&proxy, &[("let", &given), ("allow", "* * k=$v|z")]).await;
        let denied = Agent::new(&proxy, &[("let", &given), ("deny", "* * k=$v")]).await;
        assert_eq!(allowed.values("v").await, json!([value]));
        for sent in values.into_iter().chain(["b", "alice", "z"]) {
            let body = json!({ "k": sent }).to_string();
            let passes = async |agent: &Agent| agent.send("POST", "/a", &body).await.status == 200;
            assert_eq!(passes(&allowed).await, sent == value || sent == "z");
            assert_eq!(passes(&denied).await, sent != value, "{value}: {sent}");
        }
    }
}

#[tokio::test]
async fn an_allow_rule_compares_as_written_and_a_deny_rule_loosely() {
    let (_world, proxy) = start().await;
    let given = ["v=Ab", "v=1.50", "v=12345678901234567891", "v=true"].map(|text| ("let", text));
    let with = async |rule| Agent::new(&proxy, &[&given[..], &[rule]].concat()).await;
    let allowed = with(("allow", "* * k=$v")).await;
    let denied = with(("deny", "* * k=$v")).await;
    for (value, by_allow, by_deny) in [
        (r#""Ab""#, 200, 403),
        (r#""ab""#, 403, 403),
        (r#"" Ab""#, 403, 403),
        (r#""Abc""#, 403, 200),
        ("1.50", 200, 403),
        (r#""1.50""#, 200, 403),
        ("1.5", 403, 403),
        ("15e-1", 403, 403),
        ("12345678901234567891", 200, 403),
        ("12345678901234567892", 403, 200),
        ("true", 403, 403),
        (r#"["Ab"]"#, 403, 403),
        ("null", 403, 403),
    ] {
        let body = format!(r#"{{"k":{value}}}"#);
        allowed.assert_posts("/a", &[(&body, by_allow)]).await;
        denied.assert_posts("/a", &[(&body, by_deny)]).await;
    }
}

#[tokio::test]
async fn in_a_path_a_name_is_one_whole_segment_in_its_own_letter_case() {
    let (_world, proxy) = start().await;
    let terms = [
        ("let", "v=Ab"),
        ("let", "v=*"),
        ("let", "v=c d"),
        ("let", "v=x/y"),
        ("let", "secret=Key"),
        ("allow", "GET /files/$v"),
        ("allow", "GET /deep/*/$v/end"),
        ("allow", "GET /chats/$session/stream"),
        ("allow", "GET /open/*"),
        ("deny", "GET /open/$secret/*"),
    ];
    let agent = Agent::new(&proxy, &terms).await;
    for (path, status) in [
        ("/files/Ab", 200),
        ("/FILES/%41b/", 200),
        ("/files/*", 200),
        ("/files/c%20d", 200),
        ("/files/ab", 403),
        ("/files/Abc", 403),
        ("/files/other", 403),
        ("/files/Ab/more", 403),
        ("/files/more/Ab", 403),
        ("/files/x/y", 403),
        ("/files", 403),
        ("/deep/1/2/Ab/end", 200),
        ("/deep/Ab/2/end", 403),
        ("/chats/$session/stream", 403),
        ("/open/Keys", 200),
        ("/open/kEY/a", 403),
        ("/open/Key", 403),
    ] {
        assert_eq!(agent.send("GET", path, "").await.status, status, "{path}");
    }
}

#[tokio::test]
async fn a_path_with_a_name_covers_a_dotted_procedure() {
    let (_world, proxy) = start().await;
    let terms = [
        ("let", "x=rpc"),
        ("allow", "* *"),
        ("deny", "* /api/$x/secrets.listSecrets"),
        ("limit", "1 * /api/$x/projects.listProjects"),
    ];
    let agent = Agent::new(&proxy, &terms).await;
    for (path, status) in [
        ("/api/rpc/secrets.listSecrets", 403),
        ("/api/rpc/secrets/listSecrets", 403),
        ("/api/other/secrets.listSecrets", 200),
        ("/api/rpc/projects.listProjects", 200),
        ("/api/rpc/projects/listProjects", 429),
    ] {
        assert_eq!(agent.send("POST", path, "").await.status, status, "{path}");
    }
}

#[tokio::test]
async fn a_malformed_field_is_refused_with_its_place_and_the_fix() {
    let (_world, proxy) = start().await;
    let deep = format!("* * a{}=1", ".a".repeat(16));
    for (field, text, fix) in [
        ("let", "v", "NAME=VALUE"),
        ("let", "", "NAME=VALUE"),
        ("let", "$v=1", "with no `$`"),
        ("let", "a b=1", "letters"),
        ("let", "subject=1", "none of subject"),
        ("let", "execution=1", "none of subject"),
        ("let", "Session=1", "none of subject"),
        ("remember", "session id * *", "none of subject"),
        ("remember", "", "one rule"),
        ("remember", "v", "NAME FIELD RULE"),
        ("remember", "v workflows.getExecution", "NAME FIELD RULE"),
        ("remember", "v a[0] * *", "items[].sku"),
        ("remember", "v id * * k=$other", "let=other=VALUE"),
        ("allow", "* * k=$other", "let=other=VALUE"),
        ("allow", "GET /a/$other", "let=other=VALUE"),
        ("allow", "* * k=$seen*", "double quotes"),
        ("allow", "* * k=a$seen", "double quotes"),
        ("allow", "GET /a/b$seen", "only wildcard"),
        ("allow", "* * k<=$seen", "one number"),
        ("allow", "* * a[*]=1", "items[].sku"),
        ("allow", "* * a.[]=1", "items[].sku"),
        ("allow", &deep, "limit of 16"),
        ("deny", "* * k=$seen", "in an allow rule"),
        ("deny", "GET /a/$session", "in an allow rule"),
        ("limit", "1 * * k=$execution", "in an allow rule"),
        ("limit", "0 sum(n) * *", "above 0"),
        ("limit", "1000000001 sum(n) * *", "a billion"),
        ("limit", "5 sum(n * *", "sum(FIELD)"),
        ("limit", "5 sum() * *", "input.user"),
        ("limit", "5 sum(amount) workflows.execute*", "input.amount"),
    ] {
        let terms = [("remember", "seen id * *"), (field, text)];
        let reply = ask(&proxy, &jwt::for_subject("alice"), &terms).await;
        assert_mentions(&reply.assert_bad_request(), &[&format!("`{field}`"), fix]);
    }
}

#[tokio::test]
async fn a_query_may_give_values_but_remember_none() {
    let (_world, proxy) = start().await;
    let user = jwt::for_subject("alice");
    let with = async |query| ask_at(&proxy, &format!("{TOKEN}?{query}"), &user, &[]).await;
    for query in [
        "allow=*+*&remember=v+id+*+*",
        "allow=*+*+id=a|$execution",
        "allow=GET+/a/$session/stream",
    ] {
        assert_mentions(&with(query).await.assert_bad_request(), &["in the form"]);
    }
    let query = "let=sessionId=$session&allow=*+*+id=$sessionId";
    let (proxy, handle) = (&*proxy, with(query).await.handle());
    let cases = [(r#"{"id":"$session"}"#, 200), (r#"{"id":"a"}"#, 403)];
    Agent { proxy, handle }.assert_posts("/a", &cases).await;
}

#[tokio::test]
async fn an_extension_changes_no_set() {
    let (_world, proxy) = start().await;
    let terms = [("allow", "* *"), ("let", "v=a"), ("remember", "v id * *")];
    let agent = Agent::new(&proxy, &terms).await;
    agent.rpc(READ, json!({ "id": "b" })).await;
    let user = jwt::for_subject("alice");
    let extend = async |more: Fields<'_>| {
        let terms = [&[("grant", &*agent.handle)], more].concat();
        ask(&proxy, &user, &terms).await
    };
    extend(&[]).await.handle();
    extend(&terms).await.handle();
    extend(&[("let", "v=c")]).await.assert_bad_request();
    assert_eq!(agent.values("v").await, json!(["a", "b"]));
}
