//! Writes lines on a thread of their own, so that a slow reader or a full disk never holds the
//! thread that serves calls. A line that was queued is never given up.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use prometheus::IntCounter;
use tokio::sync::{Notify, watch};

use super::shares::{Lease, Use};

/// An output that takes longer than this over a write is failing.
pub const PATIENCE: Duration = Duration::from_secs(2);
/// What each of the two buffers keeps of its memory after a backlog.
const KEPT_BYTES: usize = 128 * 1024;
/// Lines that nobody waits for gather this long, so that a busy proxy seldom wakes the thread.
const GATHER: Duration = Duration::from_millis(10);
const RETRY_AFTER: Duration = Duration::from_millis(100);
/// Of lines that can wait, so much may be ahead of one that a call waits for.
const MINOR_BYTES: usize = 32 * 1024;

#[derive(Clone)]
pub struct LineWriter(Arc<Shared>);

/// How many lines had been queued, up to and with a certain one.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub struct Position(u64);

struct Shared {
    state: Mutex<State>,
    work: Condvar,
    written: watch::Sender<Position>,
    is_wanted: Notify,
    /// Told on the serving thread, since each wake from another takes a system call.
    has_written: Notify,
    lost: IntCounter,
}

#[derive(Default)]
struct State {
    queued: Batch,
    /// Lines that can wait, and that there was no room for in a batch.
    minor: VecDeque<(Vec<u8>, Lease)>,
    is_asleep: bool,
    /// Somebody waits for what is queued.
    is_awaited: bool,
    writing_since: Option<Instant>,
    error: Option<String>,
    /// Since the last line that said so.
    lost: u64,
}

#[derive(Default)]
struct Batch {
    lines: Vec<u8>,
    rooms: Vec<Lease>,
    end: Position,
}

impl LineWriter {
    /// `tell_loss` gives the line that stands for so many that were lost.
    pub fn spawn(
        name: &str,
        output: impl Write + Send + 'static,
        lost: IntCounter,
        tell_loss: fn(u64) -> Vec<u8>,
    ) -> io::Result<Self> {
        let shared = Arc::new(Shared {
            state: Mutex::default(),
            work: Condvar::new(),
            written: watch::Sender::default(),
            is_wanted: Notify::new(),
            has_written: Notify::new(),
            lost,
        });
        let writer = Self(shared.clone());
        let thread = std::thread::Builder::new().name(name.into());
        thread.spawn(move || shared.run(output, tell_loss))?;
        Ok(writer)
    }

    /// Queues one line, which holds its `room` until it is written. With none it is lost.
    pub fn push(&self, line: &[u8], room: Option<Lease>) -> Position {
        let mut state = self.0.state.lock();
        match room {
            Some(room)
                if room.purpose() == Use::Refusals
                    && (state.is_crowded() || !state.minor.is_empty()) =>
            {
                state.minor.push_back((line.into(), room));
            }
            Some(room) => state.queued.add(line, room),
            None => {
                (state.lost, state.queued.end.0) = (state.lost + 1, state.queued.end.0 + 1);
                self.0.lost.inc();
            }
        }
        if std::mem::take(&mut state.is_asleep) {
            self.0.work.notify_one();
        }
        state.queued.end
    }

    /// Whether the system has taken all up to `position` within [`PATIENCE`]. It needs
    /// [`serve_waiters`](Self::serve_waiters) to be running.
    pub async fn written(&self, position: Position) -> bool {
        let written = async {
            while *self.0.written.borrow() < position {
                self.0.is_wanted.notify_one();
                self.0.has_written.notified().await;
            }
        };
        tokio::time::timeout(PATIENCE, written).await.is_ok()
    }

    /// It never returns.
    pub async fn serve_waiters(self) {
        let mut written = self.0.written.subscribe();
        loop {
            self.0.is_wanted.notified().await;
            // The other calls that are ready add their lines first, and one write serves them all.
            tokio::task::yield_now().await;
            let end = self.hurry();
            _ = written.wait_for(|written| *written >= end).await;
            self.0.has_written.notify_waiters();
        }
    }

    fn hurry(&self) -> Position {
        let mut state = self.0.state.lock();
        if !std::mem::replace(&mut state.is_awaited, true) {
            self.0.work.notify_one();
        }
        state.queued.end
    }

    /// Whether a write has taken longer than [`PATIENCE`].
    pub fn is_failing(&self) -> bool {
        (self.0.state.lock().writing_since).is_some_and(|since| since.elapsed() >= PATIENCE)
    }

    /// Why the last try at the current write failed, if it did.
    pub fn error(&self) -> Option<String> {
        self.0.state.lock().error.clone()
    }

    /// Waits until every line is written, but not for an output that is failing.
    pub fn flush(&self) {
        let began = Instant::now();
        let is_done =
            || self.0.state.lock().minor.is_empty() && self.hurry() <= *self.0.written.borrow();
        while !is_done() && began.elapsed() < PATIENCE / 2 {
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}

impl Batch {
    fn add(&mut self, line: &[u8], room: Lease) {
        self.lines.extend_from_slice(line);
        self.rooms.push(room);
        self.end.0 += 1;
    }
}

impl State {
    fn is_crowded(&self) -> bool {
        self.queued.lines.len() >= MINOR_BYTES
    }
}

impl Shared {
    fn run(&self, mut output: impl Write, tell_loss: fn(u64) -> Vec<u8>) {
        let mut batch = Batch::default();
        loop {
            let mut state = self.state.lock();
            (state.writing_since, state.error) = (None, None);
            if !state.is_awaited && state.minor.is_empty() {
                self.work.wait_for(&mut state, GATHER);
            }
            // At least one, so that they are never held up for good.
            while let Some((line, room)) = state.minor.pop_front() {
                state.queued.add(&line, room);
                if state.is_crowded() {
                    break;
                }
            }
            while state.queued.end == batch.end {
                (state.is_asleep, state.is_awaited) = (true, false);
                self.work.wait(&mut state);
            }
            batch.end = state.queued.end;
            std::mem::swap(&mut batch, &mut state.queued);
            (state.writing_since, state.is_awaited) = (Some(Instant::now()), false);
            let lost = std::mem::take(&mut state.lost);
            drop(state);

            if lost > 0 {
                batch.lines.extend(tell_loss(lost));
            }
            self.write_all(&mut output, &batch.lines);
            self.written.send_replace(batch.end);
            batch.rooms.clear();
            batch.lines.clear();
            batch.lines.shrink_to(KEPT_BYTES);
        }
    }

    /// A line that a failure has torn is ended, and written again.
    fn write_all(&self, output: &mut impl Write, lines: &[u8]) {
        let (mut written, mut is_torn) = (0, false);
        while written < lines.len() {
            match output.write(if is_torn { b"\n" } else { &lines[written..] }) {
                Ok(1..) if is_torn => is_torn = false,
                Ok(count @ 1..) => written += count,
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    std::thread::sleep(GATHER / 10);
                }
                failed => {
                    self.state.lock().error = failed.err().map(|error| error.to_string());
                    let whole = memchr::memrchr(b'\n', &lines[..written]).map_or(0, |end| end + 1);
                    is_torn |= std::mem::replace(&mut written, whole) > whole;
                    std::thread::sleep(RETRY_AFTER);
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::shares::Holder;

    /// It takes so many bytes in each write in turn, fails for 0, and then takes all.
    #[derive(Clone, Default)]
    struct Disk(Arc<Mutex<(Vec<u8>, Vec<usize>)>>);

    impl Write for Disk {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            let (content, rooms) = &mut *self.0.lock();
            let room = rooms.drain(..rooms.len().min(1)).next();
            let count = bytes.len().min(room.unwrap_or(usize::MAX));
            content.extend(&bytes[..count]);
            match count {
                0 => Err(ErrorKind::StorageFull.into()),
                _ => Ok(count),
            }
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    #[test]
    fn a_full_disk_loses_no_line_and_one_with_no_room_is_counted() {
        let (disk, lost) = (Disk::default(), IntCounter::new("lost", "Lost").unwrap());
        disk.0.lock().1 = vec![4, 2, 0, 0];
        let tell_loss = |count| format!("lost {count}\n").into();
        let writer = LineWriter::spawn("test", disk.clone(), lost.clone(), tell_loss).unwrap();
        for line in ["one\n", "two\n"] {
            let room = Lease::empty(Use::Logs, Holder::PROXY);
            writer.push(line.as_bytes(), Some(room));
        }
        let end = writer.push(b"three\n", None);
        while *writer.0.written.borrow() < end {
            writer.flush();
        }
        assert_eq!(disk.0.lock().0, b"one\ntw\ntwo\nlost 1\n");
        assert_eq!(lost.get(), 1);
    }
}
