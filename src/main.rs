fn main() -> std::process::ExitCode {
    swirls_proxy::run()
}
