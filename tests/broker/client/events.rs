//! docs/events.md, run as it is written but on free ports.

use super::{output, url};
use crate::support::Destination;
use crate::support::files::Files;
use crate::support::markdown::blocks;
use crate::support::{Launch, eventually};

const GUIDE: &str = include_str!("../../../docs/events.md");

#[test]
#[ignore = "needs curl"]
fn the_guide_leads_from_one_event_to_a_replay_and_a_webhook() {
    let [config, sink] = Vec::from_iter(blocks(GUIDE, "toml"))[..] else { panic!("not two files") };
    let files = Files::new(config);
    let serve = Launch::quintet("serve --watch --listen http=127.0.0.1:0");
    let broker = files.given_to(serve).start();
    let script = String::from_iter(blocks(GUIDE, "sh"));
    let printed = output(&broker, &script.replace("http://127.0.0.1:7380", &url(&broker)));
    let [created, paid] = ["created", "paid"].map(|it| format!(r#"{{"type":"{it}","order":7}}"#));
    for said in [
        format!("billing {paid}\n"),
        format!("shipping {created}\nshipping {paid}\n"),
        format!("billing again {paid}\n"),
    ] {
        assert!(printed.contains(&said), "no {said:?} in {printed}");
    }
    assert_eq!(output(&broker, "quintet read orders"), format!("{created}\n{paid}\n"));

    let partner = Destination::accepting();
    let address = format!("http://{}", partner.receiver.address);
    files.write(
        "quintet.toml",
        config.to_owned() + &sink.replace("https://partner.example", &address),
    );
    partner.expect_lines(&[&paid]);

    output(&broker, GUIDE.rsplit('`').nth(1).unwrap());
    eventually("the reader to go", || !output(&broker, "quintet streams").contains("shipping"));
}
