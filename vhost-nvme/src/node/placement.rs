//! Deciding which target gets which rows of a volume. A *row* is one entry of the volume's table of
//! chunks. This module does no I/O, and knows only how many chunks each target has free.

use std::collections::BTreeMap;
use std::ops::Range;

use vhost_nvme_catalog::Run;
use vhost_nvme_volume::Chunk;

/// Rows that one target is to hold: `count` of them, at every `step`th row from `row`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Assignment {
    pub target: usize,
    pub count: u32,
    pub row: u32,
    pub step: u32,
}

impl Assignment {
    /// Removes the first `count` rows, and returns them as a run that starts at the target's chunk
    /// `first`.
    pub(super) fn take(&mut self, owner: uuid::Uuid, first: u32, count: u32) -> Run {
        let run = Run { target: self.target, owner, first, count, row: self.row, step: self.step };
        self.row += count * self.step;
        self.count -= count;
        run
    }
}

/// How many chunks a target has free. A list of these is in the order in which to use the targets.
#[derive(Clone, Copy)]
pub(super) struct FreeChunks {
    pub target: usize,
    pub free: u32,
}

/// Assigns whole striping groups to the targets in turn, so that a group's chunks are on different
/// targets if there are that many. A target drops out once it is full. Returns `None` if the rows
/// do not fit.
pub(super) fn assign_rows(
    mut room: Vec<FreeChunks>,
    mut rows: Range<u32>,
    group: u32,
) -> Option<Vec<Assignment>> {
    let mut assignments = Vec::new();
    let width = group.min(room.len() as u32);
    while !rows.is_empty() {
        room.retain(|it| it.free > 0);
        let step = room.len() as u32;
        if step < width.max(1) {
            return None;
        }
        // The first few may take one more than the rest, in a last round that is not whole.
        let rounds = room.iter().map(|it| it.free).min()?;
        let extra = room.iter().take_while(|it| it.free > rounds).count() as u32;
        let most = rounds.saturating_mul(step).saturating_add(extra).min(rows.end - rows.start);
        let count = if width == group { most / group * group } else { most };
        for (nth, FreeChunks { target, free }) in (0..count.min(step)).zip(&mut room) {
            let share = (count - nth).div_ceil(step);
            assignments.push(Assignment {
                target: *target,
                count: share,
                row: rows.start + nth,
                step,
            });
            *free -= share;
        }
        rows.start += count;
    }
    Some(assignments)
}

/// Finds other targets for the rows of `runs`. Where it can, it takes one that has no chunk of the
/// same striping group.
pub(super) fn replace(
    mut room: Vec<FreeChunks>,
    runs: &[Run],
    mut table: Vec<Chunk>,
    group: u32,
) -> Option<Vec<Assignment>> {
    let mut assignments = Vec::new();
    for run in runs {
        // Rows this many apart in a run have the same neighbours in their groups.
        let period = group >> run.step.trailing_zeros().min(group.ilog2());
        for nth in 0..period.min(run.count) {
            let mut row = run.row + nth * run.step;
            let step = run.step * period;
            let mut left = (run.count - nth).div_ceil(period);
            while left > 0 {
                let mut clashes = BTreeMap::<usize, u32>::new();
                for row in (0..left).map(|nth| row + nth * step) {
                    for chunk in &table[(row / group * group) as usize..][..group as usize] {
                        *clashes.entry(chunk.target).or_default() += 1;
                    }
                }
                let roomy = room.iter_mut().filter(|it| it.free > 0);
                let FreeChunks { target, free } =
                    roomy.min_by_key(|it| clashes.get(&it.target).copied())?;
                let count = left.min(*free);
                assignments.push(Assignment { target: *target, count, row, step });
                for nth in 0..count {
                    table[(row + nth * step) as usize].target = *target;
                }
                *free -= count;
                left -= count;
                row += count * step;
                room.rotate_left(1);
            }
        }
    }
    Some(assignments)
}

/// The free ranges among the first `end` chunks of a target. A chunk has `2^shift` GiB, and `taken`
/// is in GiB.
pub(super) fn gaps(
    taken: impl Iterator<Item = Range<u64>>,
    shift: u8,
    end: u32,
) -> Vec<Range<u32>> {
    let chunk = |gib: u64| u32::try_from(gib >> shift).unwrap_or(u32::MAX).min(end);
    let mut taken: Vec<_> =
        taken.map(|gibs| (chunk(gibs.start), chunk(gibs.end + (1 << shift) - 1))).collect();
    taken.sort_unstable();
    let mut gaps = Vec::new();
    let mut next = 0;
    for (start, after) in taken.into_iter().chain([(end, end)]) {
        if next < start {
            gaps.push(next..start);
        }
        next = next.max(after);
    }
    gaps
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use uuid::Uuid;

    use super::*;

    fn free(target: usize, free: u32) -> FreeChunks {
        FreeChunks { target, free }
    }

    /// Puts assignments in a table, checking that they fit their targets. Returns them as runs.
    fn place(assignments: &[Assignment], room: &[FreeChunks], table: &mut [Chunk]) -> Vec<Run> {
        let runs: Vec<_> = assignments
            .iter()
            .map(|&assignment| { assignment }.take(Uuid::nil(), 0, assignment.count))
            .collect();
        for &FreeChunks { target, free } in room {
            assert!(
                assignments
                    .iter()
                    .filter(|assignment| assignment.target == target)
                    .map(|assignment| assignment.count)
                    .sum::<u32>()
                    <= free
            );
        }
        runs.iter().flat_map(|run| run.rows()).for_each(|(row, chunk)| table[row as usize] = chunk);
        runs
    }

    fn is_spread(table: &[Chunk], group: u32) -> bool {
        let targets = |chunks: &[Chunk]| chunks.iter().map(|it| it.target).collect::<BTreeSet<_>>();
        table.chunks(group as usize).all(|chunks| targets(chunks).len() == chunks.len())
    }

    #[test]
    fn every_row_gets_one_chunk_and_a_group_no_target_twice_even_after_a_drain() {
        let (mut rng, mut dealt) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..3000 {
            let group = 1 << rng.u32(..4);
            let (targets, rows) = (rng.usize(1..12), group * rng.u32(1..20));
            let is_roomy = rng.bool();
            let room: Vec<FreeChunks> = (0..targets)
                .map(|it| free(it, if is_roomy { 999 } else { rng.u32(..30) }))
                .collect();
            let Some(assignments) = assign_rows(room.clone(), 0..rows, group) else {
                assert!(!is_roomy);
                continue;
            };
            dealt += 1;
            let mut table = vec![Chunk { target: 99, number: 0 }; rows as usize];
            let runs = place(&assignments, &room, &mut table);
            assert_eq!(assignments.iter().map(|assignment| assignment.count).sum::<u32>(), rows);
            assert!(table.iter().all(|chunk| chunk.target < targets));
            assert!(targets < group as usize || is_spread(&table, group));

            let moving: Vec<_> = runs.into_iter().filter(|run| run.target == 0).collect();
            let room: Vec<FreeChunks> =
                (1..targets.max(2)).map(|target| free(target, 999)).collect();
            place(
                &replace(room.clone(), &moving, table.clone(), group).unwrap(),
                &room,
                &mut table,
            );
            assert!(table.iter().all(|chunk| chunk.target != 0));
            assert!(targets <= group as usize || is_spread(&table, group));
        }
        assert!(dealt > 2000, "{dealt}");
    }

    #[test]
    fn a_full_target_is_passed_over_but_a_group_is_not_folded() {
        assert!(assign_rows(vec![free(0, 0), free(1, 9), free(2, 9)], 0..8, 2).is_some());
        assert_eq!(assign_rows(vec![free(0, 0), free(1, 9)], 0..2, 2), None);
        assert_eq!(replace(vec![free(1, 1)], &[], vec![], 2), Some(vec![]));
    }

    #[test]
    fn gaps_leave_out_every_chunk_that_is_partly_taken() {
        assert_eq!(gaps([9..10, 0..1, 2..3, 30..40].into_iter(), 1, 8), [2..4, 5..8]);
    }
}
