//! Reading a trail that has calls without an end, lost lines, or the marks of other tools.

use serde_json::{Value, json};

use super::check::{assert_finds, check};
use super::suggest::{lists, suggest};
use super::table::rows;
use super::{call_line, piped};
use crate::support::check::assert_mentions;

const RAN: &str = "alice - workflows.executeWorkflow workflowId=wf_a 200";
const UNKNOWN: &str = "alice - workflows.executeWorkflow workflowId=wf_a unknown";

fn request(call: u32) -> String {
    call_line(json!({ "request_id": format!("aa-{call}") }))
}

fn start(call: u32) -> String {
    let mut line: Value = serde_json::from_str(&request(call)).unwrap();
    line["event"] = "start".into();
    let fields = line.as_object_mut().unwrap();
    fields.retain(|name, _| name != "status" && name != "decision");
    format!("{line}\n")
}

#[tokio::test]
async fn a_call_counts_once_whichever_of_its_two_lines_there_are() {
    let older = start(1) + &start(2) + &start(3) + &request(1);
    let newer = request(3) + &request(4);
    // A shell's `*` gives rotated files newest first.
    for trail in [older.clone() + &newer, newer + &older] {
        assert_eq!(rows(&trail, &[]).await, [RAN, RAN, RAN, UNKNOWN]);
        assert!(rows(&trail, &["--denied"]).await.is_empty());
        assert!(rows(&trail, &["--subject", "bob"]).await.is_empty());
        assert_finds(&check("deny = ['workflows.*']", &trail, &[]).await, 4, 0);
        assert_finds(&check("limits = ['3/1h * *']", &trail, &[]).await, 1, 0);
        let suggested = suggest(trail).await.stdout;
        assert_mentions(&suggested, &["from 3 calls", "in a minute was 4."]);
    }
}

#[tokio::test]
async fn a_call_with_no_end_spends_the_limit_of_its_time_and_earns_no_rule() {
    let later = call_line(json!({ "request_id": "aa-2", "time": "2026-03-01T10:00:30Z" }));
    let trail = start(1).replace("wf_a", "wf_open") + &later;
    assert_finds(&check("limits = ['1/1h * *']", &trail, &[]).await, 1, 0);
    let [allow, _] = lists(&suggest(trail).await.stdout);
    assert_eq!(allow, ["workflows.executeWorkflow workflowId=wf_a"]);
}

#[tokio::test]
async fn past_the_room_for_open_calls_they_are_shown_at_once_and_still_count_once() {
    let padding = format!(r#"{{"padding":"{}","#, "x".repeat(400_000));
    let starts = (0..45).map(|call| start(call).replacen('{', &padding, 1));
    let trail = String::from_iter(starts.chain((0..45).map(request)));
    let shown = rows(&trail, &[]).await;
    assert_eq!([&shown[0], &shown[shown.len() - 1]], [UNKNOWN, RAN]);
    assert_finds(&check("deny = ['workflows.*']", &trail, &[]).await, 45, 0);
}

#[tokio::test]
async fn lost_lines_are_shown_under_any_filter_and_warned_of() {
    let lost = json!({ "event": "lost", "time": "2026-03-01T10:00:01.000Z", "count": 79 });
    let trail = format!("{}{lost}\n", request(1));
    let filters = ["--denied", "--subject", "bob", "--label", "other"];
    assert_eq!(rows(&trail, &filters).await, ["- - trail lost 79 lines"]);
    let checked = check("deny = ['secrets.*']", &trail, &[]).await;
    assert_finds(&checked, 0, 0);
    for output in [checked, suggest(&trail).await] {
        assert_mentions(&output.stderr, &["lost 79 lines", "10:00:01"]);
    }
}

#[tokio::test]
async fn a_field_of_the_wrong_kind_is_damage_and_an_offset_is_converted() {
    let changes = [
        json!({ "status": "200" }),
        json!({ "time": "yesterday" }),
        json!({ "time": "2026-03-01T01:30:00.5+02:00" }),
    ];
    let output = piped(changes.map(call_line).concat(), &["audit"]).await;
    assert_mentions(&output.stderr, &["2 damaged lines"]);
    assert_mentions(&output.stdout, &["\n2026-02-28T23:30:00  alice"]);
    assert_eq!(output.stdout.lines().count(), 2);
}

#[tokio::test]
async fn a_number_stays_as_it_was_written() {
    for number in ["1234567890123456789", "123456789012345678901234", "1.50"] {
        let line = call_line(json!({ "results": { "id": "wf_a" } }));
        let trail = line.replace(r#""wf_a""#, number);
        let rule = format!("workflows.executeWorkflow workflowId={number}");
        let row = format!("alice - {rule} 200 id={number}");
        assert_eq!(rows(&trail, &[]).await, [row]);

        let suggested = suggest(&trail).await.stdout;
        assert_eq!(lists(&suggested)[0], [rule]);
        assert_finds(&check(&suggested, &trail, &[]).await, 0, 0);
        let neighbour = trail.replace(number, &format!("{}1", &number[..number.len() - 1]));
        assert_finds(&check(&suggested, &neighbour, &[]).await, 1, 0);
    }
}
