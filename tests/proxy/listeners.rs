//! Where the proxy listens, and what it does when it can't.

use std::fs;
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixListener;

use crate::support::{Client, Launch, World};

fn on_socket(world: &World) -> Launch {
    let path = world.proxy().path("proxy.sock");
    world
        .proxy()
        .set("listen", format!("unix:{}", path.display()))
}

#[tokio::test]
async fn a_taken_port_is_named_and_ends_the_process() {
    let world = World::start();
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port().to_string();
    for key in ["listen", "admin.listen"] {
        for host in ["127.0.0.1", "localhost"] {
            let output = world.proxy().set(key, format!("{host}:{port}")).run().await;
            assert_eq!(output.code, Some(1), "{output:?}");
            assert!(output.stderr.contains(&port), "{output:?}");
        }
    }
}

#[tokio::test]
async fn localhost_means_each_loopback_that_the_machine_has() {
    let world = World::start();
    let proxy = world.proxy().set("listen", "localhost:0").ready().await;
    let port = proxy.address.rsplit(':').next().unwrap();
    let hosts = ["127.0.0.1", "[::1]"].into_iter();
    for host in hosts.filter(|host| TcpListener::bind(format!("{host}:0")).is_ok()) {
        Client::new(format!("{host}:{port}"))
            .get("/run")
            .await
            .assert_status(200);
    }
    assert!(world.upstream.call_count() > 0);
}

#[tokio::test]
async fn a_restart_gets_its_port_back() {
    let world = World::start();
    let mut first = world.proxy().ready().await;
    let mut app = first.connect().await;
    app.call("GET", "/run", &[], "").await.assert_status(200);
    // The proxy closes first, so its side of the connection lingers.
    first.stop().await;
    let second = world.proxy().set("listen", &first.address).ready().await;
    second.get("/run").await.assert_status(200);
}

#[tokio::test]
async fn a_unix_socket_replaces_a_stale_one_and_is_closed_to_others() {
    let world = World::start();
    let launch = on_socket(&world);
    let path = launch.path("proxy.sock");
    drop(UnixListener::bind(&path).unwrap());

    let mut proxy = launch.after_shell("umask 0").ready().await;
    assert_eq!(proxy.post("/run", "{}").await.subject(), "workload");
    assert_eq!(
        fs::metadata(&path).unwrap().permissions().mode() & 0o777,
        0o660
    );
    assert_eq!(proxy.stop().await.code, Some(0));
}

#[tokio::test]
async fn a_live_socket_or_another_file_is_left_alone() {
    let world = World::start();
    let first = on_socket(&world).ready().await;
    let output = on_socket(&world).run().await;
    assert_eq!(output.code, Some(1), "{output:?}");
    first.get("/run").await.assert_status(200);

    let path = world.proxy().write("notes.txt", "keep me");
    let output = world
        .proxy()
        .set("listen", format!("unix:{path}"))
        .run()
        .await;
    assert_eq!(output.code, Some(1), "{output:?}");
    assert!(output.stderr.contains(&path), "{output:?}");
    assert_eq!(fs::read_to_string(path).unwrap(), "keep me");
}
