fn main() -> std::process::ExitCode {
    app_lifecycle::SERVICE.main()
}
