//! The records of an earlier release open, and mean the same.

use percent_encoding::percent_decode_str;

use crate::rig::*;

#[tokio::test]
async fn a_tree_in_format_3_keeps_its_rules_counts_values_and_user() {
    let sample: Value = serde_json::from_str(include_str!("../stored/3/ledger.json")).unwrap();
    let text = |name: &str| sample[name].as_str().unwrap();
    let site = Site::start().await;
    for command in sample["commands"].as_array().unwrap() {
        let (name, words) = command.as_str().unwrap().split_once(' ').unwrap();
        let words = (words.split(' ')).map(|word| Vec::from_iter(percent_decode_str(word)));
        site.store.ask::<()>(name, Vec::from_iter(words));
    }
    // The seals bind it. No call here is admitted, so nothing is sent there.
    let launch = site.launch.clone().set("upstream.url", text("upstream"));
    let fleet = [launch
        .set_file("ledger.key_file", text("key"))
        .ready()
        .await];
    for handle in ["root", "child"] {
        let mut told = who(&fleet[0], text(handle)).await;
        told["expires_in"].take();
        assert_eq!(told, sample["whoami"][handle]);
        let denied = send(&fleet[0], text(handle), "/denied").await;
        denied.assert_error(403, "POLICY_DENIED");
    }
    assert_ended(&fleet, text("revoked"), "revoked").await;
    let jwt = jwt::for_subject("alice");
    assert_eq!(use_up(&fleet, &jwt, LIMITED).await, 0);
    assert_eq!(
        revoke(&fleet[0], &[("token", &jwt), ("label", "task")]).await,
        2
    );
}
