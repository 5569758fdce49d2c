//! A connection that drops ends in a clear failure, and not in a hang or in half a result.

use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::{Arc, Mutex};

use testdecision::forge::Kind;

use crate::bot::end_to_end::commit_shop;
use crate::bot::harness::{FOLLOW_UP, only};
use crate::bot::process::{Process, service};
use crate::fake_forge::{BOT, FakeForge, MAINTAINER};
use crate::tools::{assert_holds, containers_of, wait_until};

/// Passes connections on to the tests' own Docker engine, and gives those that it has made.
fn proxy(socket: &Path) -> Arc<Mutex<Vec<UnixStream>>> {
    let engine = std::env::var("DOCKER_HOST").unwrap_or("unix:///var/run/docker.sock".into());
    let (listener, streams) = (
        UnixListener::bind(socket).unwrap(),
        Arc::<Mutex<Vec<_>>>::default(),
    );
    let open = streams.clone();
    std::thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let engine = UnixStream::connect(engine.trim_start_matches("unix://")).unwrap();
            for (from, to) in [(&client, &engine), (&engine, &client)] {
                let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
                std::thread::spawn(move || {
                    std::io::copy(&mut from, &mut to).ok();
                    to.shutdown(Shutdown::Write).ok();
                });
            }
            open.lock().unwrap().extend([client, engine]);
        }
    });
    streams
}

#[test]
fn to_docker() {
    let github = FakeForge::start(Kind::GitHub);
    commit_shop(&github.repository);
    let socket = github.folder.path().join("proxy.sock");
    let streams = proxy(&socket);
    let server = Process::start(
        service(&github, "serve").env("DOCKER_HOST", format!("unix://{}", socket.display())),
    );
    server.endpoint.deliver(
        "pull_request",
        &github.event("opened", github.open_pull("feature")),
    );
    server.wait_for_log("Running the project's own tests");
    for stream in streams.lock().unwrap().drain(..) {
        stream.shutdown(Shutdown::Both).ok();
    }
    server.endpoint.wait_until_idle();
    assert_holds(
        &only(github.comments_by(BOT)),
        "check that the Docker engine is running",
    );
    assert_eq!(github.repository.tip(FOLLOW_UP), None);
    wait_until("the container to go", || {
        containers_of(server.id()).is_empty()
    });

    server.endpoint.deliver(
        "issue_comment",
        &github.say(MAINTAINER, 1, "/testdecision extend --steps 1"),
    );
    server.endpoint.wait_until_idle();
    assert_holds(&only(github.comments_by(BOT)), "merge #2");
}
