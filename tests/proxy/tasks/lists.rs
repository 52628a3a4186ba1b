//! `[]` in a field.

use super::*;

#[tokio::test]
async fn an_allow_rule_needs_every_item_and_a_deny_rule_or_limit_any() {
    let (_world, proxy) = start().await;
    for (condition, value, by_allow, by_deny) in [
        ("k[]=a*", r#"["a1","a2"]"#, 200, 403),
        ("k[]=a*", r#"["a1","b"]"#, 403, 403),
        ("k[]=a*", r#"["b"," A"]"#, 403, 403),
        ("k[]=a*", r#"["b","c"]"#, 403, 200),
        ("k[]=a*", "[]", 403, 200),
        ("k[]=a*", r#""a""#, 403, 403),
        ("k[]=a*", r#"{"0":"a"}"#, 403, 403),
        ("k[]=a*", r#"[["a"]]"#, 403, 403),
        ("k[]=a*", "[null]", 403, 403),
        ("k[]<=5", "[1,5]", 200, 403),
        ("k[]<=5", "[6,7]", 403, 200),
        ("k[].s=$v", r#"[{"s":"a"},{"t":1,"s":"a"}]"#, 200, 403),
        ("k[].s=$v", r#"[{"s":"a"},{}]"#, 403, 403),
        ("k[].s=$v", r#"[{"s":"b"},{}]"#, 403, 200),
        ("k[].s=$v", r#"[{"s":"b"},7]"#, 403, 403),
        ("k[].s=$v", r#"[{"s":"b","s":"a"}]"#, 400, 400),
        ("k[].s=$v", r#"[{"s":"a"},{"__proto__":{}}]"#, 400, 400),
        ("k[]=a", r#"["b"],"k":["a"]"#, 400, 400),
        ("k[][]=a", r#"[["a"],["a","a"]]"#, 200, 403),
        ("k[][]=a", r#"[["a"],[]]"#, 403, 403),
        ("k[].s[]=a", r#"[{"s":["b"]},{"s":[]}]"#, 403, 200),
        ("k[].s[]=a", r#"[{"s":["b"]},{"s":["b","a"]}]"#, 403, 403),
    ] {
        let rule = format!("{RUN} input.{condition}");
        let body = format!(r#"{{"json":{{"input":{{"k":{value}}}}}}}"#);
        let by_limit = if by_deny == 403 { 429 } else { by_deny };
        for (term, status) in [
            (("allow", &*rule), by_allow),
            (("deny", &rule), by_deny),
            (("limit", &format!("1 {rule}")), by_limit),
        ] {
            let agent = Agent::new(&proxy, &[("let", "v=a"), term]).await;
            agent.send("POST", RUN_PATH, &body).await;
            let reply = agent.send("POST", RUN_PATH, &body).await;
            assert_eq!(reply.status, status, "{term:?}: {value}");
        }
    }
}

#[tokio::test]
async fn a_list_is_in_doubt_only_where_the_envelope_retypes_what_is_read() {
    let (_world, proxy) = start().await;
    let agent = Agent::new(&proxy, &[("allow", &format!("{RUN} input.k[].s=1"))]).await;
    for (entry, status) in [
        (r#"[1,"input","k",0,"at"]"#, 200),
        (r#"[1,"input","at"]"#, 200),
        (r#"[1,"input","k",0,"s"]"#, 400),
        (r#"[1,"input","k","0","s"]"#, 400),
        (r#"[3,"input","k",0]"#, 400),
        (r#"[6,"input","k"]"#, 400),
    ] {
        let body = format!(r#"{{"json":{{"input":{{"k":[{{"s":"1"}}]}}}},"meta":[{entry}]}}"#);
        agent.assert_posts(RUN_PATH, &[(&body, status)]).await;
    }
}

#[tokio::test]
async fn a_policy_reads_lists_too_up_to_their_limit() {
    let (_world, launch) = echoing();
    let proxy = launch.set("policy.allow", "POST /a [].s=1").ready().await;
    let items = |count| format!("[{}]", vec![r#"{"s":1}"#; count].join(","));
    let cases = [
        (&*items(10_000), 200),
        (&items(10_001), 400),
        (r#"[{"s":1},{"s":2}]"#, 403),
        (r#"[{"s":1,"S":2}]"#, 400),
    ];
    Agent::new(&proxy, &[])
        .await
        .assert_posts("/a", &cases)
        .await;
}
