//! The steps of one call, set up for the criterion benchmark.

use std::hint::black_box;

use super::guard::Guard;
use crate::base::secret::{Bearer, Secret};
use crate::config::{self, Inputs, Listen};
use crate::http1::{RequestHeader, ResponseHeader};
use crate::policy::{self, Call, Sources};
use crate::upstream::Heads;

/// Calls `measure` with each step's name and work.
pub fn for_each_step(mut measure: impl FnMut(&str, &mut dyn FnMut())) {
    let rules: Vec<_> = (0..50).map(|rule| format!("denied{rule}.*")).collect();
    let mut inputs = Inputs::default();
    config::serve_users_only::<()>(&mut inputs, "--set", &[]);
    inputs.set("--set", "policy.deny", &rules.join(","));
    let settings = config::load::<()>(&inputs, &[]).unwrap().settings;
    let policy = Sources::load(&settings.policy).unwrap().policy();
    let guard = Guard::new(settings.guard, Listen::Localhost(8693));
    let heads = Heads::new(settings.upstream.url.value);
    let bearer = Bearer::new(&Secret::new("t".repeat(48))).unwrap();
    let (request, reply) = (request("swirls-proxy"), reply());
    let text = "word ".repeat(190);
    let body =
        format!(r#"{{"json":{{"workflowId":"wf_a","input":{{"text":"{text}","amount":5}}}}}}"#);

    measure("guard", &mut || guard.check(black_box(&request)).unwrap());
    measure("policy of 50 rules", &mut || {
        black_box(policy.judge(&Call::of(black_box(&request), false), None));
    });
    measure("two fields of a 1 KiB body", &mut || {
        let fields = ["workflowId", "input.amount"];
        policy::read_arguments(
            &request,
            black_box(body.as_bytes()),
            &fields,
            &[],
            &mut Vec::new(),
        )
        .unwrap();
    });
    measure("request's fields", &mut || {
        heads.request(&request, &bearer, None, |_, value| _ = black_box(value));
    });
    measure("reply's fields", &mut || {
        heads.reply(&reply, &request, &bearer, |_, value| _ = black_box(value));
    });
}

/// What the Swirls SDK sends.
fn request(api_key: &str) -> RequestHeader {
    let mut head = RequestHeader::build("POST", b"/api/rpc/projects/listProjects", None).unwrap();
    for (name, value) in [
        ("host", "localhost:8693"),
        ("connection", "keep-alive"),
        ("authorization", &format!("Bearer {api_key}")),
        ("content-type", "application/json"),
        ("accept", "*/*"),
        ("accept-language", "*"),
        ("sec-fetch-mode", "cors"),
        ("user-agent", "node"),
        ("accept-encoding", "gzip, deflate"),
        ("content-length", "11"),
    ] {
        head.append_header(name, value).unwrap();
    }
    head
}

fn reply() -> ResponseHeader {
    let mut head = ResponseHeader::build(200, None).unwrap();
    for (name, value) in [
        ("date", "Thu, 01 Jan 2026 00:00:00 GMT"),
        ("content-type", "application/json"),
        ("content-length", "231"),
        ("connection", "keep-alive"),
    ] {
        head.append_header(name, value).unwrap();
    }
    head
}
