fn main() -> std::process::ExitCode {
    log_keeper::SERVICE.main()
}
