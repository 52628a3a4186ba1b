//! The request path's own work, step by step, with no sockets: `cargo bench --features bench`.

use criterion::Criterion;

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    swirls_proxy::bench::for_each_step(|name, step| {
        criterion.bench_function(name, |bencher| bencher.iter(&mut *step));
    });
    criterion.final_summary();
}
