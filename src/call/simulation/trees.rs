//! Trees of grants with names, lists and sums, against a plain model of each.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use serde_json::json;
use tokio::time::{Instant, sleep};

use super::{IN_MEMORY, NewLedger, ON_VALKEY, live_grant, revoke, voucher, with_one_user};
use crate::base::secret::Secret;
use crate::call::caller::Callers;
use crate::call::grants::{self, Scope};
use crate::call::memos::Memos;
use crate::ledger::{Debit, Grant, Outcome};
use crate::rules::{self, Call, List, Names, Rule, Rules};
use crate::wire::upstream::Seen;

const VALUES: [&str; 5] = ["a", "A", "*", "a|*", "$v"];

/// What a grant should be.
struct Model {
    handle: Secret,
    /// Its own place, and its ancestors'.
    chain: Vec<usize>,
    ends: Instant,
    /// What `$v` holds, and the key of a reply that adds to it.
    values: BTreeSet<&'static str>,
    remembers: &'static str,
    calls_left: u64,
    sum_left: u64,
}

struct Run {
    callers: Callers,
    jwt: String,
    random: Rng,
    models: Vec<Model>,
}

impl Run {
    fn value(&mut self) -> &'static str {
        self.random.choice(VALUES).unwrap()
    }

    async fn issue(&mut self, parent: Option<(usize, Arc<Grant>)>) {
        let values = BTreeSet::from([(); 4].map(|()| self.value()));
        let (calls, sum) = (self.random.u64(1..12), self.random.u64(1..40));
        let remembers = self.random.choice(["x", "y"]).unwrap();
        let life = Duration::from_secs(self.random.u64(20..300));
        let mut names = Names::default();
        for value in values.iter().map(|value| Some(*value)).chain([None]) {
            names.define("v", value).unwrap();
        }
        let rules = [
            (List::Allow, "* * [].id=$v".to_owned()),
            (List::Limits, format!("{calls} * *")),
            (List::Limits, format!("{sum} sum([].n) * *")),
            (List::Remember, format!("v {remembers} * * [].n>=2")),
        ];
        let rules = rules.map(|(list, text)| Rule::parse(&text, list).unwrap());
        let mut rules = Rules::new(rules.into(), Default::default()).unwrap();
        rules.names = names;
        let scope = Scope {
            rules,
            label: Some("task".into()),
        };
        let (ledger, mut chain) = (&*self.callers.ledger, vec![self.models.len()]);
        let handle = match parent {
            Some((place, parent)) => {
                chain.extend(&self.models[place].chain);
                let issued = grants::issue_child(ledger, scope, parent, Some(life)).await;
                assert_eq!(issued.is_ok(), chain.len() <= 5);
                issued.ok().map(|issued| issued.0)
            }
            None => {
                let voucher = voucher(&self.callers, &self.jwt).await.unwrap();
                Some(grants::issue(ledger, scope, voucher, life).await.unwrap().0)
            }
        };
        self.models.extend(handle.map(|handle| Model {
            handle,
            chain,
            ends: Instant::now() + life,
            values,
            remembers,
            calls_left: calls,
            sum_left: sum,
        }));
    }

    /// Whether it was admitted.
    async fn call(&mut self, chain: &[usize], grant: &Arc<Grant>) -> bool {
        let count = self.random.usize(1..3);
        let items = Vec::from_iter((0..count).map(|_| (self.value(), self.random.u64(..5))));
        let body = json!(Vec::from_iter(
            items.iter().map(|(id, n)| json!({"id": id, "n": n}))
        ));
        let reply = [self.value(), self.value()];
        let is_admitted = self.send(grant, &body.to_string(), reply).await;

        let sum = items.iter().map(|(_, n)| n).sum();
        let admits = |model: &Model| {
            let has_room = model.calls_left > 0 && model.sum_left >= sum;
            has_room && items.iter().all(|(id, _)| model.values.contains(id))
        };
        let is_due = chain.iter().all(|place| admits(&self.models[*place]));
        assert_eq!(is_admitted, is_due, "{body}");
        for (place, grant) in chain.iter().zip(grant.chain()).filter(|_| is_admitted) {
            let model = &mut self.models[*place];
            (model.calls_left, model.sum_left) = (model.calls_left - 1, model.sum_left - sum);
            if items.iter().all(|(_, n)| *n >= 2) {
                (model.values).insert(reply[usize::from(model.remembers == "y")]);
            }
            let kept = grant.remembered.values("v");
            assert!(kept.iter().all(|value| model.values.contains(&**value)));
        }
        is_admitted
    }

    async fn send(&self, grant: &Arc<Grant>, body: &str, [x, y]: [&str; 2]) -> bool {
        let (head, ()) = http::Request::post("/a").body(()).unwrap().into_parts();
        let (call, mut arguments) = (Call::of(&head, false), Vec::new());
        let unknown = rules::judge(&call, grant.layers()).unknown;
        rules::read_arguments(&head, body.as_bytes(), &unknown, &[], &mut arguments).unwrap();
        let arguments = &arguments;
        let verdict = rules::judge(&Call { arguments, ..call }, grant.layers());
        let debits = Vec::from_iter(
            (verdict.limits.iter()).map(|one| Debit::of(one, grant.user, grant.holder())),
        );
        let charge = self.callers.ledger.charge(Some(grant), &debits, false);
        if verdict.refusal.is_some() || matches!(charge.await.unwrap(), Outcome::Refused(_)) {
            return false;
        }
        if let Some(mut memos) = Memos::new(grant, &verdict.memos, "/").unwrap() {
            memos.see(Seen::Reply(json!({"x": x, "y": y}).to_string().as_bytes()));
            memos.see(Seen::ReplyEnd);
            assert!(
                self.callers
                    .ledger
                    .settle(grant, memos.settlement(true))
                    .await
            );
        }
        true
    }
}

/// Returns how many calls of children were refused, and how many were admitted.
async fn run_schedule(seed: u64, ledger: NewLedger) -> [usize; 2] {
    let (callers, jwt) = with_one_user(ledger);
    let mut run = Run {
        callers,
        jwt,
        random: Rng::with_seed(seed),
        models: Vec::new(),
    };
    let mut counts = [0; 2];
    for step in 0..300 {
        if step % 40 == 0 {
            run.issue(None).await;
        }
        let place = run
            .random
            .usize(run.models.len().saturating_sub(8)..run.models.len());
        let (handle, chain) = (
            run.models[place].handle.clone(),
            run.models[place].chain.clone(),
        );
        let is_live = (chain.iter()).all(|place| run.models[*place].ends > Instant::now());
        let open = live_grant(&run.callers, &handle).await;
        assert_eq!(open.is_ok(), is_live);
        match (open.map(|open| open.grant), run.random.u8(..100)) {
            (Err(_), _) => run.callers.ledger.sweep(),
            (Ok(grant), ..20) => run.issue(Some((place, grant))).await,
            (Ok(_), 20..22) => {
                revoke(&run.callers, &handle).await;
                run.models[place].ends = Instant::now();
            }
            (Ok(grant), 22..27) => {
                let voucher = voucher(&run.callers, &run.jwt).await.unwrap();
                let life = Duration::from_secs(run.random.u64(1..300));
                let extended = run.callers.ledger.extend(grant.root().key, voucher, life);
                extended.await.unwrap();
                run.models[*chain.last().unwrap()].ends = Instant::now() + life;
            }
            (Ok(grant), _) => {
                let is_admitted = run.call(&chain, &grant).await;
                counts[usize::from(is_admitted)] += usize::from(chain.len() > 1);
            }
        }
        sleep(Duration::from_secs(1)).await;
    }
    counts
}

#[test]
fn a_tree_does_just_what_each_of_its_grants_allows() {
    run_schedules(IN_MEMORY);
}

#[test]
#[ignore = "it needs a store, which tests/ledger/run installs"]
fn a_tree_does_the_same_on_valkey() {
    run_schedules(ON_VALKEY);
}

fn run_schedules(ledger: NewLedger) {
    let run = move |seed| run_schedule(seed, ledger);
    let counts = (0..30).map(|seed| crate::base::testing::on_paused_clock(seed, run));
    let counts = counts.fold([0; 2], |sum, counts| [0, 1].map(|n| sum[n] + counts[n]));
    assert!(
        counts.iter().all(|count| *count > 200),
        "the schedules are one-sided: {counts:?}"
    );
}
