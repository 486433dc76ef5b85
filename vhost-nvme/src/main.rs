//! The `vhost-nvme` command. Its code is a library, so that the fuzzers can link it too.

fn main() -> std::process::ExitCode {
    vhost_nvme::run()
}
