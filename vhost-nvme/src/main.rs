//! An encrypted, striped, remote NVMe disk for virtual machines.

fn main() {}
