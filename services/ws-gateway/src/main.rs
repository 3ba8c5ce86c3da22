fn main() -> std::process::ExitCode {
    ws_gateway::SERVICE.main()
}
