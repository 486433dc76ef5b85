//! Issues commands, and checks every read against a model of what each block may hold.

use std::ops::Range;

use fastrand::Rng;
use vhost_nvme_crypto::pi::{Pi, crc16};
use vhost_nvme_initiator::Link;
use vhost_nvme_spec::Status;
use vhost_nvme_transport::falcon::nvme::Layout;
use vhost_nvme_transport::{Op, Origin, Outcome, Slots, Span, Tag, TargetLba, Tcmd};

/// What fills a buffer that no command has.
const POISON: u8 = 0xee;
/// The version of a block that is unwritten.
const UNWRITTEN: u32 = 0;

#[derive(Clone, Copy, Debug)]
pub(super) enum Mix {
    /// Of this many nCMDs each.
    Reads(u32),
    Writes(u32),
    /// Every kind and size of command, and at the end a read of every block.
    Everything,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Load {
    pub mix: Mix,
    pub depth: u16,
    pub commands: u64,
    /// The disk's size, in nCMDs.
    pub ncmds: u32,
}

impl Load {
    pub fn random(random: &mut Rng) -> Self {
        let ncmds = if random.u8(..8) == 0 { 80 } else { 16 };
        Self {
            mix: Mix::Everything,
            depth: random.u16(1..=12),
            commands: random.u64(20..60),
            ncmds,
        }
    }

    pub fn endless(mix: Mix, depth: u16) -> Self {
        let (Mix::Reads(size) | Mix::Writes(size)) = mix else { unreachable!("that load ends") };
        Self { mix, depth, commands: u64::MAX, ncmds: size * u32::from(depth) }
    }

    pub fn blocks(self, layout: Layout) -> u64 {
        (self.ncmds * 4096 / layout.block_size).into()
    }
}

#[derive(Clone)]
struct Block {
    /// The versions that a read may return.
    visible: Vec<u32>,
    /// Those that a power cut may leave.
    durable: Vec<u32>,
    /// How many commands had ended when it last changed.
    changed: u64,
    /// Whether the link does not answer for its last change, so that it may go back unannounced.
    doubtful: bool,
    busy: bool,
}

struct Pending {
    op: Op,
    blocks: Range<usize>,
    version: u32,
    /// The guest's counts when it was issued.
    ended: u64,
    power_cuts: u32,
}

pub(super) struct Guest {
    layout: Layout,
    load: Load,
    first_lba: u64,
    random: Rng,
    /// No two commands overlap, so each block has one place here.
    pub memory: Vec<u8>,
    blocks: Vec<Block>,
    pending: Slots<Pending>,
    last_version: u32,
    power_cuts: u32,
    /// How far the final read has got.
    swept: usize,
    pub ended: u64,
    pub bytes_moved: u64,
    pub reboots: u32,
}

impl Guest {
    pub fn new(layout: Layout, load: Load, first_lba: u64, random: Rng) -> Self {
        let (count, versions) = (load.blocks(layout) as usize, vec![UNWRITTEN]);
        let (visible, durable) = (versions.clone(), versions);
        Self {
            layout,
            load,
            first_lba,
            random,
            memory: vec![POISON; count * layout.stride()],
            blocks: vec![
                Block { visible, durable, changed: 0, doubtful: false, busy: false };
                count
            ],
            pending: Slots::new(load.depth),
            last_version: UNWRITTEN,
            power_cuts: 0,
            swept: 0,
            ended: 0,
            bytes_moved: 0,
            reboots: 0,
        }
    }

    pub fn depth(&self) -> Tag {
        self.load.depth
    }

    pub fn is_done(&self) -> bool {
        self.swept == self.blocks.len() && self.pending.is_empty()
    }

    fn bytes(&self, blocks: &Range<usize>) -> Range<usize> {
        blocks.start * self.layout.stride()..blocks.end * self.layout.stride()
    }

    /// Every word differs from those of other places and versions.
    fn make_block(layout: Layout, lba: u64, version: u32, block: &mut [u8]) {
        if version == UNWRITTEN {
            let (data, metadata) = block.split_at_mut(layout.block_size as usize);
            data.fill(0);
            return metadata.fill(0xff);
        }
        for (index, word) in (0..).zip(block.as_chunks_mut().0) {
            *word = (u64::from(version) << 32 | lba << 10).wrapping_add(index).to_be_bytes();
        }
        if let (1.., Some((covered, pi))) = (layout.metadata, block.split_last_chunk_mut()) {
            *pi = Pi { guard: crc16(covered), app_tag: lba as u16, ref_tag: lba as u32 }.to_bytes();
        }
    }

    pub fn run(&mut self, link: &mut Link) {
        while let Some((tag, _, outcome)) = link.next_done() {
            let pending = self.pending.remove(tag).expect("a command ends once");
            self.end(&pending, outcome, link.lost_writes());
        }
        if link.lost_writes() && self.pending.is_empty() {
            link.forget_writes();
            self.reboots += 1;
            self.swept = 0;
            for block in &mut self.blocks {
                (block.visible, block.doubtful) = (block.durable.clone(), true);
            }
        }
        while !link.lost_writes()
            && !self.pending.is_full()
            && let Some((op, blocks)) = self.choose()
        {
            self.issue(op, blocks, link);
        }
    }

    /// The next command, unless it must wait for one that has some of its blocks.
    fn choose(&mut self) -> Option<(Op, Range<usize>)> {
        let (count, per_ncmd) = (self.blocks.len(), 4096 / self.layout.block_size as usize);
        let (data, protected) = (Span::default(), self.layout.metadata > 0);
        let (fua, read) = (self.random.u8(..8) == 0, Op::Read { data, protected });
        let free = self.blocks.iter().position(|block| !block.busy);
        let (op, first, length) = match self.load.mix {
            Mix::Reads(ncmds) => (read, free?, ncmds as usize * per_ncmd),
            Mix::Writes(ncmds) => {
                (Op::Write { data, protected, fua }, free?, ncmds as usize * per_ncmd)
            }
            Mix::Everything if self.ended >= self.load.commands => {
                let blocks = self.swept..count.min(self.swept + 64 * per_ncmd);
                self.swept =
                    Some(blocks.end).filter(|_| self.pending.is_empty() && !blocks.is_empty())?;
                return Some((read, blocks));
            }
            Mix::Everything => {
                let op = match self.random.u8(..16) {
                    0..6 => read,
                    6..12 => Op::Write { data, protected, fua },
                    12 => Op::WriteZeroes { fua },
                    13 => Op::Deallocate,
                    _ => return Some((Op::Flush, 0..0)),
                };
                let most = per_ncmd * [1, 1, 2, 4, 4, 64][self.random.usize(..6)];
                (op, self.random.usize(..count), self.random.usize(1..=most))
            }
        };
        let free = self.blocks[first..].iter().take(length).take_while(|block| !block.busy).count();
        (free > 0).then_some((op, first..first + free))
    }

    fn issue(&mut self, mut op: Op, blocks: Range<usize>, link: &mut Link) {
        let (bytes, lba) = (self.bytes(&blocks), self.first_lba + blocks.start as u64);
        let buffer = &mut self.memory[bytes.clone()];
        assert!(is_poison(buffer), "a buffer was written after its tCMD had ended");
        let mut version = UNWRITTEN;
        if let Op::Read { data, .. } | Op::Write { data, .. } = &mut op {
            *data = Span { offset: bytes.start as u32, length: bytes.len() as u32 };
        }
        if let Op::Write { .. } = op {
            self.last_version += 1;
            version = self.last_version;
            for (lba, block) in (lba..).zip(buffer.chunks_exact_mut(self.layout.stride())) {
                Self::make_block(self.layout, lba, version, block);
            }
        }
        for block in &mut self.blocks[blocks.clone()] {
            block.busy = true;
            if !matches!(op, Op::Read { .. }) {
                block.durable.push(version);
            }
        }
        let (count, ended, power_cuts) = (blocks.len() as u32, self.ended, self.power_cuts);
        let tag = self.pending.insert(Pending { op, blocks, version, ended, power_cuts });
        // Neighbouring tags pose as the two tCMDs of one iCMD.
        let other = self.random.u16(1..20);
        let (blocks_before, blocks_after) = match tag % 2 {
            0 => (0, if self.random.bool() { other } else { 0 }),
            _ => (other, 0),
        };
        let origin = Origin { nsid: 1, icmd: tag / 2, blocks_before, blocks_after };
        link.submit(tag, Tcmd { op, lba: TargetLba(lba), blocks: count, origin });
    }

    fn end(&mut self, pending: &Pending, outcome: Outcome, lost_writes: bool) {
        self.ended += 1;
        let success = outcome.status == Status::SUCCESS;
        let may_fail = lost_writes && matches!(pending.op, Op::Read { .. } | Op::Flush);
        assert!(success || may_fail, "{:?} failed: {outcome:?}", pending.op);
        match pending.op {
            _ if !success => {}
            Op::Read { .. } => pending.blocks.clone().for_each(|index| self.check(index, pending)),
            Op::Flush => {
                let covered = |block: &&mut Block| !block.busy && block.changed <= pending.ended;
                for block in self.blocks.iter_mut().filter(covered) {
                    block.durable.clone_from(&block.visible);
                }
            }
            op => {
                let fua = matches!(op, Op::Write { fua: true, .. } | Op::WriteZeroes { fua: true });
                for block in &mut self.blocks[pending.blocks.clone()] {
                    (block.changed, block.doubtful) = (self.ended, false);
                    block.visible = vec![pending.version];
                    if fua {
                        block.durable.clone_from(&block.visible);
                    }
                }
            }
        }
        self.bytes_moved += pending.blocks.len() as u64 * u64::from(self.layout.block_size);
        self.release(&pending.blocks);
    }

    fn check(&mut self, index: usize, read: &Pending) {
        let (lba, found) =
            (self.first_lba + index as u64, &self.memory[self.bytes(&(index..index + 1))]);
        let (block, version) =
            (&mut self.blocks[index], u32::from_be_bytes(*found.first_chunk().unwrap()));
        assert!(
            block.visible.contains(&version),
            "LBA {lba} has {version}, not {:?}",
            block.visible
        );
        let expected = &mut [0; 4112][..found.len()];
        Self::make_block(self.layout, lba, version, expected);
        assert!(found == expected, "LBA {lba} is torn");
        // No write from an old connection may change it from now on.
        if read.power_cuts == self.power_cuts {
            block.visible.retain(|&other| other == version);
        }
    }

    fn release(&mut self, blocks: &Range<usize>) {
        let bytes = self.bytes(blocks);
        self.memory[bytes].fill(POISON);
        self.blocks[blocks.clone()].iter_mut().for_each(|block| block.busy = false);
    }

    /// The daemon died. Each unanswered change may or may not have been made.
    pub fn abandon_commands(&mut self) {
        for tag in 0..self.load.depth {
            let Some(pending) = self.pending.remove(tag) else { continue };
            if !matches!(pending.op, Op::Read { .. }) {
                for block in &mut self.blocks[pending.blocks.clone()] {
                    block.visible.push(pending.version);
                    (block.changed, block.doubtful) = (self.ended, true);
                }
            }
            self.release(&pending.blocks);
            self.swept = 0;
        }
    }

    pub fn note_power_cut(&mut self) {
        self.power_cuts += 1;
        for block in self.blocks.iter_mut().filter(|block| block.doubtful) {
            block.visible.clone_from(&block.durable);
        }
    }
}

fn is_poison(bytes: &[u8]) -> bool {
    bytes.iter().fold(0, |others, byte| others | (byte ^ POISON)) == 0
}
