//! The commands that talk to a broker over its HTTP API.

mod api;
pub mod args;
mod error;
mod exec;
mod health;
mod input;
mod inspect;
mod jobs;
mod message;
mod moving;
mod multiline;
mod output;
mod policy;
mod query;
mod read;
mod restore;
mod retry;
mod running;
mod send;
mod shipper;
mod signals;
mod streams;
mod subscribe;
mod take;
mod worker;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::CommandFactory;
use error::Error;
pub use output::printable;

use super::{Cli, complain};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Send a message to a queue, or one for each line of standard input
    #[command(after_help = send::SEND_EXAMPLES, aliases = ["push", "put", "enqueue"])]
    Send(send::Send),
    /// Take messages from a queue, and print them or run a command on each
    #[command(after_help = take::EXAMPLES, aliases = ["pop", "consume", "receive"])]
    Take(take::Take),
    /// Publish a message in a room, or one for each line of standard input
    #[command(after_help = send::PUBLISH_EXAMPLES, aliases = ["pub"])]
    Publish(send::Publish),
    /// Print what is published in a room from now on
    #[command(after_help = subscribe::EXAMPLES, aliases = ["sub"])]
    Subscribe(subscribe::Subscribe),
    /// Print or search the history of a room that is a stream
    #[command(after_help = read::EXAMPLES, aliases = ["search", "history"])]
    Read(read::Read),
    /// List the streams, and how far their readers are behind
    #[command(after_help = "Examples:\n  quintet streams\n  quintet streams logs --json")]
    Streams(streams::Streams),
    /// Move a queue that reads a stream to another place in it
    #[command(after_help = streams::SEEK_EXAMPLES)]
    Seek(streams::Seek),
    /// Print what arrives in a queue from now on, and leave it there
    #[command(after_help = subscribe::TAIL_EXAMPLES)]
    Tail(subscribe::Tail),
    /// Send a request to a queue and print the reply
    #[command(after_help = query::EXAMPLES, aliases = ["ask", "request"])]
    Query(query::Query),
    /// List the queues and their counts
    #[command(after_help = "Examples:\n  quintet queues\n  quintet queues logs/ --json", aliases = ["ls", "list"])]
    Queues(inspect::Queues),
    /// Print the next messages of a queue, and leave them there
    #[command(after_help = "Examples:\n  quintet peek jobs\n  quintet peek dead --max 100 --json")]
    Peek(inspect::Peek),
    /// Move a queue's messages to another, or send dead letters back to where they came from
    #[command(after_help = moving::EXAMPLES, aliases = ["mv", "redrive", "requeue"])]
    Move(moving::Move),
    /// Delete the messages of a queue, or chosen ones
    #[command(
        after_help = "Examples:\n  quintet purge jobs\n  quintet purge jobs --where customer=42"
    )]
    Purge(inspect::Purge),
    /// Show a queue's policy, or store keys of it
    #[command(after_help = policy::EXAMPLES)]
    Policy(policy::Policy),
    /// Let a queue accept messages, and give none to any consumer or sink
    #[command(after_help = "Examples:\n  quintet pause jobs")]
    Pause(policy::Queue),
    /// End a queue's pause
    #[command(after_help = "Examples:\n  quintet resume jobs")]
    Resume(policy::Queue),
    /// Exit with 0 if the broker is ready, and otherwise with 1
    #[command(after_help = health::EXAMPLES)]
    Health(health::Health),
    /// Print a shell's completion script
    #[command(after_help = "Examples:\n  source <(quintet completions bash)")]
    Completions { shell: clap_complete::Shell },
}

impl Command {
    pub fn run(self, args: &[OsString]) -> ExitCode {
        let is_dash_literal = args::is_dash_literal(args);
        let outcome = match self {
            Self::Send(command) => command.run(is_dash_literal),
            Self::Take(command) => command.run(),
            Self::Publish(command) => command.run(is_dash_literal),
            Self::Subscribe(command) => command.run(),
            Self::Read(command) => command.run(),
            Self::Streams(command) => command.run(),
            Self::Seek(command) => command.run(),
            Self::Tail(command) => command.run(),
            Self::Query(command) => command.run(is_dash_literal),
            Self::Queues(command) => command.run(),
            Self::Peek(command) => command.run(),
            Self::Move(command) => command.run(),
            Self::Purge(command) => command.run(),
            Self::Policy(command) => command.run(),
            Self::Pause(queue) => queue.pause(),
            Self::Resume(queue) => queue.resume(),
            Self::Health(command) => command.run(),
            Self::Completions { shell } => completions(shell),
        };
        match outcome {
            Ok(()) => ExitCode::SUCCESS,
            Err(error) => {
                if !matches!(error, Error::ClosedPipe | Error::NoMessage) {
                    complain(&error.to_string());
                }
                error.exit_code()
            }
        }
    }
}

fn completions(shell: clap_complete::Shell) -> Result<(), Error> {
    // The generator panics if a write fails, so it gets a buffer.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "quintet", &mut script);
    output::write(&script)
}
