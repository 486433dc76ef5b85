//! `delay-line DELAY JITTER`: joins two new TUN devices, `near` and `far`, and holds each packet
//! for DELAY and up to JITTER more microseconds, so that packets overtake each other.
//!
//! Not every kernel has netem.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

fn tun(name: &str) -> io::Result<File> {
    let mut options = File::options();
    let file =
        options.read(true).write(true).custom_flags(libc::O_NONBLOCK).open("/dev/net/tun")?;
    // A `struct ifreq`: the name, and then the flags.
    let mut request = [0u8; size_of::<libc::ifreq>()];
    request[..name.len()].copy_from_slice(name.as_bytes());
    let flags = (libc::IFF_TUN | libc::IFF_NO_PI) as u16;
    request[libc::IFNAMSIZ..][..2].copy_from_slice(&flags.to_ne_bytes());
    // SAFETY: TUNSETIFF reads and writes one `struct ifreq`, and `request` is that long.
    match unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, request.as_mut_ptr()) } {
        0 => Ok(file),
        _ => Err(io::Error::last_os_error()),
    }
}

fn main() -> io::Result<()> {
    let numbers: Vec<u64> = std::env::args().skip(1).filter_map(|word| word.parse().ok()).collect();
    let [delay, jitter] = numbers[..] else {
        return Err(io::Error::other("give the delay and the jitter, in microseconds"));
    };
    let ends = [tun("near")?, tun("far")?];
    println!("ready now");
    let mut held = BTreeMap::<(Instant, u64), (usize, Vec<u8>)>::new();
    let (mut random, mut buffer) = (fastrand::Rng::with_seed(1), vec![0; 1 << 16]);
    loop {
        let next = held.first_key_value().map(|((due, _), _)| due.duration_since(Instant::now()));
        let timeout = next.and_then(|wait| Timespec::try_from(wait).ok());
        poll(&mut ends.each_ref().map(|end| PollFd::new(end, PollFlags::IN)), timeout.as_ref())?;
        for (index, mut end) in ends.iter().enumerate() {
            while let Ok(length) = end.read(&mut buffer) {
                let due = Instant::now() + Duration::from_micros(delay + random.u64(..=jitter));
                held.insert((due, random.u64(..)), (1 - index, buffer[..length].to_vec()));
            }
        }
        while let Some(first) = held.first_entry().filter(|first| first.key().0 <= Instant::now()) {
            let (index, packet) = first.remove();
            // A device that is not up yet drops it.
            let _ = (&ends[index]).write(&packet);
        }
    }
}
