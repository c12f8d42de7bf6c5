//! The operator's script: one Luau state, which all threads take turns with.

mod api;
mod budget;
mod envelope;
mod fields;
mod json;
mod mistakes;
mod script;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::Relaxed;

pub use api::{Interval, Outgoing};
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
pub use script::{Conn, Script, Verdict};

use crate::model::fields::FieldNames;
use crate::model::{Headers, MessageId};
use crate::telemetry::HookMetrics;

/// The global functions that a script may define.
#[derive(Clone, Copy, Debug, PartialEq, Eq, enum_map::Enum, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case", prefix = "on_")]
pub enum Hook {
    Start,
    Stop,
    Connect,
    Disconnect,
    Auth,
    Send,
    Deliver,
    Drop,
    Command,
}

#[derive(Debug, thiserror::Error)]
#[error("cannot load the hooks: {0}")]
pub struct LoadError(String);

/// What a script needs to know of the broker.
#[derive(Clone)]
pub struct Host {
    pub max_message: usize,
    pub metrics: HookMetrics,
    /// How many more bytes of messages the broker can hold.
    pub available: Arc<dyn Fn() -> usize + Send + Sync>,
    /// Makes the first id of a run of messages.
    pub new_id: fn() -> MessageId,
    /// The attributes that an OTLP record has besides these headers, by name.
    pub hidden_attributes: fn(&Headers) -> Vec<(String, String)>,
    /// A reload replaces them.
    pub field_names: Arc<Mutex<Arc<FieldNames>>>,
}

pub struct Hooks {
    path: Option<PathBuf>,
    host: Host,
    script: Mutex<Option<Script>>,
    /// One bit for each hook that the script defines, so that the others cost no lock.
    defined: AtomicU16,
}

impl Hooks {
    /// Starts without a script. See [`Hooks::load`].
    pub fn new(path: Option<&Path>, host: Host) -> Self {
        Self {
            path: path.map(Path::to_owned),
            host,
            script: Mutex::default(),
            defined: AtomicU16::new(0),
        }
    }

    /// Reads the script and runs its top level and `on_start`. It is not in use until it is
    /// [installed](Hooks::install).
    pub fn load(&self) -> Result<Option<Script>, LoadError> {
        self.path.as_deref().map(|path| Script::load(path, &self.host)).transpose()
    }

    /// Returns the script that was in use.
    pub fn install(&self, script: Option<Script>) -> Option<Script> {
        let mut current = self.script.lock();
        self.defined.store(script.as_ref().map_or(0, Script::defined), Relaxed);
        std::mem::replace(&mut current, script)
    }

    pub fn set_field_names(&self, names: Arc<FieldNames>) {
        *self.host.field_names.lock() = names;
    }

    #[inline]
    pub fn has(&self, hook: Hook) -> bool {
        self.defined.load(Relaxed) & (1 << hook as u16) != 0
    }

    pub fn script(&self) -> Option<MappedMutexGuard<'_, Script>> {
        MutexGuard::try_map(self.script.lock(), Option::as_mut).ok()
    }
}
