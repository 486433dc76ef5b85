//! Guest memory that goes away, repeats or changes under a request.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use vhost::vhost_user::VhostUserFrontend;
use vhost_nvme_tests::driver::Memory;
use vhost_nvme_tests::harness::{Disk, Transport};
use vhost_nvme_tests::{assert_same, pattern};

use crate::ring::{IN, IOERR, OK, OUT, UNANSWERED, WRITE, chain, header};
use crate::vmm::{Vmm, region};
use crate::{BLK, up_on_targets};

/// Offers a request at sector 0 whose data is one `page`, `times` over. Returns
/// the address of its status.
fn offer(vmm: &mut Vmm, kind: u32, page: u64, times: usize) -> u64 {
    let (request, status) = (vmm.memory.place(&header(kind, 0)), vmm.memory.place(&[UNANSWERED]));
    let data = vec![(page, 4096, if kind == IN { WRITE } else { 0 }); times];
    let buffers = [vec![(request, 16, 0)], data, vec![(status, 1, WRITE)]].concat();
    vmm.offer(0, |first| chain(first, &buffers));
    status
}

fn finish(vmm: &mut Vmm, status: u64) -> u8 {
    vmm.next_completion(0);
    vmm.memory.read(status, 1)[0]
}

#[test]
fn a_late_reply_does_not_touch_memory_that_was_removed() {
    let (mut targets, disk) = up_on_targets();
    let (mut vmm, more) = (Vmm::connect(&disk.socket()), Memory::new(1 << 32, 4096));
    let (data, worker) = (pattern(1, 4096), disk.daemon().worker());
    vmm.write(0, &data);
    vmm.front.add_mem_region(&region(&more)).unwrap();
    targets[0].process().freeze();
    let status = offer(&mut vmm, IN, more.base(), 1);
    vmm.sync();
    vmm.front.remove_mem_region(&region(&more)).unwrap();
    targets[0].process().thaw();
    assert_eq!(finish(&mut vmm, status), IOERR);
    assert_same(&more.read(more.base(), 4096), &[0; 4096]);
    assert_same(&vmm.read(0, 4096), &data);
    assert_eq!(disk.daemon().worker(), worker);
}

#[test]
fn a_page_that_repeats_or_changes_in_a_request_gives_no_false_error() {
    let disk = Disk::up(Transport::Tcp, &format!("{BLK} --size 64M --memory --digests both"));
    let (mut vmm, shared) = (Vmm::connect(&disk.socket()), Memory::new(1 << 32, 4096));
    let (page, is_over) = (shared.base(), &AtomicBool::new(false));
    vmm.front.add_mem_region(&region(&shared)).unwrap();
    let run = |vmm: &mut Vmm, kind| {
        let status = offer(vmm, kind, page, 16);
        finish(vmm, status)
    };
    shared.write(page, &pattern(1, 4096));
    assert_eq!(run(&mut vmm, OUT), OK);
    assert_same(&vmm.read(0, 16 * 4096), &pattern(1, 4096).repeat(16));

    let scribble = move || {
        for count in (0u32..).take_while(|_| !is_over.load(Relaxed)) {
            shared.store(page + u64::from(count % 1024) * 4, count);
        }
    };
    let statuses: Vec<_> = std::thread::scope(|scope| {
        scope.spawn(scribble);
        let statuses = [OUT, IN].repeat(50).into_iter().map(|kind| run(&mut vmm, kind)).collect();
        is_over.store(true, Relaxed);
        statuses
    });
    assert_eq!(statuses, [OK; 100]);
    assert!(!disk.daemon().log().contains("reconnecting"));
}
