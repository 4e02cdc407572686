//! Logs on standard error, as text or JSON.

use std::io::{self, IsTerminal};

use tracing_subscriber::EnvFilter;

#[derive(Clone, Debug, clap::Args)]
pub struct LogOptions {
    /// What to log, such as `debug` or `info,kube=debug`.
    #[arg(long, env = "P4K_LOG", default_value = "info")]
    log: String,
    /// How to write log lines.
    #[arg(long, env = "P4K_LOG_FORMAT", default_value = "text")]
    log_format: LogFormat,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

impl LogOptions {
    /// Call once, at start.
    pub fn init(&self) {
        let logger =
            tracing_subscriber::fmt().with_env_filter(EnvFilter::new(&self.log)).with_writer(io::stderr);
        match self.log_format {
            LogFormat::Text => logger.with_ansi(io::stderr().is_terminal()).init(),
            LogFormat::Json => logger.json().flatten_event(true).init(),
        }
    }
}
