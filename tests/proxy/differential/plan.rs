//! What a random call and its reply look like.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

#[derive(Clone, Debug)]
pub struct Plan {
    pub method: &'static str,
    pub target: String,
    pub http_1_0: bool,
    pub expect_continue: bool,
    pub request: Message,
    /// The sizes of the first writes; the rest goes in one.
    pub writes: Vec<usize>,
    pub timing: Timing,
    pub status: u16,
    pub reply: Message,
}

#[derive(Clone, Debug)]
pub struct Message {
    pub headers: Vec<(String, String)>,
    /// Sizes: of the chunks, or of the parts of a body with a length.
    pub pieces: Vec<usize>,
    pub chunked: bool,
    pub close: bool,
}

/// When the server answers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Timing {
    AfterBody,
    /// The reply's head comes in mid-upload, and its body after the upload.
    HeadFirst,
    /// The whole reply comes in mid-upload, and the client gives up on the rest.
    Early,
}

/// Calls that share a connection for as long as it stays open.
pub fn conversation() -> impl Strategy<Value = Vec<Plan>> {
    vec(plan(), 1..5)
}

fn plan() -> impl Strategy<Value = Plan> {
    let methods = vec![
        "POST", "POST", "GET", "PUT", "PATCH", "DELETE", "HEAD", "OPTIONS", "REPORT",
    ];
    // Not 401, which the proxy answers with a replay.
    let statuses = vec![200, 200, 201, 204, 206, 302, 304, 400, 404, 413, 500, 503];
    let timings = vec![
        Timing::AfterBody,
        Timing::AfterBody,
        Timing::HeadFirst,
        Timing::Early,
    ];
    let target = r"(/([a-zA-Z0-9._~;=@:+,-]|%2[fFeE0]|\.\.){0,6}){1,4}(\?([a-z=&+/?]|%20){0,12})?";
    let flags = (prop::bool::weighted(0.1), prop::bool::weighted(0.2));
    let writes = vec(prop_oneof![1..8usize, 1..200usize, 1..70_000usize], 0..8);
    (
        select(methods),
        target,
        flags,
        message(),
        writes,
        select(timings),
        select(statuses),
        message(),
    )
        .prop_map(
            |(
                method,
                target,
                (http_1_0, expect_continue),
                request,
                writes,
                timing,
                status,
                reply,
            )| {
                legal(Plan {
                    method,
                    target,
                    http_1_0,
                    expect_continue,
                    request,
                    writes,
                    timing,
                    status,
                    reply,
                })
            },
        )
}

/// Takes out what HTTP forbids or leaves to chance.
fn legal(mut plan: Plan) -> Plan {
    let uploads = !plan.request.pieces.is_empty();
    plan.request.chunked &= !plan.http_1_0;
    plan.expect_continue &= uploads && !plan.http_1_0;
    let bodiless = plan.method == "HEAD" || matches!(plan.status, 204 | 304);
    // A reply with no body is complete with its head, whatever the server does next.
    if plan.timing == Timing::HeadFirst && (bodiless || plan.reply.pieces.is_empty()) {
        plan.timing = Timing::Early;
    }
    if !uploads || plan.expect_continue {
        plan.timing = Timing::AfterBody;
    }
    // A server that closes on an unread upload may reset the connection and lose its own reply.
    plan.reply.close &= plan.timing != Timing::Early;
    // Nor will it end a reply by closing while the upload is still open.
    plan.reply.chunked &= !(plan.http_1_0 && plan.timing == Timing::Early);
    plan
}

fn message() -> impl Strategy<Value = Message> {
    // Sizes gather around the usual buffer sizes.
    let size = prop_oneof![4 => 1..100usize, 1 => 4090..4100usize, 1 => 16_380..16_390usize, 1 => 65_530..65_540usize, 1 => 1..200_000usize];
    (
        vec(header(), 0..8),
        vec(size, 0..4),
        any::<bool>(),
        prop::bool::weighted(0.15),
    )
        .prop_map(|(headers, pieces, chunked, close)| Message {
            headers,
            pieces,
            chunked,
            close,
        })
}

fn header() -> impl Strategy<Value = (String, String)> {
    let special = select(vec![
        ("Connection", "x-named"),
        ("X-Named", "1"),
        ("Keep-Alive", "timeout=5"),
        ("Proxy-Connection", "keep-alive"),
        ("TE", "gzip"),
        ("Content-Encoding", "gzip"),
        ("Content-Type", "text/event-stream"),
        ("Location", "/next?a=%20"),
    ]);
    prop_oneof![
        2 => ("[xX]-[a-cA-C_]{1,2}", "([!-~é]([ -~]{0,30}[!-~])?)?"),
        1 => special.prop_map(|(name, value)| (name.to_owned(), value.to_owned())),
    ]
}
