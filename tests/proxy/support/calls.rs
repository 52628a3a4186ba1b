//! The calls that hosts and agents make.

use serde_json::{Value, json};

use super::{Client, Reply, eventually, jwt};

pub const TOKEN: &str = "/.swirls-proxy/token";
pub const REVOKE: &str = "/.swirls-proxy/revoke";
pub const WHOAMI: &str = "/.swirls-proxy/whoami";
pub const FORM: (&str, &str) = ("Content-Type", "application/x-www-form-urlencoded");
pub const RUN: &str = "workflows.executeWorkflow";

pub type Fields<'a> = &'a [(&'a str, &'a str)];

pub fn encode(fields: Fields<'_>) -> String {
    let mut form = url::form_urlencoded::Serializer::new(String::new());
    form.extend_pairs(fields).finish()
}

/// The SDK's three fields.
pub fn exchange_of(jwt: &str) -> [(&str, &str); 3] {
    [
        (
            "grant_type",
            "urn:ietf:params:oauth:grant-type:token-exchange",
        ),
        ("subject_token", jwt),
        ("subject_token_type", "urn:ietf:params:oauth:token-type:jwt"),
    ]
}

pub async fn post_form(proxy: &Client, target: &str, fields: Fields<'_>) -> Reply {
    proxy.call("POST", target, &[FORM], encode(fields)).await
}

pub async fn ask_at(proxy: &Client, target: &str, jwt: &str, more: Fields<'_>) -> Reply {
    post_form(proxy, target, &[&exchange_of(jwt), more].concat()).await
}

/// A new grant allows everything, unless `more` has an `allow`.
pub async fn ask(proxy: &Client, jwt: &str, more: Fields<'_>) -> Reply {
    let has_rules = (more.iter()).any(|(name, _)| matches!(*name, "allow" | "grant"));
    let everything = (!has_rules).then_some(("allow", "* *"));
    ask_at(proxy, TOKEN, jwt, &[everything.as_slice(), more].concat()).await
}

/// The handle of a new grant for `subject`.
pub async fn grant(proxy: &Client, subject: &str, more: Fields<'_>) -> String {
    ask(proxy, &jwt::for_subject(subject), more).await.handle()
}

/// How many grants it ended.
pub async fn revoke(proxy: &Client, fields: Fields<'_>) -> Value {
    let reply = post_form(proxy, REVOKE, fields).await;
    reply.assert_status(200).json()["revoked"].clone()
}

/// A call as an SDK makes it when its `apiKey` is the user's JWT.
pub async fn call_as(proxy: &Client, jwt: &str) -> Reply {
    let headers = [("Authorization", &*format!("Bearer {jwt}"))];
    proxy.call("POST", "/run", &headers, "{}").await
}

pub async fn rpc(proxy: &Client, credential: &str, procedure: &str, input: Value) -> Reply {
    let bearer = format!("Bearer {credential}");
    let headers = [
        ("Authorization", &*bearer),
        ("Content-Type", "application/json"),
    ];
    let path = format!("/api/rpc/{}", procedure.replace('.', "/"));
    let body = json!({ "json": input }).to_string();
    proxy.call("POST", &path, &headers, body).await
}

pub async fn whoami(proxy: &Client, credential: &str) -> Reply {
    let headers = [("Authorization", &*format!("Bearer {credential}"))];
    proxy.call("GET", WHOAMI, &headers, "").await
}

/// Whether each of `handles` is live.
pub async fn live<const N: usize>(proxy: &Client, handles: [&String; N]) -> [bool; N] {
    let mut live = [true; N];
    for (handle, is_live) in handles.into_iter().zip(&mut live) {
        let reply = call_as(proxy, handle).await;
        if reply.status != 200 {
            reply.assert_error(401, "GRANT_ENDED");
            let challenge = reply.header("www-authenticate");
            assert_eq!(challenge, Some(r#"Bearer error="invalid_token""#));
            *is_live = false;
        }
    }
    live
}

pub async fn until_ended(proxy: &Client, handle: &str) {
    eventually("the grant to end", async || {
        whoami(proxy, handle).await.status == 401
    })
    .await;
}

impl Reply {
    #[track_caller]
    pub fn handle(&self) -> String {
        let answer = self.assert_status(200).json();
        answer["access_token"].as_str().unwrap().to_owned()
    }

    #[track_caller]
    pub fn expires_in(&self) -> u64 {
        self.assert_status(200).json()["expires_in"]
            .as_u64()
            .unwrap()
    }

    /// Requires an error of the proxy's own in OAuth's shape. Returns its description.
    #[track_caller]
    pub fn assert_oauth_error(&self, status: u16, code: &str, error: &str) -> String {
        let seen = (self.status, self.header("swirls-proxy-error"));
        assert_eq!(seen, (status, Some(code)), "{self:?}");
        let mut body = self.json();
        let reason = body.as_object_mut().unwrap().remove("reason");
        assert_eq!(reason.is_some(), code == "GRANT_ENDED");
        let description = body["error_description"].as_str().unwrap();
        assert_eq!(
            body,
            json!({ "error": error, "error_description": description })
        );
        let is_allowed = |c| matches!(c, ' '..='~') && !matches!(c, '"' | '\\');
        assert!(description.chars().all(is_allowed), "{description}");
        description.to_owned()
    }

    #[track_caller]
    pub fn assert_bad_request(&self) -> String {
        self.assert_oauth_error(400, "REQUEST_REFUSED", "invalid_request")
    }
}
