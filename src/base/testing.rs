//! Property tests that try the same inputs on every run.

use proptest::strategy::Strategy;
use proptest::test_runner::{Config, RngSeed, TestRunner};

pub fn check<S: Strategy>(inputs: S, property: impl Fn(S::Value)) {
    let config = Config {
        cases: 512,
        rng_seed: RngSeed::Fixed(8693),
        failure_persistence: None,
        ..Config::default()
    };
    let result = TestRunner::new(config).run(&inputs, |input| {
        property(input);
        Ok(())
    });
    result.unwrap();
}

/// Runs one schedule of a simulation, on a thread of its own, since the paused wall clock belongs
/// to its thread.
pub fn on_paused_clock<F: Future<Output: Send + 'static> + 'static>(
    seed: u64,
    schedule: impl FnOnce(u64) -> F + Send + 'static,
) -> F::Output {
    let run = move || {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let runtime = runtime.enable_time().start_paused(true).build().unwrap();
        runtime.block_on(schedule(seed))
    };
    let thread = std::thread::Builder::new().name(format!("seed {seed}"));
    thread.spawn(run).unwrap().join().unwrap()
}
