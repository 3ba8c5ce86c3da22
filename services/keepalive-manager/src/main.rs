fn main() -> std::process::ExitCode {
    keepalive_manager::SERVICE.main()
}
