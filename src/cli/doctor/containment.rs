//! Whether policy, grants and audit bind an agent, which they do only if it can't get a JWT itself.

use super::report::Finding;
use crate::config::{AuditOutput, SourceKind, UsersMode};
use crate::server::Setup;

const HOSTS_JWTS: &str = "runs where it can't read the host's JWTs";
const AZURES_EXPOSURE: &str = "a metadata endpoint is open to the whole pod, and AKS mounts the \
    identity's token in each container that is not told to skip it";

pub fn assess(setup: &Setup) -> Finding {
    let settings = &setup.settings;
    if setup.policy.policy().is_empty() && *settings.audit.output == AuditOutput::Off {
        return Finding::Skipped(
            "No policy or audit is set, so a caller can do all that its token and any grant allow",
        );
    }
    let exposure = match settings.source.chosen() {
        Ok(SourceKind::Http | SourceKind::Gcp) => {
            Some("a metadata endpoint is open to the whole pod")
        }
        Ok(SourceKind::Azure) => Some(AZURES_EXPOSURE),
        Ok(SourceKind::Github) => Some("every step of a GitHub job can ask for a JWT"),
        Ok(SourceKind::File | SourceKind::Clerk | SourceKind::Supabase) | Err(_) => None,
    };
    match (settings.users.mode, exposure) {
        (UsersMode::Required, _) => Finding::Ok(format!(
            "Policy and audit bind an agent as long as it holds only a grant's handle, and {HOSTS_JWTS}"
        )),
        (_, Some(exposure)) => Finding::warning(
            format!("Policy and audit can't bind an agent that gets a JWT itself, and {exposure}"),
            "Keep the source's credential in a file that only the sidecar mounts, or narrow the \
             identity's roles in Swirls",
        ),
        (UsersMode::Off, None) => Finding::Ok(
            "Policy and audit bind an agent as long as only the proxy can read the source's \
             files, which is not so under `exec`"
                .into(),
        ),
        (UsersMode::Optional, None) => Finding::warning(
            "A grant's rules can't bind an agent while users.mode is optional, since it can leave \
             its handle out and act as the workload",
            format!(
                "Set users.mode to required, or narrow the workload in the policy. Either way, \
                 give the agent only a handle, and see that it {HOSTS_JWTS}"
            ),
        ),
    }
}
