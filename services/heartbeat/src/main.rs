fn main() -> std::process::ExitCode {
    heartbeat::SERVICE.main()
}
