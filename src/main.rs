fn main() -> std::process::ExitCode {
    ebbfs::main()
}
