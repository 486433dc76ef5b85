//! The worker process: a real controller and volume engine, with stand-ins for the reactor's event
//! loop and for the supervisor that restarts it.

use std::fs::File;
use std::time::Instant;

use uuid::Uuid;
use vhost_nvme_frontend::Health;
use vhost_nvme_frontend::guest_memory::Region;
use vhost_nvme_frontend::nvme::Controller;
use vhost_nvme_frontend::vfio_user::{Function, Space};
use vhost_nvme_remote::simulation::{Remote, Ticks, instant};
use vhost_nvme_volume::{Change, Nsid, TargetSet, VolumeEngine};

use super::layout::Layout;

/// The state that is lost when the worker crashes.
struct Process {
    controller: Controller,
    engine: VolumeEngine,
}

/// The state that survives a crash: the catalog's record, and the supervisor's files.
struct Persistent {
    layout: Layout,
    blocks: u64,
    memory: File,
    files: Vec<File>,
}

impl Persistent {
    fn start(&self, now: Instant, is_resumed: bool) -> Process {
        let mut engine = VolumeEngine::new(now);
        for target in 0..2 {
            engine.connections_mut().add(target, target.to_string(), Default::default());
        }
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

/// Describes a file as all of a guest's memory.
pub(super) fn whole(file: &File) -> Region {
    let size = file.metadata().unwrap().len();
    let backing = Some((file.try_clone().unwrap().into(), 0));
    Region { address: 0, size, writable: true, backing }
}

/// The worker across its crashes, with the simulated targets that it is connected to.
pub(super) struct Worker {
    /// The simulated time.
    pub now: Ticks,
    pub remotes: [Remote; 2],
    /// It crashes after this many more actions.
    pub actions_left: Option<u32>,
    pub crashes: u64,
    origin: Instant,
    persistent: Persistent,
    process: Process,
}

impl Worker {
    pub fn new(layout: Layout, memory: File, remotes: [Remote; 2], origin: Instant) -> Self {
        let files = Controller::files(false).unwrap();
        let persistent = Persistent { layout, blocks: layout.sizes()[0], memory, files };
        let process = persistent.start(origin, false);
        Self { now: 0, remotes, actions_left: None, crashes: 0, origin, persistent, process }
    }

    /// The process that takes the next action. If a crash is due, that is a new one.
    fn process(&mut self) -> &mut Process {
        if self.actions_left == Some(0) {
            self.crashes += 1;
            // That lets go of the files, and leaves them as a kill would.
            self.process.controller.power_off();
            self.process = self.persistent.start(instant(self.origin, self.now), true);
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
        let mut heard = TargetSet::EMPTY;
        for (target, remote) in self.remotes.iter_mut().enumerate() {
            let (link, memory) = engine.link_and_memory(target);
            if remote.deadline().is_some_and(|at| at <= self.now)
                && remote.receive(self.now, link, memory)
            {
                engine.connections_mut().request_transmit(target);
                heard.insert(target);
            }
        }
        for target in heard.iter() {
            engine.reap(target);
        }
    }

    pub fn transmit(&mut self) {
        let engine = &mut self.process.engine;
        for target in engine.connections_mut().take_transmit_requests().iter() {
            let (link, memory) = engine.link_and_memory(target);
            self.remotes[target].transmit(self.now, link, memory);
        }
    }

    pub fn is_idle(&self) -> bool {
        self.process.engine.is_idle()
    }

    /// Grows the volume to its next size. Returns whether it has one.
    pub fn grow(&mut self) -> bool {
        let Persistent { layout, blocks, .. } = self.persistent;
        let Some(blocks) = layout.sizes().into_iter().find(|&size| size > blocks) else {
            return false;
        };
        let Process { controller, engine } = self.process();
        assert!(engine.apply(Nsid::FIRST, &Change::Grow { blocks, chunks: layout.chunks(blocks) }));
        controller.namespace_changed(Nsid::FIRST);
        self.persistent.blocks = blocks;
        true
    }
}
