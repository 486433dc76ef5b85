//! Sends each tCMD as one standard NVMe command.

use std::os::fd::{AsFd, BorrowedFd};

use vhost_nvme_spec::nvm::{DSM_DEALLOCATE, DsmRange, IoDword, Opcode};
use vhost_nvme_spec::{Command, Status};

use super::queue::Data;
use super::stream::Stream;
use crate::initiator::{Connection, Error, Op, Outcome, Tag, Tcmd};

pub(super) struct IoQueue {
    pub(super) stream: Stream,
    pub(super) nsid: u32,
}

fn encode(tcmd: &Tcmd, nsid: u32) -> (Command, Data) {
    let bare = |opcode: Opcode| Command { opcode: opcode.0, nsid, ..Command::default() };
    let ranged = |opcode: Opcode, protected: bool, dword: IoDword| {
        // The application tag differs from block to block, and a command can expect only one.
        let check_app_tag = protected && tcmd.blocks == 1;
        let dword = dword
            .with_blocks_z((tcmd.blocks - 1) as u16)
            .with_check_guard(protected)
            .with_check_ref_tag(protected)
            .with_check_app_tag(check_app_tag);
        let lba = tcmd.lba.0;
        let mask = if check_app_tag { 0xffff_0000 } else { 0 };
        let (cdw14, cdw15) =
            if protected { (lba as u32, mask | u32::from(lba as u16)) } else { (!0, !0) };
        let mut command = Command { cdw12: dword.into(), cdw14, cdw15, ..bare(opcode) };
        command.set_slba(lba);
        command
    };
    match tcmd.op {
        Op::Read { data, protected } => {
            (ranged(Opcode::READ, protected, IoDword::new()), Data::FromTarget(data))
        }
        Op::Write { data, protected, fua } => {
            (ranged(Opcode::WRITE, protected, IoDword::new().with_fua(fua)), Data::ToTarget(data))
        }
        Op::WriteZeroes { fua } => {
            let dword = IoDword::new().with_fua(fua).with_deallocate(true);
            (ranged(Opcode::WRITE_ZEROES, false, dword), Data::None)
        }
        Op::Deallocate => {
            let range = DsmRange { attributes: 0, blocks: tcmd.blocks, lba: tcmd.lba.0 };
            let command = Command { cdw11: DSM_DEALLOCATE, ..bare(Opcode::DATASET_MANAGEMENT) };
            (command, Data::Inline(zerocopy::transmute!(range)))
        }
        Op::Flush => (bare(Opcode::FLUSH), Data::None),
    }
}

impl AsFd for IoQueue {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.stream.socket.as_fd()
    }
}

impl Connection for IoQueue {
    fn has_room(&self) -> bool {
        self.stream.queue.has_room()
    }

    fn submit(&mut self, tag: Tag, tcmd: &Tcmd) {
        let (command, data) = encode(tcmd, self.nsid);
        self.stream.queue.submit(tag, command, data);
    }

    fn transmit(&mut self, memory: &[u8]) -> Result<bool, Error> {
        self.stream.send(memory)
    }

    fn receive(
        &mut self,
        memory: &mut [u8],
        done: &mut dyn FnMut(Tag, Outcome),
    ) -> Result<(), Error> {
        self.stream.receive(memory, &mut |tag, completion| {
            let status = completion.status();
            // Our target counts the failing block from one, in a dword that others leave zero.
            let block = completion.dw0.checked_sub(1).filter(|_| status != Status::SUCCESS);
            done(tag, Outcome { status, block });
        })
    }
}
