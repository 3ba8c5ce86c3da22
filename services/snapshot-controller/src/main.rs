fn main() -> std::process::ExitCode {
    snapshot_controller::SERVICE.main()
}
