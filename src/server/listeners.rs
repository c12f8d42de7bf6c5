//! Which server runs on which kind of listener.

use std::io;
use std::rc::Rc;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;

use crate::broker::Broker;
use crate::config::{Config, Service};
use crate::frontend::http::{Api, Otlp};
use crate::frontend::{Bound, Raw, serve_clients, serve_datagrams};
use crate::ops::Ops;
use crate::protocol::{Forward, Lineup, MiniMonkey, Msglite, Queued, Redis, Syslog, TinyMq};

/// Serves `bound` until the broker stops. Probes are answered for as long as the future lives.
pub fn serve(
    bound: Bound<Raw>,
    config: &Config,
    broker: &Arc<Broker>,
    ops: &Rc<Ops>,
) -> io::Result<LocalBoxFuture<'static, ()>> {
    let broker = Arc::clone(broker);
    let listener = bound.listener.clone();
    let max_body = config.limits.max_message;
    // A request waits in its connection's buffer until it is whole.
    let max_request = config.limits.max_request.min(config.limits.max_buffers / 3);
    macro_rules! clients {
        ($server:expr) => {
            serve_clients($server, bound.for_streams()?, broker).boxed_local()
        };
    }
    Ok(match listener.service {
        Service::TinyMq => clients!(TinyMq::new(max_body)),
        Service::Queued => clients!(Queued::new(max_body)),
        Service::Lineup => clients!(Lineup::new(max_body)),
        Service::Msglite => clients!(Msglite::new(max_body)),
        Service::MiniMonkey => clients!(MiniMonkey::new(max_body)),
        Service::Http => clients!(Api::new(config, &listener)),
        Service::Otlp => clients!(Otlp(Api::new(config, &listener))),
        Service::Forward => clients!(Forward::new(listener.to, max_body, max_request)),
        Service::Redis => {
            clients!(Redis::new(max_body, max_request).passing_oversized(listener.drop_oversized))
        }
        Service::Syslog => clients!(Syslog::new(listener.to, max_body, listener.framing)),
        Service::SyslogUdp => {
            let runtime = Arc::clone(&broker.runtime);
            let receiving = serve_datagrams(bound, broker)?;
            Box::pin(async move {
                if let Some(Err(error)) = receiving.await {
                    tracing::error!(%error, "cannot receive datagrams");
                    let _unready = runtime
                        .readiness
                        .withhold(format!("the syslog-udp listener has failed: {error}"));
                    runtime.stopping.cancelled().await
                }
            })
        }
        Service::Ops => Rc::clone(ops).serve(bound.for_streams()?).boxed_local(),
    })
}
