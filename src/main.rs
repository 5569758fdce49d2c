fn main() -> std::process::ExitCode {
    testdecision::cli::main()
}
