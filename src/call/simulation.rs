//! The real code for grants and verified users, against seeded schedules of calls, extensions,
//! revocations, forgeries, outages and keys that can't be had.

mod trees;

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use fastrand::Rng;
use http::HeaderMap;
use http::header::AUTHORIZATION;
use opentelemetry::trace::SpanContext;
use parking_lot::Mutex;
use serde_json::json;
use tokio::time::{Instant, sleep};

use super::caller::Callers;
use super::grants::{self, Scope};
use crate::audit::Id;
use crate::base::clock::{self, Moment};
use crate::base::jwt::Jwt;
use crate::base::problem::{Code, Problem};
use crate::base::secret::{Bearer, Secret};
use crate::base::shares::Seat;
use crate::config::Settings;
use crate::identity::exchange::AccessToken;
use crate::identity::testing::Signer;
use crate::identity::{UserExchange, Users, Voucher};
use crate::ledger::{Grant, InMemory, Ledger, OpenGrant, Revoked, key_of, on_own_store};
use crate::rules::{List, Rule, Rules};

const SCHEDULES: u64 = 50;
const EVENTS: usize = 80;
const ISSUERS: [&str; 2] = ["https://one.test", "https://two.test"];
const EXCHANGE_TAKES: Duration = Duration::from_millis(100);

/// The issuers' key, and a forger's.
static KEYS: LazyLock<[Signer; 2]> = LazyLock::new(|| ["key"; 2].map(Signer::new));

/// Indexes of an issuer, a subject and a role.
type Who = (usize, u8, u8);

#[derive(Default)]
struct World {
    /// The JWTs that an issuer really made.
    genuine: HashMap<String, Who>,
    tokens: Vec<(Id, Who)>,
    life: Duration,
    is_down: bool,
}

struct Endpoint(Arc<Mutex<World>>);

#[async_trait]
impl UserExchange for Endpoint {
    async fn exchange(
        &self,
        jwt: &Jwt,
        _: Option<SpanContext>,
        _: Instant,
    ) -> Result<AccessToken, Problem> {
        let born = Moment::now();
        sleep(EXCHANGE_TAKES).await;
        let mut world = self.0.lock();
        let who = match world.genuine.get(jwt.secret().expose()) {
            _ if world.is_down => return Err(Code::ExchangeUnavailable.because("Down", "Wait")),
            None => return Err(Code::ExchangeRejected.because("Forged", "Don't")),
            Some(who) => *who,
        };
        let exchange_id = Id::next();
        world.tokens.push((exchange_id, who));
        Ok(AccessToken {
            bearer: Bearer::new(&Secret::new("token")).unwrap(),
            born,
            life: world.life,
            exchange_id,
            subject: jwt.bounded_claim("sub"),
            probes: Default::default(),
        })
    }
}

/// What the host was told of a grant.
struct Promise {
    handle: Secret,
    who: Who,
    rule: u8,
    ends: SystemTime,
}

struct Run {
    callers: Callers,
    world: Arc<Mutex<World>>,
    random: Rng,
    promises: Vec<Promise>,
    admitted: usize,
    refused: usize,
    extended: usize,
}

fn scope(rule: u8) -> Scope {
    let rule = Rule::parse(&format!("a.b x={rule}"), List::Allow).unwrap();
    Scope {
        rules: Rules::new(vec![rule], Default::default()).unwrap(),
        label: None,
    }
}

type NewLedger = fn(&Settings) -> Arc<dyn Ledger>;

const IN_MEMORY: NewLedger = |settings| Arc::new(InMemory::new(settings.grants.clone()));
const ON_VALKEY: NewLedger = |_| Arc::new(on_own_store());

fn callers(settings: &Settings, users: Arc<Users>, ledger: NewLedger) -> Callers {
    Callers {
        workload: None,
        users: Some(users),
        ledger: ledger(settings),
        replaced: prometheus::IntCounter::new("replaced", "Replaced").unwrap(),
    }
}

async fn voucher(callers: &Callers, jwt: &str) -> Option<Voucher> {
    let users = callers.users.as_ref().unwrap();
    let user = users.identify(&jwt.parse().unwrap(), None).await.ok()?;
    Some(user.voucher(users.token(&user).await.ok()?))
}

async fn live_grant(callers: &Callers, handle: &Secret) -> Result<OpenGrant, Problem> {
    (callers.live_grant(handle.expose(), &Seat::spare(), Grant::holder)).await
}

async fn revoke(callers: &Callers, handle: &Secret) {
    let which = Revoked::One(key_of(handle.expose()));
    callers.ledger.revoke(which).await.unwrap();
}

impl Run {
    fn mint(&mut self, who @ (issuer, subject, role): Who, life: u64, is_forged: bool) -> String {
        let now = clock::to_unix(clock::wall());
        let claims = json!({
            "iss": ISSUERS[issuer], "sub": format!("user{subject}"), "role": role,
            "iat": now, "nbf": now, "exp": now + life, "jti": self.random.u64(..),
        });
        let jwt = KEYS[usize::from(is_forged)].sign(&claims);
        if !is_forged {
            self.world.lock().genuine.insert(jwt.clone(), who);
        }
        jwt
    }

    /// Whose token a call with `credential` got, and whether it had to wait.
    async fn call(&mut self, credential: &str) -> (Option<Who>, bool) {
        let started = Instant::now();
        let headers = HeaderMap::from_iter([(AUTHORIZATION, credential.parse().unwrap())]);
        let token = async {
            self.callers
                .identify(&headers, None, &Seat::spare())
                .await?
                .token()
                .await
        }
        .await
        .ok();
        let who = token.map(|token| {
            assert!(token.is_usable(), "a token was used after its end");
            let world = self.world.lock();
            world
                .tokens
                .iter()
                .find(|(id, _)| *id == token.exchange_id)
                .unwrap()
                .1
        });
        *(if who.is_some() {
            &mut self.admitted
        } else {
            &mut self.refused
        }) += 1;
        (who, !started.elapsed().is_zero())
    }

    async fn event(&mut self, life: Duration) -> Option<()> {
        let random = &mut self.random;
        let who = (random.usize(..2), random.u8(..2), random.u8(..2));
        let (rule, asked, jwt_life) = (
            random.u8(..2),
            life.mul_f64(3.0 * random.f64()),
            random.u64(2..3 * life.as_secs()),
        );
        let (kind, chosen) = (random.u8(..100), random.usize(..self.promises.len().max(1)));
        let longest = asked.min(life.max(Duration::from_secs(jwt_life)));
        match kind {
            0..25 => {
                let is_forged = kind < 8;
                let jwt = self.mint(who, jwt_life, is_forged);
                let (got, _) = self.call(&jwt).await;
                assert!(
                    got.is_none_or(|got| got == who && !is_forged),
                    "a call got another's token"
                );
            }
            25..40 => {
                let jwt = self.mint(who, jwt_life, false);
                let voucher = voucher(&self.callers, &jwt).await?;
                let life = grants::life(asked, &voucher);
                let issued = grants::issue(&*self.callers.ledger, scope(rule), voucher, life);
                let (handle, ..) = issued.await.unwrap();
                assert!(life <= longest, "a grant was given too long a life");
                let ends = clock::wall() + life;
                self.promises.push(Promise {
                    handle,
                    who,
                    rule,
                    ends,
                });
            }
            40..55 => {
                // By chance alone, few would be for the grant's own user.
                let (issuer, subject, _) = self.promises.get(chosen)?.who;
                let who = if kind < 50 {
                    (issuer, subject, who.2)
                } else {
                    who
                };
                let jwt = self.mint(who, jwt_life, false);
                let voucher = voucher(&self.callers, &jwt).await?;
                let (promise, life) = (&mut self.promises[chosen], grants::life(asked, &voucher));
                let ledger = &*self.callers.ledger;
                let extended = async {
                    let open = ledger.open(key_of(promise.handle.expose())).await.ok()?;
                    let scope = scope(rule);
                    let extended = grants::extend(ledger, &open.grant, &scope, voucher, life);
                    extended.await.ok().map(|()| open.grant)
                };
                let extended = extended.await;
                let is_own = (who.0, who.1, rule) == (promise.who.0, promise.who.1, promise.rule);
                assert_eq!(
                    extended.is_some(),
                    is_own && clock::wall() < promise.ends,
                    "an extension was misjudged"
                );
                let grant = extended?;
                assert!(
                    grant.rules == scope(promise.rule).rules && life <= longest,
                    "an extension widened"
                );
                self.extended += 1;
                (promise.who, promise.ends) = (who, clock::wall() + life);
            }
            55..58 => {
                let promise = self.promises.get_mut(chosen)?;
                revoke(&self.callers, &promise.handle).await;
                promise.ends = clock::wall();
            }
            58..60 => {
                let jwt = self.mint(who, jwt_life, false);
                let user = voucher(&self.callers, &jwt).await?.person.key;
                let revoked = self.callers.ledger.revoke(Revoked::OfUser(user, None));
                revoked.await.unwrap();
                let own = self
                    .promises
                    .iter_mut()
                    .filter(|promise| (promise.who.0, promise.who.1) == (who.0, who.1));
                own.for_each(|promise| promise.ends = clock::wall());
            }
            _ => {
                let Promise {
                    handle, who, ends, ..
                } = self.promises.get(chosen)?;
                let (handle, who, time_left) = (handle.clone(), *who, clock::until(Some(*ends)));
                let was_healthy = !self.world.lock().is_down;
                let (got, _) = self.call(handle.expose()).await;
                assert!(
                    got.is_none_or(|got| got == who),
                    "a grant got another's token"
                );
                assert!(
                    got.is_none() || !time_left.is_zero(),
                    "a call was admitted after its grant's end"
                );
                assert!(
                    got.is_some() || time_left <= EXCHANGE_TAKES || !was_healthy,
                    "a live grant was refused"
                );
            }
        }
        Some(())
    }
}

/// Returns how many calls were admitted, how many were not, and how many grants were extended.
async fn run_schedule(seed: u64, ledger: NewLedger) -> [usize; 3] {
    let mut random = Rng::with_seed(seed);
    let life = Duration::from_secs(random.choice([60, 300, 900]).unwrap());
    let world = Arc::new(Mutex::new(World {
        life,
        ..World::default()
    }));
    let settings = [
        ("users.issuers", &*ISSUERS.join(",")),
        ("users.max_cached", random.choice(["1", "100"]).unwrap()),
    ];
    let (is_roomy, settings) = (
        settings[1].1 == "100",
        crate::config::tests::load(&settings).unwrap().settings,
    );
    let users = Arc::new(Users::new(&settings, Arc::new(Endpoint(world.clone()))));
    // The second issuer's keys can never be had, so its users go unverified.
    let fetch = async |issuer: String| {
        (issuer == ISSUERS[0])
            .then(|| KEYS[0].key_set())
            .ok_or_else(String::new)
    };
    let verifier = users.clone();
    tokio::spawn(async move { verifier.verifier.keep_fresh(fetch).await });
    tokio::task::yield_now().await;
    let mut run = Run {
        callers: callers(&settings, users, ledger),
        world,
        random,
        promises: Vec::new(),
        admitted: 0,
        refused: 0,
        extended: 0,
    };

    const STEADY: Who = (0, 9, 0);
    let mut waits = 0;
    for step in 0..EVENTS {
        // An outage that is over well within what is left of a token when its renewal is due.
        run.world.lock().is_down = step % 20 == 19 && run.random.bool();
        let jwt = run.mint(STEADY, 60, false);
        let (got, has_waited) = run.call(&jwt).await;
        waits += usize::from(has_waited);
        assert!(
            !is_roomy || (got == Some(STEADY) && waits == 1),
            "a user who keeps calling waited again"
        );
        run.event(life).await;
        run.callers.ledger.sweep();
        sleep(Duration::from_secs(2) + life.mul_f64(run.random.f64() / 8.0)).await;
    }
    [run.admitted, run.refused, run.extended]
}

#[test]
fn the_invariants_hold_for_every_schedule() {
    run_schedules(IN_MEMORY);
}

#[test]
#[ignore = "it needs a store, which tests/ledger/run installs"]
fn the_invariants_hold_on_valkey() {
    run_schedules(ON_VALKEY);
}

fn run_schedules(ledger: NewLedger) {
    let run = move |seed| run_schedule(seed, ledger);
    let counts = (0..SCHEDULES).map(|seed| crate::base::testing::on_paused_clock(seed, run));
    let [admitted, refused, extended] =
        counts.fold([0; 3], |sum, counts| [0, 1, 2].map(|n| sum[n] + counts[n]));
    assert!(
        admitted > 5000 && refused > 500 && extended > 50,
        "the schedules are one-sided: {admitted}, {refused}, {extended}"
    );
}

/// With that user's JWT.
fn with_one_user(ledger: NewLedger) -> (Callers, String) {
    let settings = crate::config::tests::load(&[("users.issuers", "*")]);
    let settings = settings.unwrap().settings;
    let jwt = KEYS[0].sign(&json!({"iss": ISSUERS[0], "sub": "alice"}));
    let world = World {
        genuine: HashMap::from([(jwt.clone(), (0, 0, 0))]),
        life: Duration::from_secs(900),
        ..World::default()
    };
    let endpoint = Arc::new(Endpoint(Arc::new(Mutex::new(world))));
    (
        callers(&settings, Arc::new(Users::new(&settings, endpoint)), ledger),
        jwt,
    )
}

#[tokio::test(start_paused = true)]
async fn a_grant_that_ended_while_the_wall_clock_was_ahead_stays_ended() {
    let (callers, jwt) = with_one_user(IN_MEMORY);
    let mut handles = Vec::new();
    for life in [120, 120, 600, 600].map(Duration::from_secs) {
        let voucher = voucher(&callers, &jwt).await.unwrap();
        let issued = grants::issue(&*callers.ledger, scope(0), voucher, life).await;
        handles.push(issued.unwrap().0);
    }
    let [expired, revoked_late, revoked, kept] = &handles[..] else {
        unreachable!()
    };

    clock::suspend(Duration::from_secs(150));
    revoke(&callers, revoked_late).await;
    revoke(&callers, revoked).await;
    clock::set_back(Duration::from_secs(150));
    for handle in [expired, revoked_late, revoked] {
        assert!(live_grant(&callers, handle).await.is_err());
        let (key, voucher) = (key_of(handle.expose()), voucher(&callers, &jwt).await);
        let extended = callers
            .ledger
            .extend(key, voucher.unwrap(), Duration::from_secs(60));
        assert!(extended.await.is_err());
    }
    assert!(live_grant(&callers, kept).await.is_ok());
}
