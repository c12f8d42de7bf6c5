//! The commands that stand in for the original programs.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixListener;
use std::path::Path;

use rustix::process::Signal;
use socket2::{Domain, Socket, Type};
use tempfile::TempDir;

use crate::support::wire::minimonkey::PUBLISH;
use crate::support::{Address, Broker, Client, Launch, Site, takes_at_least, wait_for};

const TINYMQ_LOGS: [&str; 3] =
    ["tinymq.log.info.txt", "tinymq.log.warn.txt", "tinymq.log.error.txt"];

/// A command as a subcommand and through a symlink.
fn both_ways(name: &str, args: &str) -> [Launch; 2] {
    [Launch::quintet(name), Launch::symlink(name)].map(|launch| launch.args(args))
}

/// A port that no other test can be given while the socket lives, and where nothing listens.
/// A server may still bind it, because both sides set `SO_REUSEADDR`.
fn reserve_port() -> (Socket, SocketAddr) {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.set_reuse_address(true).unwrap();
    let any_port = SocketAddr::from((Ipv4Addr::LOCALHOST, 0));
    socket.bind(&any_port.into()).unwrap();
    let address = socket.local_addr().unwrap().as_socket().unwrap();
    (socket, address)
}

#[track_caller]
fn site_in_log_file(path: &Path) -> Site {
    wait_for("the log file to say ready", || Site::from_log(&fs::read_to_string(path).ok()?))
}

fn msglite_at(socket: &Path) -> Launch {
    Launch::quintet("msglite -network unix -laddr").arg(socket)
}

#[test]
fn tinymq_serves_the_given_address() {
    for launch in both_ways("tinymq", "--addr 127.0.0.1 --port 0 --log-option o") {
        let broker = launch.start();
        assert_eq!(broker.listeners(), ["tinymq"]);
        assert!(broker.address("tinymq").tcp().ip().is_loopback());
        broker.tinymq().put("L1", "jobs", "hi");
        broker.tinymq().expect_get("jobs", "hi");
        assert!(!broker.process.path(TINYMQ_LOGS[0]).exists());
    }
}

#[test]
fn tinymq_logs_to_files_and_to_the_terminal_as_asked() {
    for (option, on_terminal) in [("f", false), ("of", true)] {
        let mut process =
            Launch::quintet("tinymq --addr 127.0.0.1 --port 0 --log-option").arg(option).spawn();
        let site = site_in_log_file(&process.path(TINYMQ_LOGS[0]));
        site.tinymq().expect_empty("jobs");
        let exit = process.stop_with(Signal::TERM);
        assert_eq!(exit.stderr.contains("listening"), on_terminal);
        assert!(TINYMQ_LOGS.iter().all(|log| process.path(log).exists()));
    }
}

#[test]
fn tinymq_is_silent_without_a_log_option() {
    let (_reserved, address) = reserve_port();
    let args = format!("tinymq --addr 127.0.0.1 --port {}", address.port());
    let mut process = Launch::quintet(&args).spawn();
    wait_for("the listener", || Client::try_connect(&Address::Tcp(address)).ok())
        .send("PUT 1.0 L1 0 jobs\r\n")
        .expect("REP 1.0 OK 0\r\n");

    let exit = process.stop_with(Signal::TERM);
    assert_eq!((&*exit.stdout, &*exit.stderr), ("", ""));
    assert!(!TINYMQ_LOGS.iter().any(|log| process.path(log).exists()));
}

#[test]
fn send_msg_puts_and_gets() {
    let broker = Broker::start("");
    let port = broker.address("tinymq").tcp().port();
    let ways = |args| {
        both_ways("send-msg", &format!("--addr 127.0.0.1 --port {port} {args}"))
            .map(|launch| launch.arg("--key").arg("my key"))
    };
    for launch in ways("--type PUT --option L1|T60000 --data héllo") {
        let exit = launch.run();
        assert_eq!((exit.status.code(), &*exit.stdout), (Some(0), "\n"));
    }
    for launch in ways("--type GET --option T1000") {
        let exit = launch.run();
        assert_eq!((exit.status.code(), &*exit.stdout), (Some(0), "héllo\n"));
    }
    for launch in ways("--type GET --option T10") {
        let exit = launch.run();
        assert_eq!(exit.stdout, "FAIL\n");
        assert!(!exit.status.success());
    }
}

#[test]
fn send_msg_names_a_broker_that_is_not_there() {
    let (_reserved, address) = reserve_port();
    Launch::quintet("send-msg --type GET --option L1 --key jobs --addr 127.0.0.1 --port")
        .arg(address.port().to_string())
        .run()
        .expect_complaint("refused");
}

#[test]
fn queued_serves_every_interface_and_drops_duplicates_unless_told() {
    for (args, size) in [("0", 1), ("--allow-dups 0", 2)] {
        for launch in both_ways("queued", args) {
            let broker = launch.start();
            assert_eq!(broker.listeners(), ["queued"]);
            assert!(broker.address("queued").tcp().ip().is_unspecified());
            let mut client = broker.queued();
            client.enque("same");
            client.enque("same");
            client.expect_size(size);
        }
    }
}

#[test]
fn lineupd_serves_every_interface() {
    for args in ["-p 0", "--port 0"] {
        for launch in both_ways("lineupd", args) {
            let broker = launch.start();
            assert_eq!(broker.listeners(), ["lineup"]);
            assert!(broker.address("lineup").tcp().ip().is_unspecified());
            broker.lineup().ping();
        }
    }
}

#[test]
fn lineupd_disconnects_idle_clients() {
    let broker = Launch::quintet("lineupd -p 0 --timeout 1").start();
    let mut client = broker.lineup();
    client.expect_silence(100);
    // A request starts the second over.
    takes_at_least(1000, || {
        client.ping();
        client.expect_closed();
    });
}

#[test]
fn lineupd_keeps_a_log_file_and_a_pid_file() {
    let mut process = Launch::quintet("lineupd -p 0 --logfile log --pidfile pid").spawn();
    site_in_log_file(&process.path("log")).lineup().ping();
    let pid = fs::read_to_string(process.path("pid")).unwrap();
    assert_eq!(pid.trim(), process.pid().to_string());

    let exit = process.stop_with(Signal::TERM);
    assert_eq!((exit.status.code(), &*exit.stderr), (Some(0), ""));
    assert!(!process.path("pid").exists());
}

#[test]
fn msglite_takes_flags_with_one_dash() {
    for args in [
        "-network tcp -laddr 127.0.0.1:0",
        "-network tcp -address 127.0.0.1:0 -loglevel info",
        "-network=tcp -laddr=127.0.0.1:0 -loglevel=debug",
    ] {
        for launch in both_ways("msglite", args) {
            let broker = launch.start();
            assert_eq!(broker.listeners(), ["msglite"]);
            broker.msglite().expect_empty("jobs");
        }
    }
}

#[test]
fn the_msglite_socket_is_writable_by_all_and_removed_at_exit() {
    let mut process = Launch::quintet("msglite -laddr socket -loglevel minimal").spawn();
    let socket = process.path("socket");
    let address = Address::Unix(socket.clone());
    wait_for("the listener", || Client::try_connect(&address).ok())
        .send("< 0 jobs\r\n")
        .expect("*\r\n");
    let mode = fs::metadata(&socket).unwrap().permissions().mode();
    assert_eq!(mode & 0o222, 0o222, "{mode:o}");

    assert_eq!(process.stop_with(Signal::INT).status.code(), Some(0));
    assert!(!socket.exists());
}

#[test]
fn msglite_replaces_a_stale_socket() {
    let directory = TempDir::new().unwrap();
    let socket = directory.path().join("socket");
    msglite_at(&socket).start().process.stop_with(Signal::KILL);
    assert!(socket.exists());
    msglite_at(&socket).start().msglite().expect_empty("jobs");
}

#[test]
fn msglite_leaves_a_live_socket_alone() {
    let directory = TempDir::new().unwrap();
    let socket = directory.path().join("socket");
    let _live = UnixListener::bind(&socket).unwrap();
    let exit = msglite_at(&socket).run();
    exit.expect_complaint(socket.to_str().unwrap());
    Client::connect(&Address::Unix(socket));
}

#[test]
fn msglite_leaves_an_ordinary_file_alone() {
    let directory = TempDir::new().unwrap();
    let file = directory.path().join("notes");
    fs::write(&file, "precious").unwrap();
    let exit = msglite_at(&file).run();
    exit.expect_complaint(file.to_str().unwrap());
    assert_eq!(fs::read_to_string(file).unwrap(), "precious");
}

#[test]
fn minimonkey_takes_its_god_token_from_the_environment() {
    for launch in both_ways("minimonkey", "--port 0") {
        let broker = launch.env("god_token", "ABCD").start();
        assert_eq!(broker.listeners(), ["minimonkey"]);
        broker.user_in("ABCD", "news").ok(PUBLISH, "hi");
    }
}

#[test]
fn a_bad_flag_gets_one_line() {
    for (name, args, cause) in [
        ("tinymq", "--addr 127.0.0.1 --port many", "many"),
        ("tinymq", "--addr 127.0.0.1 --port 0 --log-option zz", "zz"),
        ("queued", "many", "many"),
        ("lineupd", "-p 0 --frobnicate", "frobnicate"),
        ("msglite", "-network pigeon -laddr socket", "pigeon"),
        ("minimonkey", "--port 0 --frobnicate", "frobnicate"),
        ("send-msg", "--type DELETE", "DELETE"),
    ] {
        for launch in both_ways(name, args) {
            launch.run().expect_complaint(cause);
        }
    }
}

#[test]
fn a_port_in_use_gets_one_line() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port();
    for args in [
        format!("tinymq --addr 127.0.0.1 --port {port}"),
        format!("queued {port}"),
        format!("lineupd -p {port}"),
        format!("msglite -network tcp -laddr 127.0.0.1:{port}"),
    ] {
        let exit = Launch::quintet(&args).run();
        exit.expect_complaint(&port.to_string());
        exit.expect_complaint("in use");
    }
}

#[test]
fn flags_are_read_as_the_originals_read_them() {
    let script = tempfile::NamedTempFile::new().unwrap();
    fs::write(&script, "function on_send(msg) msg.body ..= '!' end").unwrap();
    for flags in ["-port 0", "-port=0 -timeout 5 -daemonize=false", "-p0", "--po 0"] {
        let broker =
            Launch::quintet("lineupd").args(flags).arg("-hooks").arg(script.path()).start();
        broker.connect("lineup").send("PUSH 1 1\na\nPOP\n").expect("+OK\r\n$2\r\na!\r\n");
    }
    assert_eq!(Launch::quintet("msglite -n tcp -a 127.0.0.1:0").start().listeners(), ["msglite"]);
    Launch::quintet("msglite -http-address :8080").run().expect_complaint("--listen http=");
}

#[test]
fn lineupd_runs_in_the_background() {
    let ((_reserved, address), directory) = (reserve_port(), TempDir::new().unwrap());
    let pid_file = directory.path().join("pid");
    let exit =
        Launch::quintet(&format!("lineupd -dp {} -pidfile", address.port())).arg(&pid_file).run();
    assert!(exit.status.success(), "{exit:?}");
    let mut client = Client::connect(&Address::parse(&address.to_string()));
    client.send("PING\n").expect("+PONG\r\n");
    let pid = fs::read_to_string(pid_file).unwrap().trim().parse().unwrap();
    rustix::process::kill_process(rustix::process::Pid::from_raw(pid).unwrap(), Signal::TERM)
        .unwrap();
    client.expect_closed();
}
