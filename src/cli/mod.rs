//! The command line.

mod check;
mod client;
mod daemon;
mod drop_in;
mod lines;
mod salvage;
mod send_msg;
mod trial;

use std::ffi::OsString;
use std::path::Path;
use std::process::ExitCode;

use clap::error::ErrorKind;
use clap::{CommandFactory, Parser, Subcommand};

use crate::config::{LogFormat, Settings};
use crate::server::{self, Failure, fatal};

/// The exit code for a command line that cannot be understood.
const USAGE: u8 = 2;

/// A message broker for logs, events and jobs
#[derive(Parser)]
#[command(name = "quintet", version, arg_required_else_help = true)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the broker
    #[command(aliases = ["start", "run", "server"])]
    Serve(Box<Settings>),
    /// Check the configuration file and the hooks, without starting
    Check(Box<Settings>),
    /// Show what the script, the routes and the sinks would do with each line of standard input
    #[command(after_help = trial::EXAMPLES)]
    Try(Box<trial::Trial>),
    /// Keep what is intact in a damaged data directory or cluster
    Salvage(salvage::Salvage),
    #[command(flatten)]
    Client(Box<client::Command>),
    #[command(flatten)]
    DropIn(drop_in::DropIn),
    /// Send one TinyMQ request, as TinyMQ's client does
    SendMsg(send_msg::SendMsg),
}

/// Runs the `quintet` command with `args`, of which the first is the program's name.
///
/// A broker takes over the process's log, its panic hook and its termination signals.
pub fn run(args: impl IntoIterator<Item = OsString>) -> ExitCode {
    let args = normalize(args.into_iter().collect());
    let outcome = match parse(args.clone()) {
        Ok(Cli { command }) => execute(command, &args),
        Err(error) => return usage(&error, &args),
    };
    outcome.unwrap_or_else(|failure| match failure.downcast::<clap::Error>() {
        Ok(error) => usage(&error, &args),
        Err(failure) => {
            fatal::report(error_format(&args), &failure.to_string());
            ExitCode::FAILURE
        }
    })
}

fn execute(command: Command, args: &[OsString]) -> Result<ExitCode, Failure> {
    // Fails only if the embedding program has chosen its own cryptography.
    let _ = crate::config::cryptography().install_default();
    match command {
        Command::Serve(settings) => server::serve(&settings, |_| Ok(())),
        Command::Check(settings) => check::check(&settings),
        Command::Try(trial) => trial.run(),
        Command::Client(command) => Ok(command.run(args)),
        Command::DropIn(original) if let Some(port) = original.daemon_port() => {
            daemon::start(args, port)
        }
        Command::DropIn(original) => {
            server::serve(&parse(vec!["quintet".into()])?, |config| original.apply(config))
        }
        Command::Salvage(salvage) => salvage.run(),
        Command::SendMsg(request) => request.send(),
    }
}

/// An empty variable counts as unset, since a pod cannot remove one that its image sets.
fn parse<P: Parser>(args: Vec<OsString>) -> Result<P, clap::Error> {
    fn ignore_empty(command: clap::Command) -> clap::Command {
        let is_empty = |name| std::env::var_os(name).is_some_and(|value| value.is_empty());
        command
            .mut_args(|arg| {
                if arg.get_env().map(ToOwned::to_owned).is_some_and(is_empty) {
                    arg.env(None)
                } else {
                    arg
                }
            })
            .mut_subcommands(ignore_empty)
    }
    P::from_arg_matches(&ignore_empty(P::command()).try_get_matches_from(args)?)
}

/// Turns a call through a symlink into a subcommand, and the one-dash flags of drop-ins into usual ones.
fn normalize(mut args: Vec<OsString>) -> Vec<OsString> {
    let program = args.first().and_then(|program| Path::new(program).file_name()?.to_str());
    let is_drop_in = |name: &str| name == "send-msg" || drop_in::DropIn::has_subcommand(name);
    if let Some(program) = program.filter(|&name| is_drop_in(name)) {
        let program = program.into();
        args.splice(..1, ["quintet".into(), program]);
    }
    let cli = Cli::command();
    let name = args.get(1).and_then(|name| name.to_str()).filter(|&name| is_drop_in(name));
    if let Some(command) = name.and_then(|name| cli.find_subcommand(name)) {
        let mut is_value = false;
        for arg in &mut args[2..] {
            let flag = arg
                .to_str()
                .and_then(|arg| arg.strip_prefix('-'))
                .filter(|_| !is_value)
                .map(str::to_owned);
            let long = flag.as_deref().unwrap_or_default().trim_start_matches('-');
            let (long, value) =
                long.split_once('=').map_or((long, None), |(long, value)| (long, Some(value)));
            let known = command.get_arguments().find(|known| {
                known
                    .get_long()
                    .into_iter()
                    .chain(known.get_all_aliases().into_iter().flatten())
                    .any(|name| name == long)
            });
            is_value = value.is_none()
                && known.is_some_and(|it| {
                    it.get_action().takes_values() && !it.is_require_equals_set()
                });
            if let Some(flag) = flag
                .as_deref()
                .filter(|flag| !flag.starts_with('-') && (known.is_some() || long == "help"))
            {
                *arg = format!("--{flag}").into();
            }
        }
    }
    args
}

/// Prints help in full, and an error as one line.
fn usage(error: &clap::Error, args: &[OsString]) -> ExitCode {
    if !error.use_stderr() || error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand {
        let _ = error.print();
        return if error.use_stderr() { ExitCode::from(USAGE) } else { ExitCode::SUCCESS };
    }
    let text = error.render().to_string();
    let cause = text
        .lines()
        .take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more"));
    let cause: Vec<_> = cause.map(str::trim).filter(|line| !line.is_empty()).collect();
    fatal::report(error_format(args), cause.join(" ").trim_start_matches("error: "));
    ExitCode::from(USAGE)
}

fn complain(cause: &str) {
    fatal::report(LogFormat::Text, cause);
}

/// A broker's last line has the format of its log. Other commands are read by people.
fn error_format(args: &[OsString]) -> LogFormat {
    let cli = Cli::command();
    let command = args.get(1).and_then(|name| cli.find_subcommand(name));
    let is_broker = command
        .map(clap::Command::get_name)
        .is_some_and(|name| name == "serve" || drop_in::DropIn::has_subcommand(name));
    if is_broker { fatal::log_format(args) } else { LogFormat::Text }
}
