fn main() -> std::process::ExitCode {
    orphan_sweeper::SERVICE.main()
}
