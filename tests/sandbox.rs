//! The `sandbox` and `demo` commands, driven as a user drives them.
#![cfg(feature = "sandbox")]

use std::process::{Output, Stdio};
use std::time::Duration;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use jsonwebtoken::jwk::JwkSet;
use jsonwebtoken::{DecodingKey, Validation};
use reqwest::{Client, RequestBuilder, Response};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, BufReader, Lines};
use tokio::process::{Child, ChildStdout, Command};
use tokio::time::{sleep, timeout};

const PATIENCE: Duration = Duration::from_secs(120);
const AUDIENCE: &str = "swirls:aud:sandbox";
const TOKEN_EXCHANGE: &str = "urn:ietf:params:oauth:grant-type:token-exchange";
const JWT_TYPE: &str = "urn:ietf:params:oauth:token-type:jwt";
const LIST_PROJECTS: &str = "projects/listProjects";

fn command(args: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_swirls-proxy"));
    command.args(args).env_clear().kill_on_drop(true);
    command.stdin(Stdio::null());
    command
}

async fn finish(command: &mut Command) -> Output {
    timeout(PATIENCE, command.output()).await.unwrap().unwrap()
}

struct Running {
    child: Child,
    stdout: Lines<BufReader<ChildStdout>>,
}

impl Running {
    fn start(command: &mut Command) -> Self {
        let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
        let stdout = BufReader::new(child.stdout.take().unwrap()).lines();
        Self { child, stdout }
    }

    async fn line(&mut self) -> String {
        let line = timeout(PATIENCE, self.stdout.next_line()).await.unwrap();
        line.unwrap().expect("the command ended early")
    }

    async fn line_with(&mut self, text: &str) -> String {
        loop {
            let line = self.line().await;
            if line.contains(text) {
                return line;
            }
        }
    }

    async fn stop(&mut self, signal: Signal) -> Option<i32> {
        let pid = Pid::from_raw(self.child.id().unwrap().try_into().unwrap()).unwrap();
        kill_process(pid, signal).unwrap();
        let status = timeout(PATIENCE, self.child.wait()).await.unwrap();
        status.unwrap().code()
    }
}

fn url_in(line: &str) -> String {
    let url = line.split(' ').find(|word| word.starts_with("http://"));
    url.expect(line).to_owned()
}

fn client() -> Client {
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    let builder = Client::builder().no_proxy().tls_certs_only([]);
    builder.timeout(PATIENCE).build().unwrap()
}

async fn send(request: RequestBuilder) -> (u16, Value) {
    let reply = request.send().await.unwrap();
    (reply.status().as_u16(), reply.json().await.unwrap())
}

async fn until(mut done: impl AsyncFnMut() -> bool) {
    let poll = async {
        while !done().await {
            sleep(Duration::from_millis(50)).await;
        }
    };
    timeout(PATIENCE, poll).await.unwrap();
}

fn claims(jwt: &str) -> Value {
    jsonwebtoken::dangerous::insecure_decode(jwt)
        .unwrap()
        .claims
}

fn lifetime(jwt: &str) -> u64 {
    let claims = claims(jwt);
    claims["exp"].as_u64().unwrap() - claims["iat"].as_u64().unwrap()
}

struct Sandbox {
    process: Running,
    url: String,
    http: Client,
}

impl Sandbox {
    async fn start(flags: &[&str]) -> Self {
        let mut process =
            Running::start(command(&["sandbox", "--listen", "127.0.0.1:0"]).args(flags));
        let url = url_in(&process.line().await);
        let http = client();
        Self { process, url, http }
    }

    fn get(&self, path: &str) -> RequestBuilder {
        self.http.get(format!("{}{path}", self.url))
    }

    fn post(&self, path: &str) -> RequestBuilder {
        self.http.post(format!("{}{path}", self.url))
    }

    async fn jwt(&self, query: &str) -> String {
        let reply = self.get(&format!("/idp/token?{query}")).send().await;
        let reply = reply.unwrap().error_for_status().unwrap();
        reply.text().await.unwrap()
    }

    async fn exchange(&self, jwt: &str) -> (u16, Value) {
        send(self.post("/oauth2/token").form(&[
            ("grant_type", TOKEN_EXCHANGE),
            ("subject_token_type", JWT_TYPE),
            ("subject_token", jwt),
        ]))
        .await
    }

    async fn token(&self, subject: &str) -> String {
        let jwt = self.jwt(&format!("sub={subject}")).await;
        let (_, reply) = self.exchange(&jwt).await;
        reply["access_token"].as_str().unwrap().to_owned()
    }

    async fn rpc(&self, token: &str, procedure: &str) -> (u16, Value) {
        let request = self.post(&format!("/api/rpc/{procedure}"));
        send(request.bearer_auth(token).json(&json!({"json": {}}))).await
    }

    async fn chat(&self, token: &str, text: &str) -> Response {
        let body = json!({"id": "s1", "messages": [{"parts": [{"type": "text", "text": text}]}]});
        let request = self.post("/chat/web/p/web").bearer_auth(token);
        request.json(&body).send().await.unwrap()
    }

    async fn resume(&self, token: &str) -> Response {
        let request = self.get("/chat/web/p/web/s1/stream").bearer_auth(token);
        request.send().await.unwrap()
    }

    /// Each entry as `[subject, action, status, token]`.
    async fn trail(&self) -> Vec<Value> {
        let (_, trail) = send(self.get("/sandbox/trail")).await;
        let entries = trail.as_array().unwrap().iter();
        entries
            .map(|e| json!([e["subject"], e["action"], e["status"], e["token"]]))
            .collect()
    }
}

#[tokio::test]
async fn a_jwt_verifies_with_keys_found_from_its_issuer() {
    let sandbox = Sandbox::start(&[]).await;
    for alg in ["RS256", "ES256"] {
        let jwt = sandbox
            .jwt(&format!("sub=ann&lifetime=900&alg={alg}"))
            .await;
        let issuer = claims(&jwt)["iss"].as_str().unwrap().to_owned();
        let discovery = format!("{issuer}/.well-known/openid-configuration");
        let (_, metadata) = send(sandbox.http.get(discovery)).await;
        assert_eq!(metadata["issuer"], issuer);

        let (_, jwks) = send(sandbox.http.get(metadata["jwks_uri"].as_str().unwrap())).await;
        let jwks: JwkSet = serde_json::from_value(jwks).unwrap();
        let kid = jsonwebtoken::decode_header(&jwt).unwrap().kid.unwrap();
        let key = DecodingKey::from_jwk(jwks.find(&kid).unwrap()).unwrap();
        let mut rules = Validation::new(alg.parse().unwrap());
        rules.set_audience(&[AUDIENCE]);
        let verified = jsonwebtoken::decode::<Value>(&jwt, &key, &rules).unwrap();
        assert_eq!(verified.claims["sub"], "ann");
        assert_eq!(lifetime(&jwt), 900);

        let (status, reply) = sandbox.exchange(&jwt).await;
        assert_eq!((status, &reply["expires_in"]), (200, &json!(900)));
    }
}

#[tokio::test]
async fn the_exchange_refuses_each_kind_of_bad_jwt_and_says_why() {
    let (sandbox, other) = tokio::join!(Sandbox::start(&[]), Sandbox::start(&[]));
    let (good, root) = (sandbox.jwt("").await, sandbox.jwt("sub=root").await);
    let part = |jwt: &str, index| jwt.split('.').nth(index).unwrap().to_owned();
    let altered = [part(&good, 0), part(&root, 1), part(&good, 2)].join(".");
    let none = BASE64_URL_SAFE_NO_PAD.encode(r#"{"alg":"none"}"#);
    let our_issuer = format!("iss={}/idp", sandbox.url);

    for (jwt, cause) in [
        (sandbox.jwt("alg=HS256").await, "HS256"),
        (sandbox.jwt("aud=authenticated").await, "audience"),
        (sandbox.jwt("iss=https://other.invalid").await, "issuer"),
        (sandbox.jwt("lifetime=-1").await, "expired"),
        (sandbox.jwt("lifetime=0").await, "expired"),
        (other.jwt(&our_issuer).await, "signature"),
        (
            other.jwt(&format!("{our_issuer}&alg=ES256")).await,
            "signature",
        ),
        (altered, "signature"),
        (format!("{none}.{}.", part(&good, 1)), "not a signed JWT"),
        (String::new(), "not a signed JWT"),
    ] {
        let (status, reply) = sandbox.exchange(&jwt).await;
        assert_eq!((status, &reply["error"]), (400, &json!("invalid_request")));
        let description = reply["error_description"].as_str().unwrap();
        assert!(description.contains(cause), "{cause}: {description}");
    }
}

#[tokio::test]
async fn the_exchange_insists_on_its_form() {
    let sandbox = Sandbox::start(&[]).await;
    let jwt = sandbox.jwt("").await;
    let fields = |grant: &str, kind: &str| json!({"grant_type": grant, "subject_token_type": kind, "subject_token": jwt});
    let endpoint = || sandbox.post("/oauth2/token");
    let wrong_grant = endpoint().form(&fields("password", JWT_TYPE));
    let wrong_type = endpoint().form(&fields(TOKEN_EXCHANGE, "saml"));
    let not_a_form = endpoint().json(&fields(TOKEN_EXCHANGE, JWT_TYPE));

    assert_eq!(send(wrong_grant).await.1["error"], "unsupported_grant_type");
    assert_eq!(send(wrong_type).await.1["error"], "invalid_request");
    assert_eq!(send(not_a_form).await.1["error"], "invalid_request");
}

#[tokio::test]
async fn discovery_names_the_origin_that_the_caller_knows() {
    let path = "/.well-known/oauth-authorization-server";
    let sandbox = Sandbox::start(&[]).await;
    let (_, metadata) = send(sandbox.get(path).header("host", "sandbox.invalid:80")).await;
    assert_eq!(metadata["issuer"], "http://sandbox.invalid:80");

    let fronted = Sandbox::start(&["--public-url", "https://front.invalid/"]).await;
    let (_, metadata) = send(fronted.get(path)).await;
    let endpoint = &metadata["token_endpoint"];
    assert_eq!(endpoint, "https://front.invalid/oauth2/token");
    let jwt = fronted.jwt("").await;
    assert_eq!(claims(&jwt)["iss"], "https://front.invalid/idp");
    assert_eq!(fronted.exchange(&jwt).await.0, 200);
}

#[tokio::test]
async fn the_api_takes_only_a_live_token_and_the_trail_says_whose() {
    let sandbox = Sandbox::start(&[]).await;
    let (alice, bob) = (sandbox.token("alice").await, sandbox.token("bob").await);
    let (_, projects) = sandbox.rpc(&alice, LIST_PROJECTS).await;
    assert_eq!(projects["json"][0]["userId"], "alice");
    let (_, error) = sandbox.rpc(&sandbox.jwt("").await, LIST_PROJECTS).await;
    assert_eq!(error["json"]["code"], "UNAUTHORIZED");

    let (_, reply) = send(sandbox.post("/sandbox/revoke?sub=alice")).await;
    assert_eq!(reply["revoked"], 1);
    sandbox.rpc(&alice, LIST_PROJECTS).await;
    sandbox.rpc(&bob, "secrets.listSecrets/").await;
    sandbox.rpc(&bob, "no/such").await;
    send(sandbox.post("/sandbox/revoke")).await;
    sandbox.rpc(&bob, LIST_PROJECTS).await;

    let expected = [
        json!(["alice", "exchange", 200, 1]),
        json!(["bob", "exchange", 200, 2]),
        json!(["alice", LIST_PROJECTS, 200, 1]),
        json!([null, LIST_PROJECTS, 401, null]),
        json!([null, LIST_PROJECTS, 401, null]),
        json!(["bob", "secrets/listSecrets", 200, 2]),
        json!(["bob", "no/such", 404, 2]),
        json!([null, LIST_PROJECTS, 401, null]),
    ];
    assert_eq!(sandbox.trail().await, expected);
}

#[tokio::test]
async fn a_token_expires() {
    let sandbox = Sandbox::start(&["--token-lifetime", "1"]).await;
    let token = sandbox.token("alice").await;
    sleep(Duration::from_secs(1)).await;
    let (status, error) = sandbox.rpc(&token, LIST_PROJECTS).await;
    assert_eq!(status, 401);
    assert_eq!(error["json"]["message"], "The access token has expired");
}

#[tokio::test]
async fn the_trail_keeps_the_newest_entries_and_can_be_cleared() {
    let sandbox = Sandbox::start(&[]).await;
    for index in 0..10_001 {
        sandbox.rpc("none", &format!("call/{index}")).await;
    }
    sandbox.rpc("none", &"é".repeat(1000)).await;
    let trail = sandbox.trail().await;
    assert_eq!(trail.len(), 10_000);
    assert_eq!(trail[0][1], "call/2");
    assert_eq!(trail[9_999][1], "é".repeat(128));

    let clear = sandbox
        .http
        .delete(format!("{}/sandbox/trail", sandbox.url));
    clear.send().await.unwrap();
    assert!(sandbox.trail().await.is_empty());
}

#[tokio::test]
async fn the_jwt_file_is_there_at_once_and_is_kept_fresh() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("jwt");
    let flags = ["--jwt-file", path.to_str().unwrap(), "--jwt-lifetime", "2s"];
    let sandbox = Sandbox::start(&flags).await;
    let read = || std::fs::read_to_string(&path).unwrap();

    let first = read();
    assert_eq!(claims(&first)["sub"], "workload");
    assert_eq!(lifetime(&first), 2);
    until(async || sandbox.exchange(&first).await.0 == 400).await;
    until(async || sandbox.exchange(&read()).await.0 == 200).await;
}

#[tokio::test]
async fn a_finished_chat_has_nothing_to_resume() {
    let sandbox = Sandbox::start(&["--chat-interval", "0"]).await;
    let token = sandbox.token("alice").await;
    let stream = sandbox.chat(&token, "a\nb").await.text().await.unwrap();
    let text: String = stream
        .lines()
        .filter_map(|line| serde_json::from_str::<Value>(line.strip_prefix("data: ")?).ok())
        .filter_map(|event| Some(event["delta"].as_str()?.to_owned()))
        .collect();
    assert_eq!(text, "Hello alice, you said: a\nb");
    assert!(stream.ends_with("data: [DONE]\n\n"));
    assert_eq!(sandbox.resume(&token).await.status(), 204);
}

#[tokio::test]
async fn a_running_chat_is_resumed_by_its_owner_alone() {
    let mut sandbox = Sandbox::start(&["--chat-interval", "1h"]).await;
    let (alice, bob) = (sandbox.token("alice").await, sandbox.token("bob").await);
    let first = sandbox.chat(&alice, "hi").await.chunk().await.unwrap();
    let mut resumed = sandbox.resume(&alice).await;
    assert_eq!(resumed.chunk().await.unwrap().unwrap(), first.unwrap());

    assert_eq!(sandbox.resume(&bob).await.status(), 404);
    assert_eq!(sandbox.chat(&bob, "mine now").await.status(), 404);
    assert_eq!(sandbox.resume("none").await.status(), 401);
    // The stream that is still open must not hold up the exit.
    assert_eq!(sandbox.process.stop(Signal::TERM).await, Some(0));
}

#[tokio::test]
async fn a_session_keeps_its_title_and_last_turn_for_its_owner() {
    let sandbox = Sandbox::start(&[]).await;
    let (alice, bob) = (sandbox.token("alice").await, sandbox.token("bob").await);
    let call = async |token: &str, procedure: &str, input: Value| {
        let request = sandbox.post(&format!("/api/rpc/agents/{procedure}"));
        let (_, reply) = send(request.bearer_auth(token).json(&json!({"json": input}))).await;
        reply["json"].clone()
    };
    let session = call(&alice, "createWebSession", json!({"title": "Refund"})).await;
    let message = json!({"id": session["sessionId"], "messages": [{"parts": [{"text": "hi"}]}]});
    let chat = sandbox.post("/chat/web/p/web").bearer_auth(&alice);
    chat.json(&message).send().await.unwrap();

    let listed = call(&alice, "listWebSessions", json!({})).await;
    assert_eq!(listed["sessions"][0]["title"], "Refund");
    let told = call(&alice, "getWebChatMessages", session.clone()).await;
    assert_eq!(told["messages"][0]["parts"][0]["text"], "hi");

    let listed = call(&bob, "listWebSessions", json!({})).await;
    assert_eq!(listed["sessions"], json!([]));
    let told = call(&bob, "getWebChatMessages", session).await;
    assert_eq!(told["code"], "NOT_FOUND");
}

#[tokio::test]
async fn only_the_newest_executions_are_kept() {
    let sandbox = Sandbox::start(&[]).await;
    let token = sandbox.token("alice").await;
    let mut ids = Vec::new();
    for _ in 0..1_001 {
        let (_, reply) = sandbox.rpc(&token, "workflows/executeWorkflow").await;
        ids.push(reply["json"]["executionId"].clone());
    }
    let (_, all) = sandbox.rpc(&token, "projects/listExecutions").await;
    assert_eq!(all["json"]["totalCount"], 1_000);
    assert_eq!(all["json"]["results"][999]["id"], ids[1]);
}

#[tokio::test]
async fn the_clerk_stand_in_follows_clerks_rules() {
    let sandbox = Sandbox::start(&["--clerk-secret", "ak_right"]).await;
    let ask = async |secret: &str, body: &Value| {
        let request = sandbox.post("/v1/m2m_tokens").bearer_auth(secret);
        send(request.json(body)).await
    };
    let order = json!({
        "token_format": "jwt",
        "seconds_until_expiration": 600,
        "claims": {"aud": AUDIENCE, "sub": "root"},
    });
    let (status, reply) = ask("ak_right", &order).await;
    let jwt = reply["token"].as_str().unwrap();
    assert_eq!((status, lifetime(jwt)), (201, 600));
    assert_eq!(claims(jwt)["sub"], "mch_sandbox");
    assert_eq!(sandbox.exchange(jwt).await.0, 200);

    let (status, reply) = ask("ak_wrong", &order).await;
    assert_eq!(status, 401);
    assert_eq!(reply["errors"][0]["code"], "authentication_invalid");
    assert_eq!(ask("ak_right", &json!({})).await.0, 400);

    let (_, reply) = ask("ak_right", &json!({"token_format": "jwt"})).await;
    let (_, refusal) = sandbox.exchange(reply["token"].as_str().unwrap()).await;
    assert_eq!(refusal["error_description"], "the JWT has no aud claim");
}

#[tokio::test]
async fn the_executions_show_which_workflows_ran() {
    let sandbox = Sandbox::start(&[]).await;
    let token = sandbox.token("alice").await;
    let call = async |procedure: &str, input: Value| {
        let request = sandbox.post(&format!("/api/rpc/{procedure}"));
        let (status, reply) = send(request.bearer_auth(&token).json(&json!({"json": input}))).await;
        assert_eq!(status, 200, "{reply}");
        reply["json"].clone()
    };
    let listed = call("workflows/listWorkflows", json!({})).await;
    let runnable = call("workflows/listRunnableWorkflows", json!({})).await;
    assert_eq!(listed["results"][2]["workflow"]["id"], "wf_refund");
    assert_eq!(runnable["results"][0]["id"], "wf_triage");

    let run = async |id| call("workflows/executeWorkflow", json!({"workflowId": id})).await;
    let (first, _) = (run("wf_triage").await, run("wf_own").await);
    let all = call("projects/listExecutions", json!({})).await;
    assert_eq!(all["totalCount"], 2);
    assert_eq!(all["results"][0]["workflowId"], "wf_own");
    let one = call(
        "projects/listExecutions",
        json!({"workflowId": "wf_triage"}),
    )
    .await;
    assert_eq!(one["totalCount"], 1);
    assert_eq!(one["results"][0]["id"], first["executionId"]);
}

#[tokio::test]
async fn a_workflow_follows_its_script() {
    let sandbox = Sandbox::start(&[]).await;
    let token = sandbox.token("alice").await;
    let script = async |id: &str, script: Value| {
        let url = format!("{}/sandbox/workflows/{id}", sandbox.url);
        let reply = sandbox.http.put(url).json(&script).send().await;
        reply.unwrap().status()
    };
    let call = |procedure: &str, input: Value| {
        let request = sandbox.post(&format!("/api/rpc/workflows/{procedure}"));
        request.bearer_auth(&token).json(&json!({"json": input}))
    };
    let start = |id: &str| call("executeWorkflow", json!({"workflowId": id}));
    let run = async |id: &str| {
        let (_, started) = send(start(id)).await;
        let input = json!({"id": started["json"]["executionId"]});
        send(call("getExecution", input)).await.1
    };

    let output = json!({"orders": [{"paidAt": "never"}]});
    assert_eq!(script("quick", json!({"output": output})).await, 204);
    let quick = run("quick").await;
    assert_eq!(quick["json"]["output"], output);
    assert!(!quick["meta"].to_string().contains("paidAt"), "{quick}");

    script("long", json!({"output": 1, "running_ms": u32::MAX})).await;
    let long = run("long").await;
    assert_eq!(long["json"]["status"], "running");
    assert_eq!(long["json"]["output"], Value::Null);
    assert!(!long["meta"].to_string().contains("completedAt"), "{long}");

    script("slow", json!({"start_ms": u32::MAX})).await;
    let has_begun = until(async || {
        let (_, runs) = sandbox.rpc(&token, "projects/listExecutions").await;
        runs["json"]["results"][0]["workflowId"] == "slow"
    });
    tokio::select! {
        reply = start("slow").send() => panic!("{reply:?}"),
        () = has_begun => {}
    }

    assert_eq!(script("bad", json!({"running": "2s"})).await, 422);
    let large = json!({"output": "x".repeat(64 << 10)});
    assert_eq!(script("bad", large).await, 413);
}

#[tokio::test]
async fn an_mcp_tool_runs_for_the_caller_and_the_trail_names_it() {
    let sandbox = Sandbox::start(&[]).await;
    let token = sandbox.token("alice").await;
    let post = |message: Value| sandbox.post("/mcp").bearer_auth(&token).json(&message);
    let ask = async |method: &str, name: Option<&str>| {
        let message =
            json!({"jsonrpc": "2.0", "id": 7, "method": method, "params": {"name": name}});
        let (status, reply) = send(post(message)).await;
        assert_eq!((status, &reply["id"]), (200, &json!(7)));
        reply
    };
    assert!(ask("initialize", None).await["result"]["capabilities"]["tools"].is_object());
    for (asked, given) in [("2025-06-18", "2025-06-18"), ("1999-01-01", "2025-11-25")] {
        let opening =
            json!({"id": 1, "method": "initialize", "params": {"protocolVersion": asked}});
        assert_eq!(
            send(post(opening)).await.1["result"]["protocolVersion"],
            given
        );
    }
    assert_eq!(
        ask("server/discover", None).await["result"]["supportedVersions"],
        json!(["2026-07-28"])
    );
    let notified = post(json!({"method": "notifications/initialized"}))
        .send()
        .await;
    assert_eq!(notified.unwrap().status(), 202);
    assert_eq!(
        ask("tools/list", None).await["result"]["tools"][0]["name"],
        "search_docs"
    );
    assert_eq!(
        ask("tools/call", Some("other")).await["error"]["code"],
        -32602
    );
    assert_eq!(send(post(json!([]))).await.1["error"]["code"], -32600);
    assert_eq!(send(sandbox.post("/mcp")).await.0, 401);

    let ran = ask("tools/call", Some("search_docs")).await;
    assert_eq!(
        ran["result"]["content"][0]["text"],
        "search_docs ran for alice"
    );
    let last = sandbox.trail().await.pop().unwrap();
    assert_eq!(last, json!(["alice", "mcp/tools/call/search_docs", 200, 1]));
}

#[tokio::test]
async fn odd_requests_get_an_answer() {
    let sandbox = Sandbox::start(&[]).await;
    let mint = |query: &str| sandbox.get(&format!("/idp/token?{query}"));
    let token = sandbox.token("alice").await;
    let call = |path: &str, body: &str| {
        let request = sandbox.post(path).bearer_auth(&token);
        request.body(body.to_owned())
    };
    for (request, status) in [
        (mint(&format!("lifetime={}", i64::MAX)), 200),
        (mint(&format!("lifetime={}", i64::MIN)), 200),
        (mint(&format!("sub={}", "x".repeat(257))), 400),
        (mint("sub="), 400),
        (mint("lifetime=soon"), 400),
        (mint("alg=none"), 400),
        (mint("subject=alice"), 400),
        (sandbox.post("/sandbox/revoke?subject=bob"), 400),
        (call("/api/rpc/workflows/executeWorkflow", "{"), 400),
        (call("/api/rpc/workflows/getExecution", "[1]"), 404),
        (call("/chat/web/p/web", r#"{"id":1,"messages":[[]]}"#), 200),
        (call("/elsewhere", ""), 404),
    ] {
        let reply = request.send().await.unwrap();
        assert_eq!(reply.status(), status, "{}", reply.url());
    }
}

#[tokio::test]
async fn a_bad_start_names_its_cause() {
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = taken.local_addr().unwrap().to_string();
    let folder = tempfile::tempdir().unwrap();
    let nowhere = folder.path().join("missing/jwt");
    let nowhere = nowhere.to_str().unwrap();

    let any = "127.0.0.1:0";
    for (listen, flag, value, code, cause) in [
        (any, "--token-lifetime", "1500ms", 2, "whole seconds"),
        (any, "--token-lifetime", "0", 2, "1s or more"),
        (any, "--jwt-lifetime", "1s", 2, "2s or more"),
        (any, "--chat-interval", "999999years", 2, "up to a year"),
        (any, "--public-url", "sandbox:80", 2, "not a URL"),
        (any, "--jwt-file", nowhere, 1, nowhere),
        (&taken, "--audience", "a", 1, &taken),
    ] {
        let output = finish(&mut command(&["sandbox", "--listen", listen, flag, value])).await;
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(code), "{stderr}");
        assert!(stderr.contains(cause), "{stderr}");
    }
}

#[tokio::test]
async fn the_proxys_flags_are_not_silently_ignored() {
    let output = finish(&mut command(&["--listen", "127.0.0.1:0", "demo"])).await;
    assert_eq!(output.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&output.stderr).contains("after its name"));
}

/// The lines that start with one of the demo's callers, with single spaces and no execution's id.
fn rows(stdout: &str) -> Vec<String> {
    let rows = stdout.lines().map(|line| {
        let words = line.split_whitespace();
        Vec::from_iter(words.map(|word| {
            if word.starts_with("exec_") {
                "ID"
            } else {
                word
            }
        }))
    });
    let callers = ["app", "workload", "alice", "agent", "sub-agent"];
    let is_call = |word: &str| word.starts_with("wf_") || ["reads", "getExecution"].contains(&word);
    rows.filter(|row| row.len() > 1 && callers.contains(&row[0]) && is_call(row[1]))
        .map(|row| row.join(" "))
        .collect()
}

#[tokio::test]
async fn the_demo_shows_every_step_whatever_the_environment_holds() {
    let trap = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    trap.set_nonblocking(true).unwrap();
    let trap_url = format!("http://{}", trap.local_addr().unwrap());
    let mut demo = command(&["demo"]);
    for name in [
        "HTTP_PROXY",
        "HTTPS_PROXY",
        "http_proxy",
        "ALL_PROXY",
        "OTEL_EXPORTER_OTLP_ENDPOINT",
        "SWIRLS_PROXY_EXCHANGE__TOKEN_URL",
    ] {
        demo.env(name, &trap_url);
    }
    for name in ["SWIRLS_PROXY_CONFIG", "SSL_CERT_FILE", "TMPDIR"] {
        demo.env(name, "/no/such/path");
    }
    demo.env("SWIRLS_PROXY_POLICY__DENNY", "* *");

    let output = finish(&mut demo).await;
    let stdout = String::from_utf8(output.stdout).unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stderr), "");
    assert!(output.status.success(), "{stdout}");
    assert!(trap.accept().is_err(), "the demo followed a variable");

    let expected = [
        "app wf_triage directly 401 UNAUTHORIZED",
        "app wf_triage by the proxy 200 ran as workload",
        "alice wf_triage by the proxy 200 ran as alice",
        "alice wf_payroll by the proxy 403 POLICY_DENIED",
        "agent wf_reply by the proxy 200 ran as alice",
        "agent reads its own run 200 completed",
        "agent reads alice's other 403 POLICY_DENIED",
        "agent wf_triage by the proxy 403 POLICY_DENIED",
        "agent wf_reply directly 401 UNAUTHORIZED",
        "sub-agent wf_reply by the proxy 200 ran as alice",
        "sub-agent wf_reply by the proxy 429 LIMIT_REACHED",
        "sub-agent wf_reply by the proxy 401 GRANT_ENDED",
        "workload wf_triage - ID",
        "alice wf_triage - ID",
        "alice wf_payroll - POLICY_DENIED",
        "alice wf_reply ticket-42 ID",
        "alice getExecution ticket-42 200",
        "alice getExecution ticket-42 POLICY_DENIED",
        "alice wf_triage ticket-42 POLICY_DENIED",
        "alice wf_reply ticket-42 > writer ID",
        "alice wf_reply ticket-42 > writer LIMIT_REACHED",
        "alice wf_reply ticket-42 > writer GRANT_ENDED",
    ];
    assert_eq!(rows(&stdout), expected);
    for credential in ["sbx_", "eyJ", "spg_"] {
        assert!(!stdout.contains(credential), "{stdout}");
    }
}

#[tokio::test]
async fn the_demo_can_stay_up_for_calls_of_ones_own() {
    let mut demo = Running::start(&mut command(&["demo", "--keep"]));
    let url = url_in(&demo.line_with("curl").await);
    demo.line_with("Ctrl-C").await;

    let (status, reply) = send(client().post(url)).await;
    assert_eq!(
        (status, &reply["json"][0]["userId"]),
        (200, &json!("workload"))
    );
    assert!(demo.line_with("workload").await.ends_with("200"));
    assert_eq!(demo.stop(Signal::INT).await, Some(0));
}

#[tokio::test]
async fn the_demo_outlives_a_closed_stdout() {
    let Running { mut child, stdout } = Running::start(&mut command(&["demo"]));
    drop(stdout);
    assert!(
        timeout(PATIENCE, child.wait())
            .await
            .unwrap()
            .unwrap()
            .success()
    );
}

#[tokio::test]
async fn the_command_that_the_sandbox_prints_starts_a_working_proxy() {
    let folder = tempfile::tempdir().unwrap();
    let awkward = folder.path().join("it's a.jwt");
    for flags in [&[][..], &["--jwt-file", awkward.to_str().unwrap()]] {
        let mut sandbox = Sandbox::start(flags).await;
        let line = sandbox.process.line_with("swirls-proxy --").await;
        for flag in ["--upstream", "--issuer"] {
            assert!(line.contains(&format!("{flag} {}", sandbox.url)), "{line}");
        }
        let line = line.replacen("swirls-proxy", "exec \"$0\"", 1);
        let script = format!("{line} --listen 127.0.0.1:0 --admin-listen 127.0.0.1:0 2>&1");
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", &script, env!("CARGO_BIN_EXE_swirls-proxy")]);
        let mut proxy = Running::start(shell.env_clear().kill_on_drop(true));

        let started: Value = serde_json::from_str(&proxy.line_with("listening").await).unwrap();
        let address = started["proxy"].as_str().unwrap();
        let call = sandbox
            .http
            .post(format!("http://{address}/api/rpc/{LIST_PROJECTS}"));
        assert_eq!(send(call).await.1["json"][0]["userId"], "workload");
    }
}
