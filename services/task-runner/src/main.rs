fn main() -> std::process::ExitCode {
    task_runner::SERVICE.main()
}
