//! Looking at a simulated disk from outside its store, and harming it.

use std::collections::BTreeMap;
use std::sync::Arc;

use zerocopy::FromBytes;

use super::Storage;
use crate::disk::{Area, Disk};
use crate::format::{PAGE, Page, Superblock};
use crate::offline::check_on;
use crate::{Error, Report};

pub(super) const SECTOR: usize = 512;
pub(super) const AREAS: [Area; 5] = [Area::Data, Area::Head, Area::MapA, Area::MapB, Area::Journal];

/// What a failing disk does to a sector.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Harm {
    Zeroed,
    Unreadable,
}

/// The lengths and the pages of some areas.
#[derive(PartialEq)]
pub(super) struct Snapshot(Vec<(u64, BTreeMap<u64, Arc<Page>>)>);

impl Storage {
    pub(super) fn harm(&self, harm: Harm, area: Area, offset: u64) {
        match harm {
            Harm::Zeroed => self.disk.machine().poke(area, offset, &[0; SECTOR]),
            Harm::Unreadable => self.disk.machine().spoil(area, offset),
        }
    }

    /// The offsets of the sectors to which `harm` can make a difference. Blank pages are read whole
    /// or not at all, so one sector stands for each.
    pub(super) fn sectors_for(&self, harm: Harm, area: Area) -> Vec<u64> {
        let machine = self.disk.machine();
        let mut sectors = machine.sectors_in_use(area);
        if harm == Harm::Unreadable && area != Area::Data {
            let blank = machine.pages(area).into_iter().filter(|(_, page)| **page == [0; PAGE]);
            sectors.extend(blank.map(|(number, _)| number * PAGE as u64));
        }
        sectors
    }

    pub(super) fn peek<T: FromBytes>(&self, area: Area, offset: u64) -> T {
        let mut bytes = vec![0; size_of::<T>()];
        self.disk.machine().peek(area, offset, &mut bytes);
        T::read_from_bytes(&bytes).unwrap()
    }

    /// The two copies in the head.
    pub(super) fn superblocks(&self) -> [Superblock; 2] {
        [0, PAGE as u64].map(|offset| self.peek(Area::Head, offset))
    }

    pub(super) fn snapshot(&self, areas: &[Area]) -> Snapshot {
        let lengths: Vec<_> = areas.iter().map(|&area| self.disk.length(area)).collect();
        let pages = areas.iter().map(|&area| self.disk.machine().pages(area));
        Snapshot(lengths.into_iter().zip(pages).collect())
    }

    pub(super) fn check(&self) -> Result<Report, Error> {
        check_on(Box::new(self.disk.clone()), false, self.boot())
    }

    pub(super) fn repair(&self) -> Result<Report, Error> {
        check_on(Box::new(self.disk.clone()), true, self.boot())
    }

    /// Runs a process that has only so many operations. Says whether it died for want of more.
    pub(super) fn dies_in(&self, operations: u32, process: impl FnOnce()) -> bool {
        self.die_after(operations);
        process();
        self.disk.machine().operations_left.take() == Some(0)
    }
}

/// Names one of a test's many cases, if the test fails while this lasts.
pub(super) struct Case(pub String);

impl Drop for Case {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("in the case: {}", self.0);
        }
    }
}
