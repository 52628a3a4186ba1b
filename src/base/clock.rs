//! Time, on both of the machine's clocks.

use std::sync::LazyLock;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use tokio::time::Instant;

/// The last second that RFC 3339 can spell.
const LAST_SECOND: u64 = 253_402_300_799;

/// A smaller difference between the clocks may be only the time between their readings.
const LEAST_STEP: Duration = Duration::from_millis(100);

/// A point in time whose age never shrinks, so that what has ended stays ended.
#[derive(Clone, Copy, Debug)]
pub struct Moment {
    pub monotonic: Instant,
    pub wall: SystemTime,
    /// The monotonic clock, which a suspended machine stops, plus the wall clock's steps forward.
    pub steady: Instant,
}

impl Moment {
    pub fn now() -> Self {
        with_last_step(|last| {
            let (monotonic, wall) = (Instant::now(), wall());
            let last = last.get_or_insert(Self {
                monotonic,
                wall,
                steady: monotonic,
            });
            let mut now = Self {
                monotonic,
                wall,
                steady: monotonic + (last.steady - last.monotonic),
            };
            match wall.duration_since(last.wall + (monotonic - last.monotonic)) {
                Ok(ahead) if ahead >= LEAST_STEP => now.steady += ahead,
                Err(behind) if behind.duration() >= LEAST_STEP => {}
                _ => return now,
            }
            *last = now;
            now
        })
    }

    /// For a time from another machine. One that lies ahead is taken for now.
    pub fn at(wall: SystemTime) -> Option<Self> {
        let now = Self::now();
        let age = now.wall.duration_since(wall).unwrap_or_default();
        Some(Self {
            monotonic: now.monotonic.checked_sub(age)?,
            steady: now.steady.checked_sub(age)?,
            wall,
        })
    }

    pub fn age(&self) -> Duration {
        Self::now().steady - self.steady
    }
}

/// The moment at which the wall clock was last found to have stepped.
#[cfg(not(test))]
fn with_last_step(read: impl FnOnce(&mut Option<Moment>) -> Moment) -> Moment {
    static LAST_STEP: parking_lot::Mutex<Option<Moment>> = parking_lot::Mutex::new(None);
    read(&mut LAST_STEP.lock())
}

#[cfg(not(test))]
pub fn wall() -> SystemTime {
    SystemTime::now()
}

#[cfg(test)]
pub use paused::{set_back, suspend, wall, with_last_step};

/// A JWT's NumericDate, held to the years that can be printed.
pub fn from_unix(seconds: f64) -> SystemTime {
    let seconds = seconds.clamp(0.0, LAST_SECOND as f64);
    UNIX_EPOCH + Duration::try_from_secs_f64(seconds).unwrap_or_default()
}

/// The time left until `end`, where `None` is never.
pub fn until(end: Option<SystemTime>) -> Duration {
    end.map_or(Duration::MAX, |end| {
        end.duration_since(wall()).unwrap_or_default()
    })
}

/// Since the process first asked, on the clock that is never set back.
pub fn uptime() -> Duration {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed()
}

pub fn to_unix(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH)
        .unwrap_or_default()
        .as_secs()
}

pub fn rfc3339(time: SystemTime) -> String {
    humantime::format_rfc3339_seconds(time.max(UNIX_EPOCH)).to_string()
}

/// A duration as people read it, without the fractions of a second that nobody needs.
pub fn readable(duration: Duration) -> String {
    let rounded = match duration.as_secs() {
        0 => Duration::from_millis(duration.subsec_millis().into()),
        seconds => Duration::from_secs(seconds),
    };
    humantime::format_duration(rounded).to_string()
}

/// A wall clock that follows tokio's paused one.
#[cfg(test)]
mod paused {
    use std::cell::{Cell, RefCell};

    use super::*;

    thread_local! {
        static START: Cell<(Instant, SystemTime)> = Cell::new((Instant::now(), SystemTime::now()));
        static LAST_STEP: RefCell<Option<Moment>> = const { RefCell::new(None) };
    }

    pub fn with_last_step(read: impl FnOnce(&mut Option<Moment>) -> Moment) -> Moment {
        LAST_STEP.with_borrow_mut(read)
    }

    pub fn wall() -> SystemTime {
        let (monotonic, wall) = START.get();
        wall + monotonic.elapsed()
    }

    /// Moves the wall clock alone, as a suspended machine finds it on waking.
    pub fn suspend(duration: Duration) {
        let (monotonic, wall) = START.get();
        START.set((monotonic, wall + duration));
    }

    pub fn set_back(duration: Duration) {
        let (monotonic, wall) = START.get();
        START.set((monotonic, wall - duration));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn an_age_counts_each_step_forward_and_none_back() {
        let (moment, seconds) = (Moment::now(), Duration::from_secs);
        suspend(seconds(150));
        assert_eq!(moment.age(), seconds(150));
        set_back(seconds(3600));
        assert_eq!(moment.age(), seconds(150));
        tokio::time::sleep(seconds(10)).await;
        suspend(seconds(40));
        assert_eq!(moment.age(), seconds(200));
    }
}
