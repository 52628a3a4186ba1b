//! Settings from a file, the environment and flags.

mod errors;
mod help;
mod layers;
mod listing;
mod slips;
mod spellings;
mod warnings;

use crate::support::Launch;

fn with_config(launch: Launch, name: &str, contents: impl AsRef<[u8]>) -> Launch {
    launch.write(name, contents);
    launch.args(&["--config", name])
}

fn valid() -> Launch {
    Launch::default().set("source.path", "jwt")
}

/// Requires exit 2 before anything listens, and returns the message.
async fn refusal(launch: Launch) -> String {
    let output = launch.run().await;
    assert_eq!((output.code, &*output.stdout), (Some(2), ""), "{output:?}");
    assert!(!output.stderr.contains("listening"), "{output:?}");
    output.stderr
}
