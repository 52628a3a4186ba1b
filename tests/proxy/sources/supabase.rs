//! `source.kind = "supabase"`: a password once, then refresh tokens that rotate.

use std::sync::Arc;

use axum::response::Response;
use parking_lot::Mutex;
use serde_json::json;

use super::provider::Fetch;
use super::{Provider, failure, launch, until_acting_as};
use crate::support::check::{assert_hides, assert_mentions};
use crate::support::token_endpoint::json_reply;
use crate::support::{Launch, World, eventually, jwt, reply};

const API_KEY: &str = "sb_publishable_0123456789abcdef";
const EMAIL: &str = "agent+ci@example.com";
const PASSWORD: &str = "\"correct horse & battery\\\"";

struct Account {
    api_key: &'static str,
    password: &'static str,
    /// The session's refresh tokens, oldest first.
    session: Vec<String>,
    /// The outcome of each request.
    history: Vec<&'static str>,
}

impl Account {
    fn answer(&mut self, fetch: &Fetch) -> Response {
        let outcome = self.judge(fetch);
        self.history.push(outcome.unwrap_or_else(|code| code));
        if let Err(code) = outcome {
            let echo = format!("Refused {}", fetch.json());
            return json_reply(400, json!({ "error_code": code, "msg": echo }));
        }
        self.session.push(format!("{:012x}", fastrand::u64(..)));
        // So short that each renewal needs another.
        let token = jwt::mint(json!({ "sub": "agent", "exp": jwt::now() + 3 }));
        let tokens = json!({ "access_token": token, "refresh_token": self.session.last() });
        json_reply(200, tokens)
    }

    fn judge(&mut self, fetch: &Fetch) -> Result<&'static str, &'static str> {
        let has_key = fetch.header("apikey") == Some(self.api_key);
        if !has_key || fetch.header("authorization").is_some() {
            return Err("invalid_api_key");
        }
        let body = fetch.json();
        match fetch.parameter("grant_type") {
            _ if !fetch.is("POST", "/auth/v1/token") => Err("not_found"),
            Some("password") if body == json!({ "email": EMAIL, "password": self.password }) => {
                self.session.clear();
                Ok("signed in")
            }
            Some("refresh_token") => {
                let mut newest_first = self.session.iter().rev();
                match newest_first.position(|token| body["refresh_token"] == *token) {
                    Some(0) => Ok("refreshed"),
                    Some(1) => Ok("reuse forgiven"),
                    Some(_) => {
                        self.session.clear();
                        Err("refresh_token_already_used")
                    }
                    None => Err("refresh_token_not_found"),
                }
            }
            _ => Err("invalid_credentials"),
        }
    }
}

struct Project {
    world: World,
    server: Provider,
    account: Arc<Mutex<Account>>,
}

impl Project {
    fn start() -> Self {
        let account = Arc::new(Mutex::new(Account {
            api_key: API_KEY,
            password: PASSWORD,
            session: Vec::new(),
            history: Vec::new(),
        }));
        let shared = account.clone();
        let world = World::start();
        world.auth.set_life(2);
        Self {
            world,
            server: Provider::start(move |fetch| shared.lock().answer(fetch)),
            account,
        }
    }

    fn proxy(&self) -> Launch {
        launch(&self.world, "supabase", &self.server)
            .set("source.email", EMAIL)
            .set_file("source.secret_file", format!("{PASSWORD}\r\n"))
            .set_file("source.api_key_file", format!("{API_KEY}\n"))
    }

    async fn first_outcomes(&self, count: usize) -> Vec<&'static str> {
        let enough = async || self.account.lock().history.len() >= count;
        eventually("more sign-ins or refreshes", enough).await;
        self.account.lock().history[..count].to_vec()
    }
}

#[tokio::test]
async fn it_signs_in_once_and_then_follows_the_rotating_refresh_token() {
    let project = Project::start();
    let mut proxy = project.proxy().set("log.level", "trace").start().await;
    let outcomes = project.first_outcomes(3).await;
    assert_eq!(outcomes, ["signed in", "refreshed", "refreshed"]);
    until_acting_as(&proxy, "agent").await;

    let log = proxy.stop().await.stderr;
    assert_hides(&log, &["correct horse", API_KEY]);
    assert_hides(&log, &project.account.lock().session);
}

#[tokio::test]
async fn an_ended_session_signs_in_again_with_what_the_files_hold_now() {
    let project = Project::start();
    let launch = project.proxy();
    let proxy = launch.start().await;
    project.first_outcomes(1).await;
    let before = {
        let mut account = project.account.lock();
        account.session.clear();
        account.password = "a new password";
        account.api_key = "sb_publishable_rotated";
        launch.write("source.secret_file", account.password);
        launch.write("source.api_key_file", account.api_key);
        account.history.len()
    };
    let outcomes = project.first_outcomes(before + 2).await;
    assert_eq!(outcomes[before..], ["refresh_token_not_found", "signed in"]);
    until_acting_as(&proxy, "agent").await;
}

#[tokio::test]
async fn a_rate_limit_or_an_outage_does_not_end_the_session() {
    for status in [429, 503] {
        let project = Project::start();
        let _proxy = project.proxy().start().await;
        project.first_outcomes(1).await;
        project.server.answer_once(reply(status, &[], ""));
        assert_eq!(project.first_outcomes(2).await, ["signed in", "refreshed"]);
    }
}

#[tokio::test]
async fn a_session_whose_refresh_keeps_failing_is_replaced() {
    let project = Project::start();
    let _proxy = project.proxy().start().await;
    project.first_outcomes(1).await;
    for _ in 0..3 {
        project.server.answer_once(reply(500, &[], ""));
    }
    assert_eq!(project.first_outcomes(2).await, ["signed in", "signed in"]);
}

#[tokio::test]
async fn a_wrong_password_is_explained_and_never_shown() {
    let project = Project::start();
    for wrong in ["hunter2", "hunter2 \"quoted\" \\ é"] {
        let failure = failure(project.proxy().set_file("source.secret_file", wrong)).await;
        let words = ["invalid_credentials", "source.secret_file"];
        assert_mentions(&failure.message, &words);
        assert_hides(&failure.everything, &["hunter2", API_KEY]);
    }
}

#[tokio::test]
async fn a_jwt_without_the_audience_is_not_exchanged() {
    let project = Project::start();
    let failure = failure(project.proxy().set("source.audience", "swirls:aud:other")).await;
    assert_mentions(&failure.message, &["swirls:aud:other", jwt::AUDIENCE]);
    assert_eq!(project.world.auth.exchange_count(), 0);
}
