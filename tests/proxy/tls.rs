//! Certificates, for the upstream and the token endpoint alike.

use futures_util::future::join_all;

use crate::support::{Ca, TokenEndpoint, Upstream, World};

const NAMES: &[&str] = &["localhost", "127.0.0.1"];

#[tokio::test]
async fn a_private_ca_is_trusted_from_either_place() {
    let ca = Ca::generate();
    let world = World::start_tls(&ca, NAMES);
    let file = world.proxy().write("roots.pem", ca.pem());
    let in_folder = world.proxy().env(
        "SSL_CERT_DIR",
        std::path::Path::new(&file).parent().unwrap().display(),
    );
    let as_system_roots = world.proxy().env("SSL_CERT_FILE", file);
    let launches = [
        in_folder.unset("tls.ca_file"),
        world.proxy(),
        as_system_roots.clone().unset("tls.ca_file"),
        // `tls.ca_file` adds to the system's roots.
        as_system_roots.set(
            "tls.ca_file",
            world.proxy().write("other.pem", Ca::generate().pem()),
        ),
    ];
    for launch in launches {
        for host in NAMES {
            let launch = launch.clone().set(
                "upstream.url",
                world.upstream.url().replace("127.0.0.1", host),
            );
            let launch = launch.set(
                "exchange.issuer",
                world.auth.url().replace("127.0.0.1", host),
            );
            assert_eq!(launch.start().await.get("/run").await.subject(), "workload");
        }
    }
}

#[tokio::test]
async fn a_bad_certificate_is_refused_with_its_reason_and_gets_no_credential() {
    let ca = Ca::generate();
    let certificates = [
        (Ca::generate().certify(NAMES), "tls.ca_file"),
        (ca.certify_until(NAMES, 2001), "expired"),
        (ca.certify(&["other.test", "127.0.0.2"]), "name"),
    ];
    let rows = certificates
        .iter()
        .flat_map(|row| NAMES.iter().map(move |host| (row, host)));
    join_all(rows.map(async |((tls, reason), host)| {
        let world = World::start_tls(&ca, NAMES);

        let upstream = Upstream::start(&world.auth.tokens, Some(tls.clone()));
        let url = upstream.url().replace("127.0.0.1", host);
        let proxy = world.proxy().set("upstream.url", url).start().await;
        let message = proxy
            .get("/run")
            .await
            .assert_error(502, "UPSTREAM_UNREACHABLE");
        assert!(
            message.contains("certificate") && message.contains(reason),
            "{reason}: {message}"
        );
        assert_eq!(upstream.call_count(), 0);

        let auth = TokenEndpoint::start(Some(tls.clone()));
        let url = auth.token_url().replace("127.0.0.1", host);
        let proxy = world.proxy().set("exchange.token_url", url).start().await;
        let message = proxy
            .get("/run")
            .await
            .assert_error(503, "EXCHANGE_UNAVAILABLE");
        assert!(
            message.contains("certificate") && message.contains(reason),
            "{reason}: {message}"
        );
        assert_eq!(auth.exchange_count(), 0);
    }))
    .await;
}
