//! A holder has only a few requests under way at a server, or the others' would wait behind them.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::holder::Holder;

#[derive(Default)]
pub struct Queues<const FOR_A_GRANT: usize, const FOR_A_SUBJECT: usize>(
    Mutex<HashMap<Holder, Weak<Semaphore>>>,
);

impl<const FOR_A_GRANT: usize, const FOR_A_SUBJECT: usize> Queues<FOR_A_GRANT, FOR_A_SUBJECT> {
    /// The turn lasts until it is dropped.
    pub async fn turn(&self, holder: Holder) -> [Option<OwnedSemaphorePermit>; 2] {
        let own = match holder.grant {
            Some(_) => self.of(holder, FOR_A_GRANT).acquire_owned().await.ok(),
            None => None,
        };
        let subjects = self.of(Holder::of(holder.subject), FOR_A_SUBJECT);
        [own, subjects.acquire_owned().await.ok()]
    }

    fn of(&self, holder: Holder, at_once: usize) -> Arc<Semaphore> {
        let mut queues = self.0.lock();
        (queues.get(&holder).and_then(Weak::upgrade)).unwrap_or_else(|| {
            let queue = Arc::new(Semaphore::new(at_once));
            queues.retain(|_, queue| queue.strong_count() > 0);
            queues.insert(holder, Arc::downgrade(&queue));
            queue
        })
    }
}
