fn main() -> std::process::ExitCode {
    nsdb::main()
}
