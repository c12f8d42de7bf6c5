//! Resident memory, and what an idle broker costs.

use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;

use crate::engine::{Engine, Greeting};
use crate::queueing::{Clients, PIPELINED};
use crate::report::{Report, Row};
use crate::server::{Broker, Server};
use crate::wires::{NATS_HELLO, Wire};

const MIB: f64 = 1024.0 * 1024.0;

/// Time for a broker to finish starting, or to hand memory back.
const SETTLE: Duration = Duration::from_millis(300);
const REST: Duration = Duration::from_secs(3);

pub fn rows(report: &mut Report) -> Result<()> {
    report.row("memory for each of 1,000,000 messages", || {
        let each = |wire| per_message(wire, 1_000_000);
        let peer = format!(
            "Redis {:.0} B; beanstalkd {:.0} B",
            each(Wire::Redis)?,
            each(Wire::Beanstalkd)?
        );
        Ok(bytes(each(Wire::Lineup)?, peer, 192.0))
    })?;
    report.row("memory for each of 10,000 idle connections", || {
        let peer = format!(
            "Redis {:.0} B; NATS {:.0} B",
            per_connection(Broker::Redis)?,
            per_connection(Broker::Nats)?
        );
        Ok(bytes(per_connection(Broker::Quintet("lineup"))?, peer, 4096.0))
    })?;
    report.row("memory for each of 100,000 queues of one message", || {
        Ok(bytes(per_message(Wire::TinyMqNames(100_000), 100_000)?, String::new(), 3072.0))
    })?;
    report.row("memory after 1,000,000 messages have drained", after_drain)?;
    report.row("memory and CPU of an idle broker", idle)
}

fn bytes(ours: f64, peer: String, most: f64) -> Row {
    Row {
        quintet: format!("{ours:.0} B"),
        peer,
        result: format!("{ours:.0} B"),
        target: format!("{most} B"),
        holds: ours <= most,
    }
}

fn settled(broker: Broker) -> Result<(Server, f64)> {
    let server = broker.start()?;
    sleep(SETTLE);
    let resident = server.resident_bytes()?;
    Ok((server, resident))
}

fn per_message(wire: Wire, messages: u64) -> Result<f64> {
    let (server, before) = settled(wire.broker())?;
    let mut clients = Clients::connect(&server, wire, PIPELINED)?;
    clients.fill(messages)?;
    let grown = server.resident_bytes()? - before;
    clients.drain()?;
    Ok(grown / messages as f64)
}

fn per_connection(broker: Broker) -> Result<f64> {
    const CONNECTIONS: usize = 10_000;
    let (server, before) = settled(broker)?;
    let hello = if broker == Broker::Nats { NATS_HELLO } else { "" };
    let greetings =
        (0..CONNECTIONS).map(|_| Greeting(format!("{hello}PING\r\n").into(), b"PONG\r\n"));
    let _open = Engine::connect(server.address, greetings)?;
    // Redis trims the buffers of clients that have been idle for two seconds.
    sleep(REST);
    Ok((server.resident_bytes()? - before) / CONNECTIONS as f64)
}

fn after_drain() -> Result<Row> {
    let (server, before) = settled(Wire::Lineup.broker())?;
    let mut clients = Clients::connect(&server, Wire::Lineup, PIPELINED)?;
    clients.fill(1_000_000)?;
    let peak = server.resident_bytes()?;
    clients.drain()?;
    sleep(REST);
    let after = server.resident_bytes()?;
    let returned = 100.0 * (peak - after) / (peak - before);
    Ok(Row {
        quintet: format!("{:.1} MiB", after / MIB),
        peer: format!("{:.0} MiB when full", peak / MIB),
        result: format!("{returned:.0}% returned"),
        target: "90%".to_owned(),
        holds: returned >= 90.0,
    })
}

fn idle() -> Result<Row> {
    let measure = |broker| {
        let (server, _) = settled(broker)?;
        let before = server.cpu_time()?;
        sleep(REST);
        let share = server.cpu_time()?.saturating_sub(before).as_secs_f64() / REST.as_secs_f64();
        // How much code is resident depends on how the kernel has cached it.
        let code = server.mapped_code_bytes()?;
        anyhow::Ok(((server.resident_bytes()? - code) / MIB, code / MIB, 100.0 * share))
    };
    let describe = |(own, code, cpu): (f64, f64, f64)| {
        format!("{own:.1} MiB and {code:.1} of code, {cpu:.2}% CPU")
    };
    let ours = measure(Broker::Quintet("lineup"))?;
    Ok(Row {
        quintet: describe(ours),
        peer: format!(
            "Redis {}; NATS {}",
            describe(measure(Broker::Redis)?),
            describe(measure(Broker::Nats)?)
        ),
        result: format!("{:.1} MiB", ours.0),
        target: "4 MiB, no CPU".to_owned(),
        holds: ours.0 <= 4.0 && ours.2 < 0.005,
    })
}
