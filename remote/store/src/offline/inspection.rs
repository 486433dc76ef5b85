//! Checking a store of format 2, and repairing it.

use std::collections::BTreeSet;
use std::ops::Range;
use std::rc::Rc;

use uuid::Uuid;

use super::migration::CACHE_PAGES;
use super::rebuild::{coverage, replace_lost, set_claims, write_free_maps};
use super::survey::Survey;
use super::{Report, verify};
use crate::claims::{Claim, Claims};
use crate::disk::Area;
use crate::format::{Key, LEAF_ENTRIES, Position, Span, State, Superblock};
use crate::head::Head;
use crate::journal::{Strictness, replay};
use crate::map::{Map, fold};
use crate::reader::Reader;
use crate::runtime::Runtime;
use crate::space::SlotChanges;
use crate::tree::{OnDamage, PageAllocator, Pages, Pins, Tree};
use crate::{CacheEpoch, Error, Lba};

/// The level of the root of an owner's tree.
const OWNER_LEVEL: u32 = 4;

/// What a check has learned of a store, from which it can be repaired.
pub(super) struct Inspection {
    runtime: Rc<Runtime>,
    superblock: Superblock,
    pages: Rc<Pages>,
    /// The surveys of the tree of blocks, and of the three trees that say what is free.
    blocks: Survey,
    space: Survey,
    map: Map,
    claims: Claims,
    has_lost_writes: bool,
}

impl Inspection {
    /// Reads all of the store but its blocks.
    pub async fn new(
        runtime: Rc<Runtime>,
        superblock: Superblock,
        boot: Uuid,
        report: &mut Report,
    ) -> Result<Self, Error> {
        let replay = replay(&runtime, &superblock, boot, Strictness::Salvage).await?;
        report.note_bad_copies("the journal", &replay.damaged);
        if replay.has_gap {
            report.repairable.push("both copies of part of the journal are damaged".into());
            report.unnamed_losses.push(
                "some of the last writes before the target stopped are lost with the journal. Their \
                 blocks cannot be named, and have their earlier contents"
                    .into(),
            );
        }
        let pages =
            Rc::new(Pages::new(runtime.clone(), superblock.salt(), CACHE_PAGES, OnDamage::Accept));
        let pins = Rc::new(Pins::new(&runtime));
        let mut inspection = Self {
            has_lost_writes: replay.has_gap || superblock.may_have_lost_writes(boot),
            map: Map::new(pages.clone(), pins, superblock.roots.blocks, replay.generations),
            claims: Claims::new(superblock.identity().geometry),
            blocks: Survey::default(),
            space: Survey::default(),
            runtime,
            superblock,
            pages,
        };
        inspection.survey(report).await?;
        inspection.read_claims(replay.has_gap, report).await?;
        let possible = inspection.possible_leaves();
        for link in &inspection.blocks.lost {
            if !link.pointer.is_lost() || coverage(&possible, link.leaves()) != Some(true) {
                let place = inspection.pages.location(link.pointer);
                report.repairable.push(format!("both copies of the map are damaged at {place}"));
            }
        }
        Ok(inspection)
    }

    fn slot_limit(&self) -> u64 {
        let block_size = self.superblock.identity().geometry.block_size as u64;
        self.runtime.disk().data_limit() / block_size
    }

    /// Walks all four trees, and checks that the lists of free slots and pages agree with the map.
    async fn survey(&mut self, report: &mut Report) -> Result<(), Error> {
        let pages = &self.pages;
        let roots = self.superblock.roots;
        let limit = self.slot_limit();
        let slots = self.blocks.blocks(pages, roots.blocks, limit).await;
        if self.blocks.lost.iter().any(|link| link.level == Tree::BLOCKS_HEIGHT) {
            return Err(Error::Destroyed {
                what: "map's root",
                place: pages.location(roots.blocks),
            });
        }
        if !self.space.bitmap(pages, roots.slots, &slots).await {
            report.repairable.push("the list of free slots does not agree with the map".into());
        }
        self.space.walk(pages, Tree::of_space(roots.summaries), |_| {}).await;
        let mut recorded = self.space.pages.clone();
        recorded.add_all(&self.blocks.pages);
        if !self.space.bitmap(pages, roots.pages, &recorded).await {
            report.repairable.push("the list of free pages does not agree with the map".into());
        }
        for link in &self.space.lost {
            let place = pages.location(link.pointer);
            report
                .repairable
                .push(format!("both copies of a list of free space are damaged at {place}"));
        }
        let bad = self.blocks.bad_copies.iter().chain(&self.space.bad_copies);
        let places: Vec<_> =
            bad.map(|it| self.runtime.disk().location(it.area, it.offset)).collect();
        report.note_bad_copies("the map", &places);
        Ok(())
    }

    /// Reads the claims. Blocks whose claim is lost get one with the nil owner, which reaches as
    /// far as the lost one might have. Their real owner can then still read them, and no chunk gets
    /// a second owner.
    async fn read_claims(
        &mut self,
        has_lost_records: bool,
        report: &mut Report,
    ) -> Result<(), Error> {
        let geometry = self.superblock.identity().geometry;
        let (claims, is_damaged) = self.map.read_claims(geometry).await?;
        self.claims = claims;
        let mut keys = Key::tree_of_claim(0).start..Key::tree_of_claim(geometry.gibs()).start;
        let mut orphans = Vec::new();
        while (is_damaged || has_lost_records)
            && let Some(key) = self.map.first_occupied(keys.clone()).await?
        {
            let start = key.claim_start().unwrap_or(0);
            if self.claims.holding(Lba(start * geometry.blocks_per_gib())).is_none() {
                orphans.push(start);
            }
            keys.start = Key::tree_of_claim(start).end;
        }
        for &start in orphans.iter().rev() {
            let per_gib = geometry.blocks_per_gib();
            let next = self.claims.next_start(Lba(start * per_gib));
            let next = next.map_or(geometry.gibs() * per_gib, |lba| lba.0);
            // No claim can have covered a block that has no owner.
            let unowned = self.map.first_occupied(Key((start + 1) * per_gib)..Key(next)).await?;
            let end = unowned.map_or(next, |Key(lba)| lba) / per_gib;
            self.claims.set(start, Some(Claim::new(Uuid::nil(), end - start)));
        }
        if is_damaged {
            report.repairable.push("the record of owners is damaged in both copies".into());
        }
        report.note_ownerless(&self.claims);
        if self.has_lost_unowned_tree() {
            report
                .unnamed_losses
                .push("any blocks that no volume owned are lost, and read as unwritten".into());
        }
        Ok(())
    }

    /// Whether a store that has claims has lost the whole tree of blocks without an owner. It is
    /// then unknown whether there were any, and marking them all as lost would leave no chunk to
    /// allocate.
    fn has_lost_unowned_tree(&self) -> bool {
        self.claims.iter().next().is_some()
            && self.blocks.lost.iter().any(|link| link.level > OWNER_LEVEL && link.index == 0)
    }

    /// All of the store's addresses, split wherever they pass from one tree to another.
    fn spans(&self) -> Vec<Span> {
        let mut spans = Vec::<Span>::new();
        let end = Lba(self.superblock.identity().geometry.blocks);
        while let next = spans.last().map_or(Lba(0), |last| last.end())
            && next < end
        {
            spans.push(Span::in_tree(&self.claims, next..end));
        }
        spans.retain(|span| span.key.claim_start().is_some() || !self.has_lost_unowned_tree());
        spans
    }

    /// The leaves that can have blocks, in order.
    fn possible_leaves(&self) -> Vec<Range<u64>> {
        let leaves = |span: &Span| span.key.leaf()..span.keys().end.0.div_ceil(LEAF_ENTRIES as u64);
        let mut all: Vec<_> = self.spans().iter().map(leaves).collect();
        all.sort_by_key(|leaves| leaves.start);
        all
    }

    /// Reads every written block.
    pub async fn verify_blocks(&self, report: &mut Report) -> Result<(), Error> {
        let mut changed: BTreeSet<_> = self.map.current().leaves().collect();
        changed.extend(self.map.frozen().iter().flat_map(|frozen| frozen.leaves()));
        let mut lost: Vec<_> = self.blocks.lost.iter().map(|link| link.leaves()).collect();
        lost.sort_by_key(|leaves| leaves.start);
        let mut reader = Reader::default();
        for span in self.spans() {
            let mut keys = span.keys();
            let lba = |key: Key| Lba(span.lba.0 + (key.0 - span.key.0));
            while let Some(mut part) = self.map.first_mapped(keys.clone()).await? {
                let leaf = part.start.leaf();
                let around = lost.get(lost.partition_point(|leaves| leaves.end <= leaf));
                match around.filter(|leaves| leaves.contains(&leaf) && !changed.contains(&leaf)) {
                    // There may be far too many to look at each.
                    Some(leaves) => {
                        let end = changed.range(leaf..leaves.end).next().unwrap_or(&leaves.end);
                        part.end = keys.end.min(Key::of_leaf(*end));
                        let cause = "its part of the map was lost to damage".into();
                        report.lose(&self.claims, lba(part.start)..lba(part.end), cause);
                    }
                    None => {
                        let count = (part.end.0 - part.start.0) as usize;
                        self.map.get(part.start, reader.add(part.start, count)).await?;
                        verify(
                            &self.runtime,
                            &self.superblock,
                            &self.claims,
                            &mut reader,
                            lba(part.start),
                            report,
                        )
                        .await;
                    }
                }
                keys.start = part.end;
            }
        }
        Ok(())
    }

    /// Makes a checkpoint of all that could be read, with new lists of what is free. It overwrites
    /// only bad copies before the superblock, so a repair that is cut short can be run again.
    pub async fn repair(self) -> Result<(), Error> {
        let Self { runtime, pages, superblock, .. } = &self;
        for bad in self.blocks.bad_copies.iter().chain(&self.space.bad_copies) {
            bad.restore(runtime).await?;
        }
        let recorded = self.blocks.pages.clone();
        let birth = superblock.generation;
        pages.set_allocator(PageAllocator::new(
            pages.file_sizes()[0],
            recorded,
            self.space.pages.iter(),
        ));
        pages.restore_length().await?;

        let mut roots = superblock.roots;
        let lost = self.blocks.lost.clone();
        roots.blocks =
            replace_lost(pages, roots.blocks, lost, &self.possible_leaves(), birth).await?;
        let frozen = self.map.frozen();
        let current = self.map.take_current();
        for changes in frozen.as_deref().into_iter().chain([&current]) {
            roots.blocks =
                fold(pages, roots.blocks, changes, birth, &mut SlotChanges::default()).await?;
        }
        roots.blocks = set_claims(pages, roots.blocks, &self.claims, birth).await?;
        let mut again = Survey::default();
        let slots = again.blocks(pages, roots.blocks, self.slot_limit()).await;
        // The slots of a leaf that could not be read just now would pass for free.
        if let Some(link) = again.lost.iter().find(|link| !link.pointer.is_lost()) {
            return Err(Error::Damaged { what: "map", place: pages.location(link.pointer) });
        }
        write_free_maps(pages, &mut roots, &slots, birth).await?;
        runtime.io.sync(&[Area::Data, Area::MapA, Area::MapB]).await?;

        let head = Head::new(runtime.clone(), *superblock);
        let commit = head.commit(|superblock| {
            // Skip past every generation that the journal has records of, so that none is replayed.
            superblock.generation += 4;
            superblock.roots = roots;
            superblock.opened_at = Position::default();
            superblock.state = State::CLOSED;
            superblock.is_trimmed = 0;
            if self.has_lost_writes {
                superblock.set_epoch(CacheEpoch::fresh());
            }
        });
        commit.await?;
        head.sync(&[Area::Journal]).await
    }
}
