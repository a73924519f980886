//! A check that runs both here and, for FUSE, in the guests.

use crate::{Build, Live, Server};

/// Reads, in the thread that supplies a page, that very page. `pager` is `userfaultfd` or `fuse`.
#[track_caller]
pub fn assert_pager_is_not_blocked(pager: &str) {
    let mut target = Server::start(&Build::GCC.of("pagers.c"), &[]);
    let mut shell = Live::attach(target.pid());
    shell.run("break fill\ncount fill by page\nbreak fill if page[0] == 1");
    assert_eq!(target.ask(pager), "filled");
    let run = shell.quit();
    let values = &run.hits(1)[0]["values"];
    assert!(values["page"].to_string().contains("$unavailable"), "{values}");
    assert_eq!(values["resident"], "filled");
    assert_eq!(run.lost(3), 1);
}
