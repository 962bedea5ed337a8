fn main() -> std::process::ExitCode {
    mochi::main()
}
