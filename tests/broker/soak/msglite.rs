//! Request and reply, and waits on several addresses.

use super::run::{Run, numbered};
use crate::support::assert_bytes;

/// The worker answers its last question twice.
pub fn questions(run: &Run) {
    let mut worker = run.dial().msglite();
    run.rounds(|_| {
        let (mut asker, service) = (run.dial().msglite(), run.name("service"));
        let questions = numbered(&service, 0..8);
        let mut address = String::new();
        for question in &questions {
            worker.ready(&format!("idle {service}"));
            asker.send(format!("? {} 3600 {service}\r\n{question}\r\n", question.len()));
            address = worker.expect_delivery(&service, question).reply_to.unwrap();
            let answer = format!("re {question}");
            worker.post(&address, &answer);
            assert_bytes(asker.receive().expect("an answer").body, answer);
        }
        worker.post(&address, "again");
        worker.expect_empty(&service);
        run.ledger.sent("msglite", 2 * questions.len() + 1);
        run.ledger.taken("msglite", questions.len());
        run.ledger.delivered("msglite", questions.len());
        run.ledger.consumed(questions.len());
        run.ledger.dropped("late_reply", 1);
    });
}

/// Three clients wait on the same three queues, and a fourth leaves while it waits.
pub fn rival_waits(run: &Run) {
    let mut sender = run.dial().msglite();
    let mut rivals = [(); 3].map(|()| run.dial().msglite());
    run.rounds(|_| {
        let queues = [(); 3].map(|()| run.name("rival"));
        let all = queues.join(" ");
        run.dial().msglite().ready(&all).half_close().expect("*\r\n").expect_closed();
        for turn in 0..8 {
            let mut bodies = numbered(&queues[0], 3 * turn..3 * turn + 3);
            for rival in &mut rivals {
                rival.ready(&all);
            }
            for (index, body) in bodies.iter().enumerate() {
                sender.post(&queues[index * turn % 3], body);
            }
            for rival in &mut rivals {
                let got = rival.receive().expect("a delivery").body;
                let index = bodies.iter().position(|body| body.as_bytes() == got);
                bodies.remove(index.expect("a message that no rival got"));
            }
            run.ledger.sent("msglite", rivals.len());
            run.ledger.taken("msglite", rivals.len());
        }
        sender.expect_empty(&all);
    });
}
