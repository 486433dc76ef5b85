//! The controller's state as the next worker will find it, whenever this one is killed.
//!
//! The controller works on a copy of its own. A commit has four steps:
//!
//! 1. It *stages* what has changed, and the completions that follow from it.
//! 2. It *marks* the staged commit as whole.
//! 3. It *stores* the changes in the lasting copy of the state.
//! 4. It *publishes* the completions to the guest, and clears the mark.
//!
//! The next worker repeats a marked commit, which is harmless: an entry that the guest has taken
//! already gets the same bytes and phase again. A commit that was not marked never happened, so its
//! commands are still in the guest's queues, or in the state as commands in flight.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::atomic::{Ordering, compiler_fence};

use vhost_nvme_spec::{Completion, wire_struct};
use vhost_nvme_sys::shared_memory::{Row, Shared, sealed_file};
use vhost_nvme_volume::MAX_ICMDS;
use zerocopy::{FromBytes, IntoBytes};

use super::bit_set::BitSet;
use super::state::State;
use crate::crew::MAX_WORKERS;
use crate::guest_memory::GuestMemory;

/// The state is compared and copied in lines of this many bytes.
const LINE: usize = 64;
const LINES: usize = size_of::<State>().div_ceil(LINE);
/// The most completions in one commit. That is more than can end between two commits: either all
/// the commands in flight, or a batch of new ones that each abort another.
pub(super) const MAX_POSTS: usize = 2 * MAX_ICMDS as usize;

wire_struct! {
    /// A completion, and where in guest memory it goes.
    pub(super) Post [24] {
        pub(super) address: u64,
        pub(super) entry: Completion,
    }
}

/// One journal, as it lies in shared memory.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Pages {
    /// The lasting copy of the state.
    stored: State,
    /// The new contents of the lines that the latest commit changes.
    staged: State,
    /// The completions of the latest commit.
    posts: [Post; MAX_POSTS],
    /// Which lines of `staged` belong to the latest commit.
    lines: [u16; LINES.next_multiple_of(4)],
    line_count: u16,
    post_count: u16,
    /// Whether what is staged is a whole commit, which may not have been carried out yet.
    is_marked: u32,
}

impl Post {
    /// Writes the completion to the guest's queue.
    pub(super) fn write_to(&self, memory: &GuestMemory) {
        // The last dword has the phase tag, which hands the entry to the guest. The address has been
        // checked, and a VMM that has taken the memory away since wants nothing there.
        let [.., last]: [u32; 4] = zerocopy::transmute!(self.entry);
        if memory.write(self.address, &self.entry.as_bytes()[..12]).is_ok() {
            let _ = memory.store(self.address + 12, last);
        }
    }
}

/// The lines of the state that may differ from those stored.
#[derive(Clone, Copy)]
pub(super) struct DirtyLines([BitSet; LINES.div_ceil(BitSet::CAPACITY)]);

impl DirtyLines {
    pub(super) const NONE: Self = Self([BitSet::EMPTY; _]);

    /// Adds the lines that hold these bytes of the state.
    pub(super) fn add(&mut self, bytes: Range<usize>) {
        for line in bytes.start / LINE..bytes.end.div_ceil(LINE) {
            self.0[line / BitSet::CAPACITY].insert(line % BitSet::CAPACITY);
        }
    }

    fn lines(self) -> impl Iterator<Item = usize> {
        let sets = self.0.into_iter().enumerate();
        sets.flat_map(|(index, set)| set.iter().map(move |bit| BitSet::CAPACITY * index + bit))
    }
}

fn bytes_of(line: usize) -> Range<usize> {
    line * LINE..size_of::<State>().min((line + 1) * LINE)
}

/// The part of the file that holds the journal of one of a crew's workers, which may still be
/// using it.
pub(super) struct JournalPart(Row<Pages>);

impl JournalPart {
    /// Takes it over, and carries out a commit that was cut short. It fails only if a worker of this
    /// process has it.
    pub(super) fn take(self) -> io::Result<Journal> {
        let mut journal = Journal(self.0.claim()?);
        if journal.0.is_marked != 0 {
            journal.store();
        }
        Ok(journal)
    }
}

/// A [`JournalPart`] that only this holder can reach.
pub(super) struct Journal(Shared<Pages>);

impl Journal {
    /// Makes a blank file, with a part for each worker that a crew can have.
    pub(super) fn create() -> io::Result<File> {
        sealed_file("vhost-nvme-state", MAX_WORKERS * Row::<Pages>::SIZE)
    }

    /// Takes a file over, and opens the first reactor's part. No other process may use it from now on.
    pub(super) fn open(file: File) -> io::Result<Self> {
        JournalPart(Row::open(file, 0)?).take()
    }

    /// Maps another worker's part.
    pub(super) fn part(&self, worker: usize) -> io::Result<JournalPart> {
        self.0.row(worker).map(JournalPart)
    }

    /// The state as of the last commit.
    pub(super) fn state(&self) -> &State {
        &self.0.stored
    }

    /// Sets or clears the mark, after every earlier store and before every later one. A kill takes
    /// effect between two instructions, so only the compiler's order matters.
    fn set_mark(&mut self, is_marked: bool) {
        std::hint::black_box(&mut *self.0);
        compiler_fence(Ordering::SeqCst);
        self.0.is_marked = is_marked.into();
        std::hint::black_box(&mut *self.0);
        compiler_fence(Ordering::SeqCst);
    }

    fn stage(&mut self, state: &State, dirty: DirtyLines, posts: &[Post]) {
        let pages = &mut *self.0;
        let mut count = 0;
        for line in dirty.lines() {
            let new = &state.as_bytes()[bytes_of(line)];
            if *new != pages.stored.as_bytes()[bytes_of(line)] {
                pages.staged.as_mut_bytes()[bytes_of(line)].copy_from_slice(new);
                pages.lines[count] = line as u16;
                count += 1;
            }
        }
        pages.posts[..posts.len()].copy_from_slice(posts);
        pages.line_count = count as u16;
        pages.post_count = posts.len() as u16;
    }

    fn store(&mut self) {
        let pages = &mut *self.0;
        for bytes in pages.lines[..pages.line_count.into()].iter().map(|&it| bytes_of(it.into())) {
            pages.stored.as_mut_bytes()[bytes.clone()]
                .copy_from_slice(&pages.staged.as_bytes()[bytes]);
        }
    }

    /// Makes `state` the one that lasts. [`Journal::publish`] must follow.
    pub(super) fn commit(&mut self, state: &State, dirty: DirtyLines, posts: &[Post]) {
        self.stage(state, dirty, posts);
        self.set_mark(true);
        self.store();
    }

    /// Gives `post` the completions of the last commit, unless that has been done.
    pub(super) fn publish(&mut self, post: impl FnMut(&Post)) {
        if self.0.is_marked != 0 {
            self.0.posts[..self.0.post_count.into()].iter().for_each(post);
            self.set_mark(false);
        }
    }
}

#[cfg(test)]
mod tests {
    use zerocopy::FromZeros;

    use super::*;
    use crate::testing::assert_layout;

    #[test]
    fn a_kill_after_any_step_leaves_the_old_state_or_the_new_with_its_completions() {
        let (mut new, mut dirty) = (State::new_box_zeroed().unwrap(), DirtyLines::NONE);
        (new.version, new.in_flight[1023].sqid) = (7, 9);
        dirty.add(0..size_of::<State>());
        let posts = [Post { address: 5, ..Post::default() }];
        for steps in 0..=5 {
            let file = Journal::create().unwrap();
            let mut first = Journal::open(file.try_clone().unwrap()).unwrap();
            let all: [&dyn Fn(&mut Journal); 5] = [
                &|it| it.stage(&new, dirty, &posts),
                &|it| it.set_mark(true),
                &|it| it.0.stored.version = 7,
                &|it| it.store(),
                &|it| it.publish(|_| {}),
            ];
            all[..steps].iter().for_each(|step| step(&mut first));
            drop(first);
            let (mut next, mut posted) = (Journal::open(file).unwrap(), Vec::new());
            next.publish(|post| posted.push(*post));
            let state = (next.state().version, next.state().in_flight[1023].sqid);
            assert_eq!(state, if steps < 2 { (0, 0) } else { (7, 9) });
            assert_eq!(posted, posts[..usize::from((2..5).contains(&steps))]);
        }
    }

    #[test]
    fn the_layout_is_the_one_that_earlier_workers_left() {
        assert_layout!(Pages, 221_768, {
            stored: 0, staged: 84_976, posts: 169_952, lines: 219_104, line_count: 221_760,
            post_count: 221_762, is_marked: 221_764,
        });
        assert_layout!(Post, 24, { address: 0, entry: 8 });
        assert_eq!((LINE, Row::<Pages>::SIZE, MAX_WORKERS), (64, 256 << 10, 16));
    }
}
