//! Whether policy and audit bind an agent, which they do only if it can't get a JWT itself.

use super::report::Finding;
use crate::config::{AuditOutput, Settings, SourceKind, UsersMode};

pub fn assess(settings: &Settings, has_policy: bool) -> Finding {
    use SourceKind::{Azure, Clerk, File, Gcp, Github, Http, Supabase};
    let mut ways_around = Vec::new();
    match settings.source.as_ref().map(|source| &source.kind) {
        Some(Http { .. } | Gcp { .. } | Azure { .. }) => {
            ways_around.push("a metadata endpoint is open to the whole pod");
        }
        Some(Github { .. }) => ways_around.push("every step of a GitHub job can ask for a JWT"),
        Some(File { .. } | Clerk { .. } | Supabase { .. }) | None => {}
    }
    if settings.users.mode != UsersMode::Off {
        ways_around.push("a user's JWT passes through the app");
    }

    let is_relied_on = has_policy || settings.audit != AuditOutput::Off;
    let unbound = format!(
        "Policy and audit can't bind an agent that gets a JWT itself, and {}",
        ways_around.join(", and ")
    );
    match (is_relied_on, ways_around.is_empty()) {
        (false, _) => Finding::skipped(
            "No policy or audit is set, so any caller can do all that the token can",
        ),
        (true, true) => Finding::ok(
            "Policy and audit bind an agent as long as only the proxy can read the source's \
             files, which is not so under `exec`",
        ),
        (true, false) => Finding::warning(
            unbound,
            "Keep the source's credential in a file that only the sidecar mounts, and users' JWTs \
             out of the agent's reach; or narrow the identity's roles in Swirls",
        ),
    }
}
