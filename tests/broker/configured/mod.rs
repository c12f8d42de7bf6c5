//! What takes a configuration file.

mod dead_letters;
mod file;
mod policies;
mod reload;
mod rights;
mod routes;
mod rsyslog;
mod stopping;
mod syslog;
mod tls;

use crate::support::files::{Files, bearer, listen, reload, start};
