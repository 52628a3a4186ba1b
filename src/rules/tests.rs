use proptest::collection::vec;
use proptest::sample::select;

use super::*;
use crate::base::problem::Code;
use crate::config::tests::load;

/// The layers `policy` and `policy.narrow`.
struct Policy([Rules; 2]);

impl Policy {
    fn judge(&self, call: &Call<'_>) -> Verdict<'_> {
        let layers = self.0.iter().map(|rules| Layer {
            name: "policy",
            role: Role::Enforces(rules),
        });
        judge(call, layers)
    }
}

fn policy(lists: &[(&str, &str)]) -> Policy {
    let settings = load(lists).unwrap().settings.policy;
    Policy([settings.main, settings.narrow].map(|layer| {
        let lists = [
            (List::Allow, layer.allow.as_slice()),
            (List::Deny, &layer.deny),
            (List::Limits, &layer.limits),
        ];
        let rules = lists.into_iter().flat_map(|(list, given)| {
            let texts = given.iter().flat_map(|texts| texts.iter());
            texts.map(move |text| Rule::parse(text, list).unwrap())
        });
        Rules::new(rules.collect(), Procedures::default()).unwrap()
    }))
}

fn call<'a>(method: &'a str, path: &'a str) -> Call<'a> {
    Call {
        method,
        path,
        is_websocket: false,
        passed: None,
        disguise: None,
        subject: Some("alice"),
        arguments: &[],
    }
}

/// `None` is allowed.
fn verdict(policy: &Policy, method: &str, target: &str) -> Option<Code> {
    let call = call(method, target.split('?').next().unwrap());
    (policy.judge(&call).refusal).map(|refusal| refusal.problem(&call).code)
}

/// Each letter as it is, in the other case, or percent-encoded once or twice.
fn respell(word: &str, ways: &[u8]) -> String {
    let spell = |(letter, way): (char, &u8)| match way {
        0 => format!("%{:02x}", letter as u8),
        1 => format!("%{:02X}", letter.to_ascii_uppercase() as u8),
        2 => format!("%25{:02x}", letter as u8),
        3..40 => letter.to_ascii_uppercase().to_string(),
        _ => letter.to_string(),
    };
    word.chars().zip(ways.iter().cycle()).map(spell).collect()
}

#[test]
fn no_spelling_of_a_path_gets_past_a_deny_rule() {
    let tricks = [
        "//",
        "/./",
        "/x/../",
        "/%2e/",
        "/x/%2E%2e/",
        "%2F",
        "\\",
        "%5c",
        ";a=b/",
        "%252f",
    ];
    let separator = || select([&["/"; 30][..], &tricks].concat());
    let ending = select(vec![
        "", "", "/", "//", "/.", ";x", "%00", "%20", "?a=/..", "%3F", "%09", ".",
    ]);
    let spelling = (
        vec(0..100u8, 1..30),
        separator(),
        separator(),
        separator(),
        0..3u8,
        ending,
    );
    let rules = [
        "* /api/rpc/secrets/list",
        "* /API/rpc/secrets.list/",
        "* /api/rpc/secrets/*",
        "* /*/secrets.l*t",
    ];
    let policies = rules.map(|rule| policy(&[("policy.deny", rule)]));
    crate::base::testing::check(spelling, |(ways, first, second, third, dotted, ending)| {
        let [api, rpc, namespace, name] =
            ["api", "rpc", "secrets", "list"].map(|word| respell(word, &ways));
        let third = if dotted == 0 { "." } else { third };
        let target = format!("/{api}{first}{rpc}{second}{namespace}{third}{name}{ending}");
        for policy in &policies {
            assert_ne!(verdict(policy, "POST", &target), None, "{target}");
            assert_eq!(verdict(policy, "POST", "/api/rpc/projects/list"), None);
        }
    });
}

#[test]
fn a_star_matches_what_the_definition_says() {
    fn by_definition(pattern: &[u8], path: &[u8]) -> bool {
        match pattern {
            [] => path.is_empty(),
            [b'*', rest @ ..] => (0..=path.len()).any(|skip| by_definition(rest, &path[skip..])),
            [first, rest @ ..] => path.first() == Some(first) && by_definition(rest, &path[1..]),
        }
    }
    crate::base::testing::check(
        ("(/[ab*]{1,3}){1,2}", vec("(/[ab]{1,3}){1,3}", 20)),
        |(pattern, paths)| {
            let policy = policy(&[("policy.allow", &format!("* {pattern}"))]);
            for path in paths {
                let spellings = [path.clone(), format!("{path}/")];
                let expected = spellings
                    .iter()
                    .any(|path| by_definition(pattern.as_bytes(), path.as_bytes()));
                assert_eq!(
                    verdict(&policy, "GET", &path).is_none(),
                    expected,
                    "{pattern} {path}"
                );
            }
        },
    );
}

#[test]
fn deny_wins_and_a_narrow_list_only_takes_away() {
    let policy = policy(&[
        ("policy.allow", "POST /a/*, GET /b"),
        ("policy.deny", "* /a/secret"),
        ("policy.narrow.allow", "* /a/*, * /c"),
    ]);
    assert_eq!(verdict(&policy, "POST", "/a/open"), None);
    for (method, path) in [
        ("GET", "/a/open"),
        ("POST", "/a/secret"),
        ("GET", "/b"),
        ("GET", "/c"),
    ] {
        assert_eq!(
            verdict(&policy, method, path),
            Some(Code::PolicyDenied),
            "{method} {path}"
        );
    }
}

/// Whether `condition` holds in an allow rule, and in a deny rule, for this input.
fn holds(condition: &str, input: &str) -> [bool; 2] {
    let request = http::Request::post("/api/rpc/a/b").header("content-type", "application/json");
    let (request, ()) = request.body(()).unwrap().into_parts();
    let body = format!(r#"{{"json":{input}}}"#);
    let rule = serde_json::json!([format!("a.b {condition}")]).to_string();
    [("policy.allow", true), ("policy.deny", false)].map(|(list, passes)| {
        let (policy, mut arguments) = (policy(&[(list, &rule)]), Vec::new());
        let call = call("POST", "/api/rpc/a/b");
        let fields = policy.judge(&call).unknown;
        read_arguments(&request, body.as_bytes(), &fields, &[], &mut arguments).unwrap();
        let verdict = policy.judge(&Call {
            arguments: &arguments,
            ..call
        });
        assert!(verdict.unknown.is_empty());
        verdict.refusal.is_none() == passes
    })
}

#[test]
fn doubt_goes_against_the_call() {
    const BOTH: [bool; 2] = [true, true];
    const NEITHER: [bool; 2] = [false, false];
    const DENY_ONLY: [bool; 2] = [false, true];
    for (condition, input, expected) in [
        ("x=a|b*", r#"{"x":"a"}"#, BOTH),
        ("x=a|b*", r#"{"x":"bee"}"#, BOTH),
        ("x=a|b*", r#"{"x":"\u0061"}"#, BOTH),
        ("x=a|b*", r#"{"x":"ab"}"#, NEITHER),
        ("x=a", r#"{"x":" A\n"}"#, DENY_ONLY),
        ("x=sk", r#"{"x":"ſK"}"#, DENY_ONLY),
        ("x=straße", r#"{"x":"STRAẞE"}"#, DENY_ONLY),
        ("x=a", "{}", NEITHER),
        ("x=a", r#"{"x":null}"#, DENY_ONLY),
        ("x=a", r#"{"x":["b"]}"#, DENY_ONLY),
        ("x=*", r#"{"x":{}}"#, DENY_ONLY),
        ("x.y=a", r#"{"x":{}}"#, NEITHER),
        ("x.y=a", r#"{"x":"text"}"#, DENY_ONLY),
        ("x.y=a", r#"{"x.y":"a"}"#, NEITHER),
        ("x=a", "[]", DENY_ONLY),
        ("x=100", r#"{"x":1e2}"#, BOTH),
        ("x=1.50", r#"{"x":1.5}"#, BOTH),
        ("x=0", r#"{"x":-0}"#, BOTH),
        ("x=100", r#"{"x":"100"}"#, BOTH),
        (r#"x="100""#, r#"{"x":100}"#, DENY_ONLY),
        ("x=9007199254740992", r#"{"x":9007199254740993}"#, DENY_ONLY),
        ("x=true", r#"{"x":true}"#, BOTH),
        ("x<=100", r#"{"x":100}"#, BOTH),
        ("x<=100", r#"{"x":100.5}"#, NEITHER),
        ("x<=100", r#"{"x":1e999}"#, NEITHER),
        ("x>=-1.5", r#"{"x":-1}"#, BOTH),
        ("x<=100", r#"{"x":"500"}"#, DENY_ONLY),
        (r#"x="*""#, r#"{"x":"a"}"#, NEITHER),
        (r#"x="a | \"b\""|c"#, r#"{"x":"a | \"b\""}"#, BOTH),
        (r#"x="$subject""#, r#"{"x":"alice"}"#, NEITHER),
        (r#"x="git."*"#, r#"{"x":"git.push"}"#, BOTH),
        (r#"x="git."*"#, r#"{"x":"github"}"#, NEITHER),
        (r#"x=*"*a."*"#, r#"{"x":"1*A.2"}"#, DENY_ONLY),
        ("x=$subject", r#"{"x":"alice"}"#, BOTH),
        ("x=$subject", r#"{"x":"Alice"}"#, DENY_ONLY),
        ("x=$subject", r#"{"x":"*"}"#, NEITHER),
        ("$subject=al* x=1", r#"{"x":1}"#, BOTH),
        ("$subject=bob x=1", r#"{"x":1}"#, NEITHER),
        ("x=1 y=2", r#"{"x":1,"y":3}"#, NEITHER),
    ] {
        assert_eq!(holds(condition, input), expected, "{condition} for {input}");
    }
}

#[test]
fn any_text_can_be_quoted_so_that_it_stands_for_itself_alone() {
    let text = r#"[a*|"\\ ,$=\n\u{202e}é😀]{0,6}|\$subject|true|1e2|inf"#;
    crate::base::testing::check((text, text), |(own, other): (String, String)| {
        let condition = format!("x={}", quote_text(&own));
        for value in [&own, &other] {
            let input = serde_json::json!({ "x": value }).to_string();
            assert_eq!(
                holds(&condition, &input)[0],
                *value == own,
                "{condition} {input}"
            );
        }
        let listed = load(&[("policy.allow", &format!("a.b {condition}, c.d"))]).unwrap();
        assert_eq!(
            listed.settings.policy.main.allow.unwrap().len(),
            2,
            "{condition}"
        );
    });
}

#[test]
fn a_body_is_asked_for_only_if_it_can_change_the_verdict() {
    for (lists, expected) in [
        (
            &[("policy.allow", "a.b x=1, a.b y=1, a.c z=1")][..],
            &["x", "y"][..],
        ),
        (&[("policy.allow", "a.b x=1, a.*")], &[]),
        (&[("policy.deny", "a.b x=1 $subject=bob")], &[]),
        (
            &[("policy.deny", "a.b x=1"), ("policy.narrow.allow", "c.d")],
            &[],
        ),
        (
            &[
                ("policy.limits", "1/1h a.b x=1"),
                ("policy.allow", "a.b y=1, a.b"),
            ],
            &["x"],
        ),
    ] {
        let policy = policy(lists);
        let verdict = policy.judge(&call("POST", "/api/rpc/a/b"));
        let asked = if verdict.needs_arguments() {
            &verdict.unknown[..]
        } else {
            &[]
        };
        assert_eq!(asked, expected, "{lists:?}");
    }
}

#[test]
fn a_malformed_rule_names_its_fix_and_the_place() {
    for (rule, at, fix) in [
        ("/a", "/a", "no method"),
        ("GET", "", "incomplete"),
        ("GET a", "a", "start with `/`"),
        ("PSOT /a", "PSOT /a", "POST"),
        ("POST a.b", "a.b", "Leave the method out"),
        ("secrets", "secrets", "`secrets.*`"),
        ("5/1h a.b", "5/1h a.b", "under limits"),
        ("GET /a /b", "/b", "FIELD=VALUE"),
        ("GET /a?b", "/a?b", "query"),
        ("GET /a//b", "/a//b", "`//`"),
        ("a.b x = 1", "x = 1", "no spaces"),
        ("a.b x!=1", "!=1", "deny rule"),
        ("a.b x==1", "==1", "FIELD=VALUE"),
        ("a.b x<5", "<5", "<="),
        ("a.b x<=ten", "ten", "one number"),
        ("a.b x<=NaN", "NaN", "one number"),
        ("a.b x=a,b", "a,b", "Put |"),
        ("a.b x='a'", "'a'", "double quotes"),
        ("a.b x=a||b", "|b", "empty value"),
        ("a.b x=\"a b", "\"a b", "Close them"),
        ("a.b x=${user}", "${user}", "double quotes"),
        ("a.b x[0]=1", "x[0]=1", "items[].sku"),
        ("a.b $sub=1", "$sub=1", "$subject"),
        ("a.b $subject<=1", "$subject<=1", "is text"),
    ] {
        let malformed = Rule::parse(rule, List::Deny).unwrap_err();
        assert_eq!(&rule[malformed.at..], at, "{rule}");
        assert!(malformed.why.contains(fix), "{rule}: {}", malformed.why);
    }
    for limit in [
        "a.b",
        "0/1h a.b",
        "5/ a.b",
        "5/60 a.b",
        "5/1y a.b",
        "5/0s a.b",
        "-1/1h a.b",
        "5/1h",
    ] {
        assert!(Rule::parse(limit, List::Limits).is_err(), "{limit}");
    }
}

#[test]
fn no_text_makes_a_rule_panic_or_point_outside_itself() {
    let word = r#"(GET|WS|MCP|\*|5/1h|a\.b|/api/rpc/|\$subject|[a=<>|"\\*./%(),é\u{a0} ]{1,3})"#;
    crate::base::testing::check(vec(word, 0..10), |words| {
        let (text, known) = (words.concat(), Procedures::default());
        for list in [List::Deny, List::Limits] {
            match check(&text, list, &known) {
                Ok(rule) => _ = warning(&rule, &known),
                Err(malformed) => assert!(text.is_char_boundary(malformed.at)),
            }
        }
    });
}
