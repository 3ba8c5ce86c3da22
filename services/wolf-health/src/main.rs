fn main() -> std::process::ExitCode {
    wolf_health::SERVICE.main()
}
