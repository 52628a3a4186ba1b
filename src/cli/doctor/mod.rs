//! `swirls-proxy doctor`: takes the proxy's own steps one at a time, and names the one that fails.

mod claims;
mod containment;
mod report;
mod signature;

use std::io::{IsTerminal, Write};
use std::process::ExitCode;

use tokio::time::Instant;

use report::{Finding, Report};

use super::{Fatal, Flags, print};
use crate::audit::Audit;
use crate::base::jwt::{Jwt, MAX_JWT_BYTES};
use crate::base::problem::Code;
use crate::base::secret::Secret;
use crate::base::{clock, text};
use crate::config::{ConfigError, Inputs, Settings};
use crate::identity::exchange::{AccessToken, Exchanger, Identity};
use crate::identity::source::Source;
use crate::server::Setup;
use crate::telemetry::Recorders;
use crate::wire::net::{self, Net, display_url};
use crate::wire::upstream::{TRIAL_PATH, trial};

#[derive(clap::Args)]
pub struct Args {
    /// Print the findings as JSON
    #[arg(long)]
    json: bool,
    /// Check a user's JWT from standard input, in place of the workload's
    #[arg(long)]
    user_jwt: bool,
    #[command(flatten)]
    pub flags: Flags,
}

pub async fn run(mut inputs: Inputs, args: Args) -> Result<ExitCode, Fatal> {
    let as_configured = args.user_jwt.then(|| Setup::load(&inputs).ok()).flatten();
    if args.user_jwt {
        // A user's JWT can be checked before any source is set up.
        crate::config::serve_users_only(&mut inputs, "--user-jwt", crate::identity::source::KINDS);
    }
    let mut report = Report::new();
    match Doctor::new(&inputs, as_configured, &mut report) {
        Ok(doctor) => doctor.examine(args.user_jwt, &mut report).await,
        Err(error) => report.set(
            "config",
            Finding::failed(error.0, "Mend that setting; --help lists them all"),
        ),
    }
    match args.json {
        true => print(serde_json::to_string_pretty(&report).map_err(Fatal::runtime)?),
        false => print(&report),
    }
    Ok(if report.ok {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}

struct Doctor {
    settings: Settings,
    source: Option<Box<dyn Source>>,
    net: Net,
}

impl Doctor {
    /// `as_configured` is the set-up that the proxy would have, if `inputs` differ from it.
    fn new(
        inputs: &Inputs,
        as_configured: Option<Setup>,
        report: &mut Report,
    ) -> Result<Self, ConfigError> {
        let setup = Setup::load(inputs)?;
        Audit::check(&setup.settings.audit)?;
        let warnings = &setup.warnings;
        let finding = match warnings.is_empty() {
            true => Finding::ok("The settings are valid"),
            false => Finding::warning(warnings.join(" "), "Correct or remove what is named"),
        };
        report.set("config", finding);
        report.set(
            "containment",
            containment::assess(as_configured.as_ref().unwrap_or(&setup)),
        );
        Ok(Self {
            settings: setup.settings,
            source: setup.source,
            net: setup.net,
        })
    }

    /// A step runs whenever it has what it needs, so that one run shows every fault.
    async fn examine(mut self, is_user: bool, report: &mut Report) {
        let jwt = self.obtain(is_user, report).await.and_then(|text| {
            let jwt = Jwt::parse(text.expose())
                .map_err(|flaw| flaw.problem(Code::SourceUnavailable, "The JWT"));
            report.take("jwt", jwt, |jwt| {
                claims::examine(jwt, is_user, &self.settings)
            })
        });
        let may_exchange = report.ok;
        if let Some(jwt) = &jwt {
            let finding =
                signature::verify(jwt, is_user, &self.settings, &self.net, self.deadline());
            report.set("signature", finding.await);
        }

        let exchanger = Exchanger::new(&self.settings, &self.net, Recorders::metrics_only());
        let endpoint = report.take(
            "discovery",
            exchanger.endpoint(self.deadline()).await,
            |url| Finding::ok(format!("The token endpoint is {}", display_url(url))),
        );
        let mut token = None;
        if let Some(jwt) = jwt.filter(|_| may_exchange && endpoint.is_some()) {
            let outcome = exchanger
                .attempt(&jwt, Identity::Workload, self.deadline())
                .await;
            let outcome = claims::reconcile(&jwt, is_user, &self.settings, outcome, report);
            token = report.take("exchange", outcome, |token| {
                Finding::ok(format!(
                    "Got an access token that lives {}",
                    clock::readable(token.life)
                ))
            });
        }
        report.set("upstream", self.call_upstream(token.as_ref()).await);
    }

    fn deadline(&self) -> Instant {
        Instant::now() + self.settings.exchange.timeout
    }

    async fn obtain(&mut self, is_user: bool, report: &mut Report) -> Option<Secret> {
        if is_user {
            return report.take("source", read_stdin(), |_| {
                Finding::ok("Read standard input. Calls can bring such a JWT if users.mode is optional or required")
            });
        }
        let deadline = self.deadline();
        let Some(source) = &mut self.source else {
            let how = "users.mode is required, so there is none. Pipe a user's JWT to `doctor --user-jwt`";
            report.set("source", Finding::skipped(how));
            return None;
        };
        let fetched = source.fetch(&self.net, deadline).await;
        report.take("source", fetched, |_| {
            Finding::ok(format!("Read {}", source.describe()))
        })
    }

    async fn call_upstream(&self, token: Option<&AccessToken>) -> Finding {
        let origin = &self.settings.upstream.url.value;
        let server = format!("the upstream {}", display_url(origin));
        let unreachable = |error: net::NetError| {
            error.problem(Code::UpstreamUnreachable, &server, "upstream.url")
        };
        if let Err(error) = self
            .net
            .dial(origin, false, self.settings.upstream.connect_timeout)
            .await
        {
            return unreachable(error).into();
        }
        let Some(token) = token else {
            return Finding::ok(format!(
                "Connected to {server}; there is no token to try a call with"
            ));
        };
        let request =
            trial(&self.net, origin, &token.bearer).timeout(self.settings.exchange.timeout);
        let status = match request.send().await {
            Ok(response) => response.status(),
            Err(error) => return unreachable(error.into()).into(),
        };
        let answered = format!("POST {TRIAL_PATH} at {server} answered {status}");
        match status.as_u16() {
            200..300 => Finding::ok(answered),
            401 => Finding::failed(
                format!("{answered}, so it does not take the token"),
                "Check that upstream.url and exchange.issuer belong to the same service",
            ),
            403 => Finding::warning(
                answered,
                "If it should list projects, give the subject a role in Swirls",
            ),
            500.. => Finding::failed(answered, "Try again later; if it lasts, check upstream.url"),
            _ => Finding::warning(answered, "If the upstream is Swirls, check upstream.url"),
        }
    }
}

fn read_stdin() -> Result<Secret, Finding> {
    if std::io::stdin().is_terminal() {
        _ = writeln!(
            std::io::stderr(),
            "Paste the user's JWT, then press Enter and Ctrl-D."
        );
    }
    let fix = "Pipe one JWT to this command; in a pod, that takes `kubectl exec -i`";
    match text::read(std::io::stdin(), MAX_JWT_BYTES * 4) {
        Ok(text) if text.trim().is_empty() => {
            Err(Finding::failed("Nothing came on standard input", fix))
        }
        Ok(text) => Ok(Secret::new(text)),
        Err(error) => Err(Finding::failed(
            format!("Cannot read standard input: {error}"),
            fix,
        )),
    }
}
