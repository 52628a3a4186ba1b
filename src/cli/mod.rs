//! The command line: a file for each command.

mod admin_port;
mod audit;
mod config;
#[cfg(feature = "sandbox")]
mod demo;
mod doctor;
mod exec;
mod flags;
mod help;
mod output;
mod policy;
mod probe;
#[cfg(feature = "sandbox")]
mod sandbox;
mod serve;
mod status;
mod trail;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use output::{Exit, Fatal};

use crate::base::secret::looks_like_credential;
use crate::config::Inputs;

const ABOUT: &str = "\
Lets an app call the Swirls API with no credential, and confines its agents.

The proxy takes a JWT from your identity provider, exchanges it for a Swirls
access token, keeps that fresh, and attaches it to each call that the app sends
to http://localhost:8693/api. For an agent, a host trades a user's JWT for a
handle, with rules, limits and an audit trail.";

#[derive(Parser)]
#[command(name = "swirls-proxy", version, about = ABOUT)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Run the proxy (the default)
    Serve,
    /// See it work against a local stand-in for Swirls, with no account or network
    #[cfg(feature = "sandbox")]
    Demo(demo::Args),
    /// Run that stand-in alone, for your own tests
    #[cfg(feature = "sandbox")]
    Sandbox(crate::sandbox::Settings),
    /// Check each step from the settings to a first call, and say how to mend what fails
    Doctor(doctor::Args),
    /// Run a command beside a proxy of its own
    ///
    /// The proxy takes a free port, has no admin port, and stops when CMD ends.
    Exec(exec::Args),
    /// Show whom a running proxy acts as, until when, under which policy, and its last error
    Status(status::Args),
    /// Show each setting in force and where it came from, with no secret
    Config(config::Args),
    /// Write a policy from what an agent did, or check one against it
    #[command(subcommand)]
    Policy(policy::Command),
    /// Show who did what, from an audit trail
    Audit(audit::Args),
    /// Ask a running proxy's admin port, and exit 0 or 1
    Probe(probe::Args),
    /// Print a shell's script for completing these commands
    Completions { shell: clap_complete::Shell },
    /// Print the man page, or write one for each command
    Man {
        /// Where to write them
        folder: Option<PathBuf>,
    },
}

/// Runs the command that the process's arguments name, and returns its exit status.
pub fn run() -> ExitCode {
    let arguments = command_line().try_get_matches();
    let arguments = arguments.unwrap_or_else(|error| without_credential(error).exit());
    let cli = Cli::from_arg_matches(&arguments).unwrap_or_else(|error| error.exit());
    let exit = flags::inputs(&arguments).and_then(|inputs| block_on(dispatch(cli, inputs)));
    ExitCode::from(exit.unwrap_or_else(|Fatal(status, message)| {
        _ = writeln!(io::stderr(), "swirls-proxy: {message}");
        status
    }))
}

fn command_line() -> clap::Command {
    let flags = flags::all();
    let add = |command| flags::add(command, &flags);
    let command = add(Cli::command()).mut_subcommands(|own| match own.get_name() {
        "serve" | "doctor" | "exec" | "status" | "config" | "probe" => add(own),
        "policy" => own.mut_subcommand("check", add),
        _ => own,
    });
    help::with_examples(command)
}

/// clap repeats an argument that it can't place, and a CI job would keep that in its log.
fn without_credential(error: clap::Error) -> clap::Error {
    if !error
        .context()
        .any(|(_, value)| looks_like_credential(&value.to_string()))
    {
        return error;
    }
    let message = "an argument looks like a credential. Put it in a file and give the path, \
                   or pipe a user's JWT to `doctor --user-jwt`\n";
    clap::Error::raw(error.kind(), message)
}

async fn dispatch(cli: Cli, inputs: Inputs) -> Exit {
    match cli.command.unwrap_or(Command::Serve) {
        Command::Serve => serve::run(inputs).await,
        Command::Doctor(args) => doctor::run(inputs, args).await,
        Command::Exec(args) => exec::run(inputs, args).await,
        Command::Status(args) => status::run(inputs, args).await,
        Command::Probe(args) => probe::run(inputs, args).await,
        Command::Config(args) => config::run(&inputs, &args),
        Command::Completions { shell } => help::completions(command_line(), shell),
        Command::Man { folder } => help::man(command_line(), folder.as_deref()),
        Command::Policy(command) => policy::run(command, &inputs),
        Command::Audit(args) => audit::run(&args),
        #[cfg(feature = "sandbox")]
        Command::Demo(_) | Command::Sandbox(_)
            if inputs.flags.len() + inputs.config_files.len() > 0 =>
        {
            Err(Fatal::settings(
                "This command takes none of the proxy's settings. Put its own flags after its name.",
            ))
        }
        #[cfg(feature = "sandbox")]
        Command::Demo(args) => demo::run(args).await,
        #[cfg(feature = "sandbox")]
        Command::Sandbox(args) => sandbox::run(args).await,
    }
}

/// One thread serves every call: a sidecar is sized for its pod, not for the node's cores.
fn block_on(command: impl Future<Output = Exit>) -> Exit {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let outcome = runtime.block_on(command);
    // A name lookup or a read that hangs must not hold up the exit.
    runtime.shutdown_background();
    outcome
}
