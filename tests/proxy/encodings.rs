//! JWTs and token replies in unusual encodings: each works as it is labelled, or is refused.

use std::future::ready;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE, URL_SAFE_NO_PAD};
use futures_util::future::join_all;
use serde_json::json;

use crate::support::check::{assert_hides, assert_mentions};
use crate::support::token_endpoint::json_reply;
use crate::support::{World, jwt, reply};

/// `{}`, compressed.
const GZIP: &[u8] = b"\x1f\x8b\x08\0\0\0\0\0\0\x03\xab\xae\x05\0\x43\xbf\xa6\xa3\x02\0\0\0";
const HEADER: &[u8] = br#"{"alg":"ES256"} "#;

fn assemble(engine: &impl Engine, header: &[u8], claims: &[u8]) -> String {
    [header, claims, &[0xfb; 64]]
        .map(|part| engine.encode(part))
        .join(".")
}

fn utf16(text: &str) -> Vec<u8> {
    text.encode_utf16().flat_map(u16::to_le_bytes).collect()
}

#[tokio::test]
async fn a_jwt_that_a_server_may_take_is_sent_as_it_is() {
    let jwts = [
        assemble(&URL_SAFE, HEADER, br#"{"sub":"a"}"#),
        assemble(
            &URL_SAFE_NO_PAD,
            HEADER,
            "{\n \"sub\": \"é\"\n}\n".as_bytes(),
        ),
        assemble(
            &URL_SAFE_NO_PAD,
            HEADER,
            br#"{"name":"cut \ud83d","n":1e999}"#,
        ),
    ];
    join_all(jwts.map(async |sent| {
        let world = World::start();
        let token = world
            .auth
            .tokens
            .issue("workload", Duration::from_secs(900));
        let granted = json!({ "access_token": token });
        world
            .auth
            .on_exchange(move |_| ready(Some(json_reply(200, granted.clone()))));
        world.write_jwt(&sent);
        assert_eq!(
            world.proxy().start().await.get("/").await.subject(),
            "workload"
        );
        assert_eq!(world.auth.exchanges()[0].jwt, sent);
    }))
    .await;
}

#[tokio::test]
async fn anything_else_is_not_a_jwt_or_not_text_and_is_not_sent() {
    const NO_JWT: &str = "is not a JWT";
    const NO_TEXT: &str = "not text in UTF-8, or in UTF-16 with a byte order mark";
    let good = jwt::for_subject("workload");
    let plain = |header: &[u8], claims: &[u8]| assemble(&URL_SAFE_NO_PAD, header, claims);
    let encrypted = plain(br#"{"alg":"RSA-OAEP","enc":"A256GCM"}"#, b"key") + ".AAAA.AAAA";
    let rows: [(Vec<u8>, _); 10] = [
        (STANDARD.encode(format!("{good}\n")).into(), NO_JWT),
        (assemble(&STANDARD, HEADER, b"{}").into(), NO_JWT),
        (good.replace('.', "%2E").into(), NO_JWT),
        (json!({ "token": good }).to_string().into(), NO_JWT),
        (format!("TOKEN={good}").into(), NO_JWT),
        (encrypted.into(), NO_JWT),
        (plain(HEADER, b"{\"sub\":\"Jos\xe9\"}").into(), NO_JWT),
        (plain(HEADER, &utf16("{}")).into(), NO_JWT),
        (utf16(&good), NO_TEXT),
        (GZIP.into(), NO_TEXT),
    ];
    join_all(rows.map(async |(contents, clue)| {
        let world = World::start();
        world.write_jwt(contents);
        let reply = world.proxy().start().await.get("/").await;
        let message = reply.assert_error(503, "SOURCE_UNAVAILABLE");
        assert_mentions(&message, &[clue]);
        assert_hides(&message, &[&good]);
        assert_eq!(world.auth.exchange_count(), 0);
    }))
    .await;
}

#[tokio::test]
async fn a_token_reply_is_read_as_its_content_type_says() {
    type Encode = fn(&str) -> Vec<u8>;
    let rows: [(&str, Encode); 5] = [
        (
            "Application/X-WWW-Form-Urlencoded; charset=utf-8",
            |token| format!("access_token={token}&expires_in=900\r\n").into(),
        ),
        ("application/json; charset=\"UTF-16LE\"", |token| {
            utf16(&json!({ "access_token": token }).to_string())
        }),
        ("application/json", |token| {
            format!("\u{feff}{}", json!({ "access_token": token })).into()
        }),
        ("application/json;charset=ISO-8859-1", |token| {
            [
                b"{\"by\":\"Jos\xe9\",\"access_token\":\"",
                token.as_bytes(),
                b"\"}",
            ]
            .concat()
        }),
        ("text/plain", |token| {
            json!({ "access_token": token }).to_string().into()
        }),
    ];
    join_all(rows.map(async |(label, encode)| {
        let world = World::start();
        let body = encode(
            &world
                .auth
                .tokens
                .issue("workload", Duration::from_secs(900)),
        );
        let headers = [("content-type", label)];
        world
            .auth
            .on_exchange(move |_| ready(Some(reply(200, &headers, body.clone()))));
        assert_eq!(
            world.proxy().start().await.get("/").await.subject(),
            "workload"
        );
        assert_eq!(
            world.auth.exchanges()[0].headers["accept-encoding"],
            "identity"
        );
    }))
    .await;
}

#[tokio::test]
async fn a_token_reply_that_gives_no_token_is_described() {
    let rows: [(_, _, &[u8], _); 7] = [
        (200, ("content-encoding", "gzip"), GZIP, "encoded as gzip"),
        (
            200,
            ("content-type", "text/plain"),
            b"access_token=unlabelled",
            "not a JSON object (its Content-Type is text/plain)",
        ),
        (
            200,
            ("content-encoding", "br"),
            b"\x8b\0\x80{}\x03",
            "encoded as br",
        ),
        (
            200,
            ("content-type", "text/xml"),
            b"<token a=\"b\"/>",
            "text/xml",
        ),
        (
            200,
            ("content-type", "application/jwt"),
            b"a.b.c",
            "application/jwt",
        ),
        (
            400,
            ("content-type", "application/x-www-form-urlencoded"),
            b"error=invalid_grant&error_description=too+old",
            "invalid_grant: too old",
        ),
        (
            400,
            ("content-type", "application/json; charset=latin1"),
            b"{\"error\":\"refus\xe9\"}",
            "refusé",
        ),
    ];
    join_all(rows.map(async |(status, header, body, clue)| {
        let world = World::start();
        world
            .auth
            .on_exchange(move |_| ready(Some(reply(status, &[header], body))));
        assert_mentions(&world.proxy().start().await.get("/").await.text(), &[clue]);
    }))
    .await;
}
