//! Hard places to run: no writable file, a strange user, few descriptors, blocked output.

use std::fs::{self, Permissions};
use std::io::{self, BufRead, BufReader, PipeReader, Write};
use std::os::unix::fs::PermissionsExt;
use std::process::Stdio;
use std::time::Duration;

use futures_util::future::join_all;
use rustix::process::{Pid, kill_process};
use serde_json::Value;
use tokio::process::{Child, Command};

use crate::support::launch::BINARY;
use crate::support::{Client, Signal, World, eventually, within};

/// Reads a piped stderr up to the line that names the ports.
async fn listening(stderr: PipeReader) -> (Client, PipeReader) {
    let read = tokio::task::spawn_blocking(move || {
        let lines = BufReader::new(&stderr).lines().map(Result::unwrap);
        let mut lines = lines.map(|line| serde_json::from_str::<Value>(&line).expect(&line));
        let line = lines.find(|line| line["message"] == "listening").unwrap();
        (Client::new(line["proxy"].as_str().unwrap()), stderr)
    });
    within("the proxy to listen", read).await.unwrap()
}

async fn stop(mut child: Child) -> Option<i32> {
    kill_process(
        Pid::from_raw(child.id().unwrap() as i32).unwrap(),
        Signal::TERM,
    )
    .unwrap();
    within("the exit", child.wait()).await.unwrap().code()
}

#[tokio::test]
async fn it_runs_as_an_unknown_user_who_can_write_nothing() {
    let world = World::start();
    let launch = world
        .proxy()
        .env("TMPDIR", "missing")
        .env("HOME", "missing");
    // The build directory may be closed to other users.
    let binary = launch.path("swirls-proxy");
    fs::copy(BINARY, &binary).unwrap();
    let set_mode =
        |path: &_, mode| fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
    set_mode(binary.as_path(), 0o555);
    set_mode(&world.jwt_path(), 0o444);
    set_mode(launch.dir.path(), 0o555);

    let (stderr, writer) = io::pipe().unwrap();
    let mut command = Command::new(&binary);
    let settings = launch.command();
    command.env_clear().envs(
        settings
            .as_std()
            .get_envs()
            .map(|(name, value)| (name, value.unwrap())),
    );
    command
        .current_dir(launch.dir.path())
        .stdout(Stdio::null())
        .stderr(writer)
        .kill_on_drop(true);
    // Only root can change user; anyone else is already as unprivileged.
    if rustix::process::geteuid().is_root() {
        command.uid(54_321).gid(54_321);
    }
    let mut child = None;
    // Another test's fork may still hold the copy open for writing.
    eventually("the copy to start", async || {
        match command.spawn() {
            Err(error) if error.kind() == io::ErrorKind::ExecutableFileBusy => {}
            spawned => child = Some(spawned.unwrap()),
        }
        child.is_some()
    })
    .await;
    drop(command);

    let (proxy, _stderr) = listening(stderr).await;
    assert_eq!(proxy.post("/run", "{}").await.subject(), "workload");
    assert_eq!(stop(child.unwrap()).await, Some(0));
    set_mode(launch.dir.path(), 0o700);
}

#[tokio::test]
async fn output_that_is_closed_or_never_read_stalls_nothing() {
    join_all([true, false].map(async |closed| {
        let world = World::start();
        let launch = world
            .proxy()
            .set("log.level", "trace")
            .set("audit.required", false)
            .set("audit.output", "stdout");
        let (reader, mut writer) = io::pipe().unwrap();
        let child = launch
            .command()
            .stdout(writer.try_clone().unwrap())
            .stderr(writer.try_clone().unwrap())
            .spawn();
        let (proxy, reader) = listening(reader).await;
        let _unread = (!closed).then_some(reader);
        // Keeps the pipe full, until the reader is dropped.
        std::thread::spawn(move || while writer.write_all(&[b'\n'; 4096]).is_ok() {});

        let mut app = proxy.connect().await;
        let target = "/long".repeat(400);
        for call in 0..300 {
            if call % 150 == 100 {
                world.auth.tokens.revoke_all();
            }
            app.call("POST", &target, &[], "{}")
                .await
                .assert_status(200);
        }
        assert_eq!(stop(child.unwrap()).await, Some(0), "closed: {closed}");
    }))
    .await;
}

#[tokio::test]
async fn it_starts_with_no_standard_streams_at_all() {
    let world = World::start();
    let launch = world
        .proxy()
        .set("listen", "unix:proxy.sock")
        .set("audit.output", "stdout");
    let proxy = Client::new(format!("unix:{}", launch.path("proxy.sock").display()));
    let _process = launch.after_shell("exec <&- >&- 2>&-").spawn();
    eventually("the socket", async || proxy.try_connect().await.is_ok()).await;
    assert_eq!(proxy.get("/run").await.subject(), "workload");
}

#[tokio::test]
async fn a_low_descriptor_limit_refuses_the_excess_and_spares_the_rest() {
    let world = World::start();
    let proxy = world.proxy().after_shell("ulimit -n 128").ready().await;
    let mut crowd = join_all((0..200).map(|_| proxy.connect())).await;
    crowd[0].reply().await.assert_error(503, "REQUEST_REFUSED");
    let mut app = proxy.connect().await;

    // This needs the JWT file, the token endpoint and the upstream.
    world.auth.tokens.revoke_all();
    app.call("POST", "/run", &[], "{}").await.assert_status(200);
    assert!(proxy.is_ready().await);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn running_out_of_descriptors_causes_no_crash_and_no_spin() {
    use rustix::process::{Resource, Rlimit, getrlimit, prlimit};

    let world = World::start();
    let proxy = world
        .proxy()
        .set("upstream.idle_timeout", "1m")
        .ready()
        .await;
    let mut app = proxy.connect().await;
    app.call("GET", "/run", &[], "").await.assert_status(200);
    let pid = proxy.process.pid();
    let limit = |limit| prlimit(Pid::from_raw(pid as i32), Resource::Nofile, limit).unwrap();
    let usual = limit(Rlimit {
        current: Some(3),
        ..getrlimit(Resource::Nofile)
    });
    let cpu_ticks = || -> u64 {
        let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
        let times = stat
            .rsplit(") ")
            .next()
            .unwrap()
            .split(' ')
            .skip(11)
            .take(2);
        times.map(|ticks| ticks.parse::<u64>().unwrap()).sum()
    };

    let mut waiting = proxy.connect().await;
    let before = cpu_ticks();
    tokio::time::sleep(Duration::from_secs(1)).await;
    let spent = cpu_ticks() - before;
    assert!(spent < 30, "{spent} of a second's 100 ticks");
    app.call("POST", "/run", &[], "{}").await.assert_status(200);

    limit(usual);
    waiting
        .call("GET", "/run", &[], "")
        .await
        .assert_status(200);
    proxy.get("/run").await.assert_status(200);
}

#[tokio::test]
async fn log_lines_that_nobody_reads_are_counted_as_lost() {
    let world = World::start();
    let (reader, writer) = io::pipe().unwrap();
    let launch = world.proxy().set("log.level", "debug");
    let launch = launch.set("admin.listen", "unix:admin.sock");
    let _child = launch.command().stderr(writer).spawn().unwrap();
    let (proxy, _unread) = listening(reader).await;
    let admin = Client::new(format!("unix:{}", launch.path("admin.sock").display()));
    let mut app = proxy.connect().await;
    eventually("a lost line", async || {
        for _ in 0..500 {
            app.call("GET", &"/long".repeat(60), &[], "").await;
        }
        let page = admin.get("/metrics").await.text();
        let (_, lost) = page
            .split_once("\nswirls_proxy_logs_dropped_total ")
            .unwrap();
        !lost.starts_with('0')
    })
    .await;
}
