/// Pingora allocates dozens of times for each call, which costs 6 to 9 % more CPU with glibc.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    swirls_proxy::run()
}
