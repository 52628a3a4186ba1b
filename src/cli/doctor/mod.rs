//! `swirls-proxy doctor`: takes the proxy's own steps one at a time, and names the one that fails.

mod claims;
mod containment;
mod report;
mod signature;

use std::io::{self, IsTerminal, Write};

use tokio::time::Instant;

use report::{Finding, Report};

use super::output::Exit;
use crate::audit::Audit;
use crate::base::jwt::{Jwt, MAX_JWT_BYTES};
use crate::base::problem::Code;
use crate::base::secret::Secret;
use crate::base::{clock, text};
use crate::config::Inputs;
use crate::identity::exchange::{AccessToken, Exchanger, Identity};
use crate::server::Setup;
use crate::wire::net::{self, Wish, display_url};
use crate::wire::upstream::{TRIAL_PATH, trial};

#[derive(clap::Args)]
pub struct Args {
    /// Print the findings as JSON
    #[arg(long)]
    json: bool,
    /// Check a user's JWT from standard input, in place of the workload's
    #[arg(long)]
    user_jwt: bool,
}

pub async fn run(mut inputs: Inputs, args: Args) -> Exit {
    let as_configured = args.user_jwt.then(|| Setup::load(&inputs).ok()).flatten();
    if args.user_jwt {
        // A user's JWT can be checked before any source is set up.
        crate::config::serve_users_only(&mut inputs, "--user-jwt");
    }
    let mut report = Report::default();
    let setup = Setup::load(&inputs)
        .and_then(|setup| Audit::check(&setup.settings.audit).map(|_| setup))
        .map_err(|error| Finding::failed(error.0, "Mend that setting; --help lists them all"));
    let setup = report.take("config", setup, |setup| match &setup.warnings[..] {
        [] => Finding::Ok("The settings are valid".into()),
        warnings => Finding::warning(warnings.join(" "), "Correct or remove what is named"),
    });
    if let Some(setup) = setup {
        let containment = containment::assess(as_configured.as_ref().unwrap_or(&setup));
        report.set("containment", containment);
        examine(setup, args.user_jwt, &mut report).await;
    }
    match args.json {
        true => report.print_json(),
        false => report.print(),
    }
    Ok(report.first_failure().is_some().into())
}

/// A step runs whenever it has what it needs, so that one run shows every fault.
async fn examine(mut setup: Setup, is_user: bool, report: &mut Report) {
    let jwt = obtain(&mut setup, is_user, report).await.and_then(|text| {
        let jwt = Jwt::parse(text.expose())
            .map_err(|flaw| flaw.problem(Code::SourceUnavailable, "The JWT"));
        report.take("jwt", jwt, |jwt| {
            claims::examine(jwt, is_user, &setup.settings)
        })
    });
    let may_exchange = report.first_failure().is_none();
    if let Some(jwt) = &jwt {
        let finding = signature::verify(jwt, is_user, &setup, deadline(&setup));
        report.set("signature", finding.await);
    }

    let exchanger = Exchanger::new(&setup.settings, &setup.net, None, setup.recorders.clone());
    let endpoint = exchanger.endpoint(deadline(&setup)).await;
    let endpoint = report.take("discovery", endpoint, |url| {
        Finding::Ok(format!("The token endpoint is {}", display_url(url)))
    });
    let mut token = None;
    if let Some(jwt) = jwt.filter(|_| may_exchange && endpoint.is_some()) {
        let attempt = exchanger.attempt(&jwt, Identity::Workload, deadline(&setup));
        let mut outcome = attempt.await;
        // A token endpoint seldom says why it refuses, and that warning most likely does.
        if let (Err(problem), Finding::Warning(..)) = (&mut outcome, report.get("jwt"))
            && problem.blames_jwt
        {
            let hint =
                "If this server follows Swirls' rules, the step `jwt` has the cause and the fix";
            problem.fix = format!("{hint}. If not: {}", problem.fix);
        }
        token = report.take("exchange", outcome, |token| {
            let life = clock::readable(token.life);
            Finding::Ok(format!("Got an access token that lives {life}"))
        });
    }
    report.set("upstream", call_upstream(&setup, token.as_ref()).await);
    report.set("ledger", try_ledger(&setup).await);
}

async fn try_ledger(setup: &Setup) -> Finding {
    let Some(ledger) = &setup.ledger else {
        return Finding::Skipped("It is in memory, so each proxy has its own grants and counts");
    };
    let store = match ledger.try_store().await {
        Ok(store) => store,
        Err(problem) => return problem.into(),
    };
    let its = format!("The store at {}", store.address);
    match (store.eviction, store.survives_restart) {
        (Some(policy), _) => Finding::failed(
            format!(
                "{its} evicts keys by {}, which ends grants and resets counts",
                text::quote(&policy)
            ),
            "Set its maxmemory-policy to noeviction",
        ),
        (None, Some(true)) => Finding::Ok(format!("{its} works, and keeps an append-only log")),
        (None, _) => Finding::warning(
            format!("{its} keeps no append-only log, so its restart or failover ends every grant"),
            "Set its appendonly to yes",
        ),
    }
}

fn deadline(setup: &Setup) -> Instant {
    Instant::now() + setup.settings.exchange.timeout
}

async fn obtain(setup: &mut Setup, is_user: bool, report: &mut Report) -> Option<Secret> {
    if is_user {
        let read = "Read standard input. Calls can bring such a JWT if users.mode is optional or \
                    required";
        return report.take("source", read_stdin(), |_| Finding::Ok(read.into()));
    }
    let deadline = deadline(setup);
    let Some(source) = &mut setup.source else {
        let how =
            "users.mode is required, so there is none. Pipe a user's JWT to `doctor --user-jwt`";
        report.set("source", Finding::Skipped(how));
        return None;
    };
    let fetched = source.fetch(&setup.net, deadline).await;
    report.take("source", fetched, |_| {
        Finding::Ok(format!("Read {}", source.describe()))
    })
}

async fn call_upstream(setup: &Setup, token: Option<&AccessToken>) -> Finding {
    let origin = &setup.settings.upstream.url.value;
    let server = format!("the upstream {}", display_url(origin));
    let unreachable =
        |error: net::NetError| error.problem(Code::UpstreamUnreachable, &server, "upstream.url");
    let patience = setup.settings.upstream.connect_timeout;
    if let Err(error) = setup.net.dial(origin, Wish::Http1, patience).await {
        return unreachable(error).into();
    }
    let Some(token) = token else {
        return Finding::Ok(format!(
            "Connected to {server}; there is no token to try a call with"
        ));
    };
    let request = trial(&setup.net, origin, &token.bearer).timeout(setup.settings.exchange.timeout);
    let status = match request.send().await {
        Ok(response) => response.status(),
        Err(error) => return unreachable(error.into()).into(),
    };
    let answered = format!("POST {TRIAL_PATH} at {server} answered {status}");
    match status.as_u16() {
        200..300 => Finding::Ok(answered),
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

fn read_stdin() -> Result<Secret, Finding> {
    if io::stdin().is_terminal() {
        _ = writeln!(io::stderr(), "Paste the JWT, then press Enter and Ctrl-D.");
    }
    let fix = "Pipe one JWT to this command; in a pod, that takes `kubectl exec -i`";
    let cause = match text::read(io::stdin(), MAX_JWT_BYTES * 4) {
        Ok(text) if text.trim().is_empty() => "Nothing came on standard input".to_owned(),
        Ok(text) => return Ok(Secret::new(text)),
        Err(error) => format!("Cannot read standard input: {error}"),
    };
    Err(Finding::failed(cause, fix))
}
