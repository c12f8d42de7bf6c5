//! Jobs under an operator's control. The dialogues and the backlog's tests have more of that.

mod commands;
mod generated_clients;
mod random;
mod settings;
