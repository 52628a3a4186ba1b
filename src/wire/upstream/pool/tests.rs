//! The pool and its upkeep on a paused clock, against servers in memory.

use tokio::io::{DuplexStream, duplex};
use tokio::time::sleep;

use super::*;
use crate::base::key::Key;
use crate::wire::net::{Dialled, Transport};
use crate::wire::upstream::failure::Lost;
use crate::wire::upstream::http2::Stream;

impl Transport for DuplexStream {}

const DIAL_TAKES: Duration = Duration::from_millis(80);

#[derive(Clone, Copy, PartialEq)]
enum Server {
    Down,
    Http1,
    Http2,
    /// After so many seconds.
    Closes(u64),
    FallsSilent(u64),
}

/// When, in whole seconds, each dial began and each connection was closed by the proxy.
#[derive(Default)]
struct Log {
    dials: Vec<u64>,
    closes: Vec<u64>,
}

async fn dial(
    server: Server,
    wish: Wish,
    log: Arc<Mutex<Log>>,
    began: Instant,
) -> Result<Dialled, Problem> {
    let server = match server {
        Server::Http2 if wish != Wish::Either => Server::Http1,
        _ => server,
    };
    log.lock().dials.push(began.elapsed().as_secs());
    sleep(DIAL_TAKES).await;
    if server == Server::Down {
        return Err(Code::UpstreamUnreachable.because("Down", "Wait"));
    }
    let (socket, peer) = duplex(64 * 1024);
    tokio::spawn(async move {
        if server == Server::Http1 {
            return std::future::pending().await;
        }
        let Ok(mut open) = h2::server::Builder::new()
            .max_concurrent_streams(10)
            .handshake::<_, &[u8]>(peer)
            .await
        else {
            return;
        };
        let limit = match server {
            Server::Closes(seconds) | Server::FallsSilent(seconds) => seconds,
            _ => u64::MAX,
        };
        let mut unanswered = Vec::new();
        let serve = async {
            while let Some(Ok(call)) = open.accept().await {
                unanswered.push(call);
            }
        };
        match tokio::time::timeout(Duration::from_secs(limit), serve).await {
            Ok(()) => log.lock().closes.push(began.elapsed().as_secs()),
            Err(_) if server == Server::Closes(limit) => {}
            Err(_) => std::future::pending().await,
        }
    });
    Ok(Dialled {
        socket: Box::new(socket),
        is_http2: server != Server::Http1,
    })
}

fn start(server: Server, changes: &[(&str, &str)]) -> (Arc<Pool>, Arc<Mutex<Log>>) {
    let changes = [changes, &[("upstream.url", "https://upstream.test")]].concat();
    let settings = crate::config::tests::load(&changes).unwrap().settings;
    let log = Arc::<Mutex<Log>>::default();
    let (written, began) = (log.clone(), Instant::now());
    let dialler = Box::new(move |wish| dial(server, wish, written.clone(), began).boxed());
    let pool = Pool::new(dialler, settings.upstream, true);
    let kept = pool.clone();
    tokio::spawn(async move { kept.maintain().await });
    (pool, log)
}

async fn wait(seconds: u64) {
    sleep(Duration::from_secs(seconds)).await;
}

async fn way(pool: &Arc<Pool>) -> Way {
    loop {
        if let Some(way) = pool.take(Need::Any, Holder::PROXY) {
            return way;
        } else if let Some(way) = pool.connect(Need::Any, Holder::PROXY).await.unwrap() {
            return way;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn one_connection_is_ready_at_every_moment_of_keep_warm_and_none_after() {
    let (pool, log) = start(Server::Http2, &[]);
    for _ in 0..4000 {
        sleep(Duration::from_millis(100)).await;
        assert!(pool.take(Need::Any, Holder::PROXY).is_some());
    }
    wait(2000).await;
    assert_eq!(log.lock().dials, [0, 280, 560, 840]);
    assert_eq!(log.lock().closes.len(), 4);
    assert_eq!(log.lock().closes[3], 1000);

    assert!(pool.take(Need::Http1, Holder::PROXY).is_none());
    wait(1).await;
    assert!(
        pool.take(Need::Any, Holder::PROXY).is_some(),
        "any call starts it again"
    );
}

#[tokio::test(start_paused = true)]
async fn keep_warm_counts_from_the_end_of_a_long_stream() {
    let (pool, log) = start(Server::Http2, &[("upstream.keep_warm", "30s")]);
    let seat = way(&pool).await;
    wait(100).await;
    drop(seat);
    wait(100).await;
    assert_eq!((&log.lock().dials[..]), [0]);
    assert!(matches!(log.lock().closes[..], [129 | 130]));
}

#[tokio::test(start_paused = true)]
async fn a_server_that_is_down_or_closes_at_once_is_tried_ever_less_often() {
    for server in [Server::Down, Server::Closes(0)] {
        let (_pool, log) = start(server, &[]);
        wait(2000).await;
        let dials = &log.lock().dials;
        assert!((13..=17).contains(&dials.len()), "{dials:?}");
        assert!(dials[1] == 0 && dials[dials.len() - 1] < 600, "{dials:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_connection_past_the_servers_idle_limit_is_replaced_at_once() {
    let (_pool, log) = start(Server::Closes(75), &[]);
    wait(240).await;
    assert_eq!(log.lock().dials, [0, 75, 150, 225]);
}

#[tokio::test(start_paused = true)]
async fn ping_finds_a_silent_connection_with_no_call() {
    let (_pool, log) = start(Server::FallsSilent(25), &[]);
    wait(40).await;
    assert_eq!(log.lock().dials, [0, 33]);
}

/// How long a call that the server never answers waits, and why it ends.
async fn unanswered(pool: &Arc<Pool>) -> (Duration, Option<Lost>) {
    let Way::Http2(seat) = way(pool).await else {
        panic!("the server speaks HTTP/2");
    };
    let head = http::Request::post("https://upstream.test").body(());
    let (mut stream, began) = (Stream::start(seat, head.unwrap(), false), Instant::now());
    let lost = stream.as_mut().ok().unwrap().advance(1).await.err();
    (began.elapsed(), lost)
}

#[tokio::test(start_paused = true)]
async fn a_call_that_begins_at_any_time_after_a_drop_ends_within_four_seconds() {
    for after in (0..7800).step_by(300) {
        let (pool, _) = start(Server::FallsSilent(25), &[]);
        sleep(Duration::from_millis(25_200 + after)).await;
        let (waited, lost) = unanswered(&pool).await;
        assert!(
            lost == Some(Lost::Silent) && waited < Duration::from_secs(4),
            "{after}: {waited:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_that_had_arrived_before_a_drop_keeps_its_patience() {
    let (pool, _) = start(Server::FallsSilent(25), &[]);
    wait(24).await;
    let (waited, lost) = unanswered(&pool).await;
    assert!(
        lost == Some(Lost::Broken) && waited.as_secs() == 45,
        "{waited:?}"
    );
}

#[tokio::test(start_paused = true)]
async fn a_server_that_minds_pings_gets_none_for_five_minutes() {
    let (pool, _) = start(Server::FallsSilent(1), &[]);
    pool.minds_pings
        .store(true, std::sync::atomic::Ordering::Relaxed);
    wait(2).await;
    assert_eq!(unanswered(&pool).await.0.as_secs(), 311);
}

#[tokio::test(start_paused = true)]
async fn a_call_that_had_arrived_keeps_its_patience_after_a_rare_ping_too() {
    let (pool, _) = start(Server::FallsSilent(25), &[]);
    wait(24).await;
    let mind_pings = async {
        sleep(Duration::from_millis(100)).await;
        (pool.minds_pings).store(true, std::sync::atomic::Ordering::Relaxed);
    };
    let ((waited, _), ()) = tokio::join!(unanswered(&pool), mind_pings);
    assert_eq!(waited.as_secs(), 310 + 35);
}

#[tokio::test(start_paused = true)]
async fn a_pool_that_has_just_gone_cold_follows_another_that_had_a_call_in_time() {
    let [(api, _), (tokens, log)] =
        [(); 2].map(|()| start(Server::Http2, &[("upstream.keep_warm", "30s")]));
    wait(29).await;
    drop(way(&api).await);
    wait(3).await;
    tokens.stay_as_warm_as(&api);
    wait(1).await;
    assert_eq!(log.lock().dials, [0, 32]);
}

#[tokio::test(start_paused = true)]
async fn another_connection_is_made_ready_while_a_large_body_has_one_to_itself() {
    let (pool, _) = start(Server::Http2, &[]);
    wait(2).await;
    let Some(Way::Http2(seat)) = pool.take(Need::Alone, Holder::PROXY) else {
        panic!("the warm connection has no call");
    };
    let head = http::Request::post("https://upstream.test").body(());
    let _queued = Stream::start(seat, head.unwrap(), true);
    assert!(pool.take(Need::Any, Holder::PROXY).is_none());
    sleep(Duration::from_millis(300)).await;
    assert!(pool.take(Need::Any, Holder::PROXY).is_some());
}

#[tokio::test(start_paused = true)]
async fn each_large_body_in_a_row_leaves_a_connection_ready_up_to_the_limit() {
    let (pool, log) = start(Server::Http2, &[]);
    let mut queued = Vec::new();
    for _ in 0..2 * MAX_SHARED {
        sleep(Duration::from_millis(400)).await;
        if let Some(Way::Http2(seat)) = pool.take(Need::Alone, Holder::PROXY) {
            let head = http::Request::post("https://upstream.test/").body(());
            queued.push(Stream::start(seat, head.unwrap(), true));
        }
        if queued.len() == 20 {
            assert_eq!(log.lock().dials.last(), Some(&7), "none came late");
        }
    }
    assert_eq!(log.lock().dials.len(), MAX_SHARED);
}

#[tokio::test(start_paused = true)]
async fn no_call_takes_a_connection_from_before_the_machine_slept() {
    let (pool, _) = start(Server::Http2, &[]);
    wait(1).await;
    assert!(pool.take(Need::Any, Holder::PROXY).is_some());
    crate::base::clock::suspend(Duration::from_secs(60));
    assert!(pool.take(Need::Any, Holder::PROXY).is_none());
}

#[tokio::test(start_paused = true)]
async fn a_burst_opens_its_connections_side_by_side_and_all_but_one_close() {
    let (pool, log) = start(Server::Http2, &[]);
    wait(1).await;
    let began = Instant::now();
    let seats = futures_util::future::join_all((0..50).map(|_| way(&pool))).await;
    assert_eq!((began.elapsed(), log.lock().dials.len()), (DIAL_TAKES, 5));
    drop(seats);
    wait(5).await;
    assert_eq!(log.lock().closes.len(), 4);
}

#[tokio::test(start_paused = true)]
async fn an_http1_server_gets_one_connection_at_the_start_and_no_more() {
    for changes in [&[][..], &[("upstream.protocol", "http1")]] {
        let (_pool, log) = start(Server::Http1, changes);
        wait(2000).await;
        assert_eq!(log.lock().dials, [0]);
    }
}

/// How many seconds an HTTP/1.1 connection stays fit, if it is used every `gap` seconds.
async fn lasts(gap: u64, server_limit: Option<u64>) -> u64 {
    let (pool, _) = start(Server::Http1, &[("upstream.keep_warm", "0s")]);
    let (mut fit, opened) = (Some(way(&pool).await), Instant::now());
    while let Some(connection) = fit {
        pool.put(connection, server_limit.map(Duration::from_secs));
        wait(gap).await;
        fit = pool.take(Need::Any, Holder::PROXY);
    }
    opened.elapsed().as_secs()
}

#[tokio::test(start_paused = true)]
async fn an_http1_connection_retires_when_idle_or_old() {
    assert_eq!(lasts(3, None).await, 300);
    assert_eq!(lasts(4, None).await, 4);
    assert_eq!(lasts(2, Some(2)).await, 2);
}

#[tokio::test(start_paused = true)]
async fn a_holder_has_few_dials_under_way_and_another_does_not_wait_for_them() {
    let (pool, log) = start(Server::Http1, &[("upstream.keep_warm", "0s")]);
    let agent = |number| Holder::of(Key([9; 16])).with_grant(Key([number; 16]));
    for _ in 0..100 {
        let pool = pool.clone();
        tokio::spawn(async move { pool.connect(Need::Http1, agent(0)).await.is_ok() });
    }
    sleep(DIAL_TAKES / 2).await;
    assert_eq!(log.lock().dials.len(), 8);
    let began = Instant::now();
    assert!(pool.connect(Need::Http1, agent(1)).await.unwrap().is_some());
    assert_eq!(began.elapsed(), DIAL_TAKES);
}

#[tokio::test(start_paused = true)]
async fn past_so_many_shared_connections_calls_get_their_own() {
    let (pool, _) = start(Server::Http2, &[]);
    let mut seats = Vec::new();
    for _ in 0..MAX_SHARED * 10 {
        seats.push(way(&pool).await);
        sleep(Duration::from_millis(1)).await;
    }
    assert!(seats.iter().all(|seat| matches!(seat, Way::Http2(_))));
    assert!(matches!(way(&pool).await, Way::Http1(..)));
}
