//! When keys are fetched, and for how long they count.

use parking_lot::Mutex;
use serde_json::json;

use super::*;
use crate::identity::testing::Signer;
use crate::identity::users::hash;

const ISSUER: &str = "https://idp.test";

#[derive(Default)]
struct Published {
    /// `None` during an outage.
    key: Option<Arc<Signer>>,
    /// In seconds from the start.
    fetches: Vec<u64>,
}

struct Following {
    verifier: Arc<Verifier>,
    published: Arc<Mutex<Published>>,
}

impl Following {
    async fn start(key: Option<&Arc<Signer>>) -> Self {
        let config = crate::config::tests::load(&[("users.issuers", ISSUER)]).unwrap();
        let following = Self {
            verifier: Arc::new(Verifier::new(&config.settings)),
            published: Arc::default(),
        };
        following.publish(key);
        let (published, started) = (following.published.clone(), Instant::now());
        let fetch = move |_| {
            let mut published = published.lock();
            published.fetches.push(started.elapsed().as_secs());
            let keys = published.key.as_deref().map(Signer::key_set);
            std::future::ready(keys.ok_or_else(String::new))
        };
        let verifier = following.verifier.clone();
        tokio::spawn(async move { verifier.keep_fresh(fetch).await });
        tokio::task::yield_now().await;
        following
    }

    fn publish(&self, key: Option<&Arc<Signer>>) {
        self.published.lock().key = key.cloned();
    }

    fn fetches(&self) -> Vec<u64> {
        self.published.lock().fetches.clone()
    }

    async fn takes(&self, text: &str) -> bool {
        let (key, jwt) = (hash([text.as_bytes()]), Jwt::parse(text).unwrap());
        self.verifier.recall(&key).await.is_some()
            || matches!(self.verifier.verify(key, &jwt).await, Verdict::Verified(_))
    }
}

fn key_and_jwt(id: &'static str) -> (Arc<Signer>, String) {
    let key = Signer::new(id);
    let jwt = key.sign(&json!({"iss": ISSUER, "exp": clock::to_unix(clock::wall()) + 86_400}));
    (Arc::new(key), jwt)
}

async fn pass(seconds: u64) {
    sleep(Duration::from_secs(seconds)).await;
}

#[tokio::test(start_paused = true)]
async fn a_withdrawn_key_is_dropped_at_the_next_ten_minutes_with_what_it_verified() {
    let ((old, jwt), (new, _)) = (key_and_jwt("old"), key_and_jwt("new"));
    let following = Following::start(Some(&old)).await;
    pass(601).await;
    following.publish(Some(&new));
    pass(598).await;
    assert!(following.takes(&jwt).await);
    pass(2).await;
    assert_eq!(following.fetches(), [0, 600, 1200]);
    assert!(!following.takes(&jwt).await);
}

#[tokio::test(start_paused = true)]
async fn unknown_keys_cause_one_fetch_in_thirty_seconds_and_a_bad_signature_none() {
    let (key, _) = key_and_jwt("known");
    let following = Following::start(Some(&key)).await;
    for id in ["known", "unknown"] {
        let (_, forged) = key_and_jwt(id);
        for _ in 0..100 {
            assert!(!following.takes(&forged).await);
            pass(1).await;
        }
    }
    assert_eq!(following.fetches(), [0, 100, 130, 160, 190]);
}

#[tokio::test(start_paused = true)]
async fn keys_outlast_an_outage_of_under_an_hour() {
    let (key, jwt) = key_and_jwt("key");
    let following = Following::start(Some(&key)).await;
    following.publish(None);
    pass(3599).await;
    assert!(following.takes(&jwt).await);
    assert_eq!(following.fetches()[..4], [0, 600, 630, 660]);
    pass(2).await;
    assert!(!following.takes(&jwt).await);

    following.publish(Some(&key));
    pass(30).await;
    assert!(following.takes(&jwt).await);
}

#[tokio::test(start_paused = true)]
async fn the_first_keys_are_asked_for_with_backoff() {
    let following = Following::start(None).await;
    pass(100).await;
    assert_eq!(following.fetches(), [0, 1, 3, 7, 15, 31, 61, 91]);
}
