//! Which server runs on which kind of listener.

use std::io;
use std::rc::Rc;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;

use crate::actors::{Core, Workers};
use crate::config::{Config, Service};
use crate::http::{Api, Ops};
use crate::net::{Bound, Raw, serve_clients, serve_datagrams};
use crate::protocol::{Lineup, MiniMonkey, Msglite, Queued, Syslog, TinyMq};

/// Serves `bound` for as long as the future lives.
pub fn serve(
    bound: Bound<Raw>,
    config: &Config,
    core: &Arc<Core>,
    workers: &Workers,
    ops: &Rc<Ops>,
) -> io::Result<LocalBoxFuture<'static, ()>> {
    let (core, workers, listener) = (Arc::clone(core), workers.clone(), bound.listener.clone());
    macro_rules! clients {
        ($server:expr) => {
            serve_clients($server, bound.for_streams()?, core, workers).boxed_local()
        };
    }
    Ok(match listener.service {
        Service::TinyMq => clients!(TinyMq::default()),
        Service::Queued => clients!(Queued::default()),
        Service::Lineup => clients!(Lineup::default()),
        Service::Msglite => clients!(Msglite::default()),
        Service::MiniMonkey => clients!(MiniMonkey::default()),
        Service::Http => {
            clients!(Api::new(&config.allowed_origins, listener.address.is_loopback()))
        }
        Service::Syslog => clients!(Syslog::new(listener.to)),
        Service::SyslogUdp => {
            let readiness = core.readiness.clone();
            let receiving = workers.run(move || serve_datagrams(bound, core));
            Box::pin(async move {
                if let Some(Err(error)) = receiving.await {
                    tracing::error!(%error, "cannot receive datagrams");
                    let _unready =
                        readiness.withhold(format!("the syslog-udp listener has failed: {error}"));
                    std::future::pending().await
                }
            })
        }
        Service::Ops => Rc::clone(ops).serve(bound.for_streams()?).boxed_local(),
    })
}
