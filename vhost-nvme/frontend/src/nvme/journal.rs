//! The controller's state as the next process will find it, wherever this one is killed.
//!
//! The controller works on a copy of its own. A commit stages what has changed and the completions
//! that follow from it, marks them as whole, and only then stores the one and posts the other. The
//! next process repeats a marked commit, which is harmless: an entry that the guest has taken
//! already gets the same bytes and phase again. What was not marked never happened, so its commands
//! are still in the guest's queues, or in the state as commands in flight.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::atomic::{Ordering, compiler_fence};

use vhost_nvme_spec::{Completion, wire_struct};
use vhost_nvme_sys::bits::set_bits;
use vhost_nvme_sys::shared_memory::{Row, Shared, sealed_file};
use vhost_nvme_volume::MAX_ICMDS;
use zerocopy::{FromBytes, IntoBytes};

use super::state::State;
use crate::crew::MAX_WORKERS;

/// The unit in which changes are looked for.
const LINE: usize = 64;
const LINES: usize = size_of::<State>().div_ceil(LINE);
/// More than end between two commits: all in flight, or a batch of new ones that each abort one.
pub(super) const MAX_POSTS: usize = 2 * MAX_ICMDS as usize;

wire_struct! {
    /// A completion, and where in guest memory it goes.
    pub(super) Post [24] {
        pub(super) address: u64,
        pub(super) entry: Completion,
    }
}

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Pages {
    stored: State,
    staged: State,
    posts: [Post; MAX_POSTS],
    /// The lines of `staged` that count.
    lines: [u16; LINES.next_multiple_of(4)],
    line_count: u16,
    post_count: u16,
    /// Whether the rest is a whole commit, which may not have been carried out.
    is_marked: u32,
}

/// The lines that may differ from those stored.
#[derive(Clone, Copy)]
pub(super) struct Dirt([u64; LINES.div_ceil(64)]);

impl Dirt {
    pub(super) const NONE: Self = Self([0; _]);

    pub(super) fn add(&mut self, bytes: Range<usize>) {
        (bytes.start / LINE..bytes.end.div_ceil(LINE))
            .for_each(|line| self.0[line / 64] |= 1 << (line % 64));
    }

    fn lines(self) -> impl Iterator<Item = usize> {
        let words = self.0.into_iter().enumerate();
        words.flat_map(|(index, word)| set_bits(word).map(move |bit| 64 * index + bit))
    }
}

fn bytes_of(line: usize) -> Range<usize> {
    line * LINE..size_of::<State>().min((line + 1) * LINE)
}

/// One worker's part of the file, which that worker may still be using.
pub(super) struct Part(Row<Pages>);

impl Part {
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

/// A [`Part`] in use.
pub(super) struct Journal(Shared<Pages>);

impl Journal {
    pub(super) fn create() -> io::Result<File> {
        sealed_file("vhost-nvme-state", MAX_WORKERS * Row::<Pages>::SIZE)
    }

    /// Takes a file over, and opens the first worker's part. No other process may use it from now on.
    pub(super) fn open(file: File) -> io::Result<Self> {
        Part(Row::open(file, 0)?).take()
    }

    /// Maps another worker's part.
    pub(super) fn part(&self, worker: usize) -> io::Result<Part> {
        self.0.row(worker).map(Part)
    }

    pub(super) fn state(&self) -> &State {
        &self.0.stored
    }

    /// A kill takes effect between two instructions, so only the compiler's order matters.
    fn set_mark(&mut self, is_marked: bool) {
        std::hint::black_box(&mut *self.0);
        compiler_fence(Ordering::SeqCst);
        self.0.is_marked = is_marked.into();
        std::hint::black_box(&mut *self.0);
        compiler_fence(Ordering::SeqCst);
    }

    fn stage(&mut self, state: &State, dirt: Dirt, posts: &[Post]) {
        let (pages, new, mut count) = (&mut *self.0, state.as_bytes(), 0);
        for line in
            dirt.lines().filter(|&it| new[bytes_of(it)] != pages.stored.as_bytes()[bytes_of(it)])
        {
            pages.staged.as_mut_bytes()[bytes_of(line)].copy_from_slice(&new[bytes_of(line)]);
            (pages.lines[count], count) = (line as u16, count + 1);
        }
        pages.posts[..posts.len()].copy_from_slice(posts);
        (pages.line_count, pages.post_count) = (count as u16, posts.len() as u16);
    }

    fn store(&mut self) {
        let pages = &mut *self.0;
        for bytes in pages.lines[..pages.line_count.into()].iter().map(|&it| bytes_of(it.into())) {
            pages.stored.as_mut_bytes()[bytes.clone()]
                .copy_from_slice(&pages.staged.as_bytes()[bytes]);
        }
    }

    /// Makes `state` the one that lasts. [`Journal::publish`] must follow.
    pub(super) fn commit(&mut self, state: &State, dirt: Dirt, posts: &[Post]) {
        self.stage(state, dirt, posts);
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
        let (mut new, mut dirt) = (State::new_box_zeroed().unwrap(), Dirt::NONE);
        (new.version, new.in_flight[1023].sqid) = (7, 9);
        dirt.add(0..size_of::<State>());
        let posts = [Post { address: 5, ..Post::default() }];
        for steps in 0..=5 {
            let file = Journal::create().unwrap();
            let mut first = Journal::open(file.try_clone().unwrap()).unwrap();
            let all: [&dyn Fn(&mut Journal); 5] = [
                &|it| it.stage(&new, dirt, &posts),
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
