//! `doctor`: for each way that a first set-up fails, the step, the cause and the fix.

mod jwts;
mod report;
mod services;

use std::future::ready;

use axum::extract::Request;
use serde_json::{Value, json};

use crate::support::check::{assert_hides, assert_mentions};
use crate::support::token_endpoint::json_reply;
use crate::support::{Launch, Server, World, jwt, reply};

/// A healthy set-up. `doctor` asks a JWT's issuer for its keys, so the issuer is a stand-in too.
pub struct Clinic {
    pub world: World,
    pub idp: Server,
}

impl Clinic {
    pub fn start() -> Self {
        Self::around(World::start())
    }

    fn around(world: World) -> Self {
        let idp = Server::start(None, |request: Request| {
            let host = request.headers()["host"].to_str().unwrap();
            ready(match request.uri().path() {
                "/.well-known/jwks.json" | "/keys" => json_reply(200, jwt::jwks()),
                "/tenant/.well-known/openid-configuration" => {
                    let [issuer, keys] =
                        ["tenant", "keys"].map(|path| format!("http://{host}/{path}"));
                    json_reply(200, json!({ "issuer": issuer, "jwks_uri": keys }))
                }
                _ => reply(404, &[], ""),
            })
        });
        let clinic = Self { world, idp };
        clinic.world.write_jwt(clinic.mint(json!({})));
        clinic
    }

    fn claims(&self, mut changes: Value) -> Value {
        if changes.get("iss").is_none() {
            changes["iss"] = self.idp.url().into();
        }
        changes
    }

    pub fn mint(&self, changes: Value) -> String {
        jwt::mint(self.claims(changes))
    }

    async fn examine_jwt(&self, jwt: &str) -> Report {
        self.world.write_jwt(jwt);
        self.examine(self.world.proxy()).await
    }

    async fn examine(&self, launch: Launch) -> Report {
        self.examine_with(launch, &[]).await
    }

    /// Also requires that the exit status agrees, and that no credential is printed.
    async fn examine_with(&self, launch: Launch, flags: &[&str]) -> Report {
        let launch = launch.set("log.level", "trace").args(&["doctor", "--json"]);
        let output = launch.args(flags).run().await;
        let report: Value = serde_json::from_str(&output.stdout).expect(&output.stderr);
        let steps = report["steps"].as_array().unwrap().clone();
        let ok = steps.iter().all(|step| step["status"] != "failed");
        assert_eq!(report["ok"], ok);
        assert_eq!(output.code, Some(i32::from(!ok)));

        let mut credentials = self.world.auth.tokens.all();
        credentials.extend(self.world.auth.exchanges().into_iter().map(|sent| sent.jwt));
        let on_file = std::fs::read_to_string(self.world.jwt_path());
        credentials.extend(on_file.ok().filter(|text| text.len() > 20));
        assert_hides(&(output.stdout + &output.stderr), &credentials);
        Report(steps)
    }
}

#[derive(Debug)]
struct Report(Vec<Value>);

impl Report {
    fn with_status(&self, status: &str) -> Vec<&str> {
        let steps = self.0.iter().filter(|step| step["status"] == status);
        steps.map(|step| step["step"].as_str().unwrap()).collect()
    }

    #[track_caller]
    fn assert_step(&self, name: &str, status: &str, cause: &[&str], fix: &[&str]) {
        let step = self.0.iter().find(|step| step["step"] == name).unwrap();
        assert_eq!(step["status"], status, "{self:#?}");
        assert_mentions(step["detail"].as_str().unwrap(), cause);
        assert_mentions(step["fix"].as_str().unwrap_or_default(), fix);
    }

    /// Requires that this step, and no other, fails.
    #[track_caller]
    fn assert_fails_at(&self, name: &str, cause: &[&str], fix: &[&str]) {
        assert_eq!(self.with_status("failed"), [name], "{self:#?}");
        self.assert_step(name, "failed", cause, fix);
    }
}
