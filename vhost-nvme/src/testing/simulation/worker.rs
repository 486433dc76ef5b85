//! A real controller and initiator, in place of the worker's event loop and of its supervisor.

use std::fs::File;
use std::time::Instant;

use uuid::Uuid;
use vhost_nvme_frontend::Health;
use vhost_nvme_frontend::guest_memory::Region;
use vhost_nvme_frontend::nvme::Controller;
use vhost_nvme_frontend::vfio_user::{Function, Space};
use vhost_nvme_remote::simulation::{Remote, Ticks, instant};
use vhost_nvme_sys::bits::set_bits;
use vhost_nvme_volume::{Change, Nsid, VolumeEngine};

use super::layout::Layout;

/// All that a crash takes with it.
struct Process {
    controller: Controller,
    engine: VolumeEngine,
}

/// All that it leaves: the catalog's record, and the supervisor's files.
struct Lasting {
    layout: Layout,
    blocks: u64,
    memory: File,
    files: Vec<File>,
}

impl Lasting {
    fn start(&self, now: Instant, is_resumed: bool) -> Process {
        let mut engine = VolumeEngine::new(now);
        (0..2).for_each(|target| {
            engine.connections_mut().add(target, target.to_string(), Default::default())
        });
        engine.open(self.layout.opening(self.blocks));
        let mut controller = Controller::new(Uuid::max(), Health::default());
        let files = self.files.iter().map(|file| file.try_clone().unwrap());
        controller.attach(files.collect(), is_resumed).unwrap();
        controller.memory().map(whole(&self.memory)).unwrap();
        if is_resumed {
            controller.resume();
        } else {
            controller.power_on();
            Function::commit(&mut controller);
        }
        Process { controller, engine }
    }
}

/// A file as all of a guest's memory.
pub(super) fn whole(file: &File) -> Region {
    let (size, backing) =
        (file.metadata().unwrap().len(), Some((file.try_clone().unwrap().into(), 0)));
    Region { address: 0, size, writable: true, backing }
}

pub(super) struct Worker {
    pub now: Ticks,
    pub remotes: [Remote; 2],
    /// It crashes after this many more actions.
    pub actions_left: Option<u32>,
    pub crashes: u64,
    origin: Instant,
    lasting: Lasting,
    process: Process,
}

impl Worker {
    pub fn new(layout: Layout, memory: File, remotes: [Remote; 2], origin: Instant) -> Self {
        let files = Controller::files(false).unwrap();
        let lasting = Lasting { layout, blocks: layout.sizes()[0], memory, files };
        let process = lasting.start(origin, false);
        Self { now: 0, remotes, actions_left: None, crashes: 0, origin, lasting, process }
    }

    /// Comes before each action. It may crash, and leave that action to a new process.
    fn process(&mut self) -> &mut Process {
        if self.actions_left == Some(0) {
            self.crashes += 1;
            // That lets go of the files, and leaves them as a kill would.
            self.process.controller.power_off();
            self.process = self.lasting.start(instant(self.origin, self.now), true);
            for (target, remote) in self.remotes.iter_mut().enumerate() {
                remote.change_writer(self.now, self.process.engine.connections_mut().link(target));
            }
        }
        self.actions_left = self.actions_left.and_then(|left| left.checked_sub(1));
        &mut self.process
    }

    /// Carries out a request of the VMM's.
    pub fn request(&mut self, request: impl FnOnce(&mut Controller)) {
        let controller = &mut self.process().controller;
        request(controller);
        Function::commit(controller);
    }

    pub fn write_register(&mut self, offset: usize, value: u32) {
        self.request(|controller| controller.write(Space::Bar0, offset, &value.to_le_bytes()));
    }

    pub fn poll(&mut self) {
        let now = instant(self.origin, self.now);
        let Process { controller, engine } = self.process();
        engine.tick(now);
        while controller.poll(engine, now) {}
    }

    pub fn receive(&mut self) {
        let engine = &mut self.process.engine;
        let mut heard = 0u64;
        for (target, remote) in self.remotes.iter_mut().enumerate() {
            let (link, memory) = engine.link_and_memory(target);
            if remote.deadline().is_some_and(|at| at <= self.now)
                && remote.receive(self.now, link, memory)
            {
                engine.connections_mut().stir(target);
                heard |= 1 << target;
            }
        }
        set_bits(heard).for_each(|target| self.process.engine.reap(target));
    }

    pub fn transmit(&mut self) {
        let engine = &mut self.process.engine;
        for target in set_bits(engine.connections_mut().take_stirred()) {
            let (link, memory) = engine.link_and_memory(target);
            self.remotes[target].transmit(self.now, link, memory);
        }
    }

    pub fn is_idle(&self) -> bool {
        self.process.engine.is_idle()
    }

    /// Grows the volume to its next size. Returns whether it has one.
    pub fn grow(&mut self) -> bool {
        let Lasting { layout, blocks, .. } = self.lasting;
        let Some(blocks) = layout.sizes().into_iter().find(|&size| size > blocks) else {
            return false;
        };
        let Process { controller, engine } = self.process();
        assert!(engine.apply(Nsid::FIRST, &Change::Grow { blocks, chunks: layout.chunks(blocks) }));
        controller.namespace_changed(Nsid::FIRST);
        self.lasting.blocks = blocks;
        true
    }
}
