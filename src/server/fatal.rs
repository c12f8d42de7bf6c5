//! The last line of a command that fails. For a broker it has the format of the log, which may not
//! have started yet.

use std::ffi::OsString;
use std::io::Write;
use std::path::Path;
use std::time::SystemTime;

use crate::config::{LogFormat, asks_for_json_log};

pub fn report(format: LogFormat, cause: &str) {
    let line = match format {
        LogFormat::Text => format!("quintet: {}", cause.replace(char::is_control, " ")),
        LogFormat::Json => {
            let timestamp = humantime::format_rfc3339_micros(SystemTime::now()).to_string();
            serde_json::json!({ "timestamp": timestamp, "level": "ERROR", "message": cause })
                .to_string()
        }
    };
    let _ = writeln!(std::io::stderr(), "{line}");
}

/// The format that a broker's command line asks for. This does without the parsers, because the
/// failure may be theirs.
pub fn log_format(args: &[OsString]) -> LogFormat {
    let is_json = match setting(args, "--log-format", "QUINTET_LOG_FORMAT") {
        Some(format) => format == "json",
        None => setting(args, "--config", "QUINTET_CONFIG")
            .is_some_and(|file| asks_for_json_log(Path::new(&file))),
    };
    if is_json { LogFormat::Json } else { LogFormat::Text }
}

fn setting(args: &[OsString], flag: &str, variable: &str) -> Option<OsString> {
    let mut args = args.iter();
    while let Some(arg) = args.next() {
        match arg.to_str().and_then(|arg| arg.strip_prefix(flag)) {
            Some("") => return args.next().cloned(),
            Some(rest) if let Some(value) = rest.strip_prefix('=') => return Some(value.into()),
            _ => {}
        }
    }
    std::env::var_os(variable).filter(|value| !value.is_empty())
}
