//! What takes a configuration file.

mod dead_letters;
mod file;
mod listeners;
mod policies;
mod reload;
mod rights;
mod routes;
mod rsyslog;
mod stopping;
mod syslog;
mod tls;
mod watch;

use crate::support::files::{Files, bearer, listen, reload, start};
