//! Reading the map's pages, from the cache or from whichever copy is sound.

use std::cell::{Ref, RefCell};
use std::rc::Rc;

use foldhash::HashSet;
use vhost_nvme_sys::log_limiter::LogLimiter;

use super::cache::Cache;
use super::{Node, PageAllocator, Tree};
use crate::Error;
use crate::bitmap::{Bitmap, PAGE_BITS};
use crate::buffer::Buffer;
use crate::disk::Area;
use crate::format::{PAGE, Page, Pointer, Salt};
use crate::runtime::{Lock, Runtime, Signal, Transfer};

/// What a null pointer stands for, and what a lost or damaged page is read as.
const ZEROS: &Page = &[0; PAGE];
const ONES: &Page = &[0xff; PAGE];

/// The files grow by an eighth, within these numbers of pages.
const LEAST_GROWTH: u64 = 64;
const MOST_GROWTH: u64 = 8192;

/// What a reader does about a bad copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum OnDamage {
    /// Write the good copy over the bad. If no good copy is found and a read failed, that is an
    /// error and not damage, since the failure may be temporary.
    Heal,
    /// Write nothing, and treat a page that cannot be read as a damaged one.
    Accept,
}

/// The pages of the map's two files, with their cache and their allocator.
pub(crate) struct Pages {
    pub(super) runtime: Rc<Runtime>,
    pub(super) salt: Salt,
    pub(super) cache: RefCell<Cache>,
    pub(super) allocator: RefCell<PageAllocator>,
    on_damage: OnDamage,
    /// The pages that some task is reading into the cache.
    loading: RefCell<HashSet<u64>>,
    loaded: Signal,
    growing: Lock,
    log_limiter: RefCell<LogLimiter>,
}

fn offset_of(number: u64) -> u64 {
    number * PAGE as u64
}

impl Pages {
    pub fn new(runtime: Rc<Runtime>, salt: Salt, cache_pages: usize, on_damage: OnDamage) -> Self {
        Self {
            salt,
            cache: RefCell::new(Cache::new(cache_pages)),
            allocator: RefCell::default(),
            on_damage,
            loading: RefCell::default(),
            loaded: runtime.signal(),
            growing: Lock::new(&runtime),
            log_limiter: RefCell::default(),
            runtime,
        }
    }

    /// How many pages the shorter copy has room for, and how many the longer.
    pub fn file_sizes(&self) -> [u64; 2] {
        let mut sizes = Area::MAPS.map(|area| self.runtime.disk().length(area) / PAGE as u64);
        sizes.sort_unstable();
        sizes
    }

    pub fn allocator(&self) -> Ref<'_, PageAllocator> {
        self.allocator.borrow()
    }

    pub fn set_allocator(&self, allocator: PageAllocator) {
        self.allocator.replace(allocator);
    }

    /// Learns which pages are free from the stored bitmap.
    pub async fn load_allocator(&self, root: Pointer) -> Result<(), Error> {
        let nodes = Tree::of_space(root).load_whole(self).await?;
        let mut recorded = Bitmap::default();
        let [shorter, longer] = self.file_sizes();
        for node in &nodes {
            if node.is_damaged || node.index * PAGE_BITS >= longer {
                return Err(Error::Damaged {
                    what: "list of free pages",
                    place: self.location(node.pointer),
                });
            } else if node.level == 0 {
                *recorded.page_mut(node.index) = *node.page;
            }
        }
        let own = nodes.iter().filter_map(|node| node.pointer.page());
        self.set_allocator(PageAllocator::new(shorter, recorded, own));
        Ok(())
    }

    /// Makes both files as long as the pages in use need, in case one was cut short or lost.
    pub async fn restore_length(&self) -> Result<(), Error> {
        let shorter = self.file_sizes()[0];
        let capacity = self.allocator().capacity();
        if shorter < capacity {
            self.runtime.io.reserve(&Area::MAPS, offset_of(shorter)..offset_of(capacity)).await?;
        }
        Ok(())
    }

    /// Makes room for more pages, unless another task has just done so.
    pub async fn grow(&self) -> Result<(), Error> {
        let capacity = self.allocator().capacity();
        let _growing = self.growing.acquire().await;
        if self.allocator().capacity() != capacity {
            return Ok(());
        }
        let reserve = async |more: u64| {
            let bytes = offset_of(capacity)..offset_of(capacity + more);
            self.runtime.io.reserve(&Area::MAPS, bytes).await?;
            self.allocator.borrow_mut().grow_to(capacity + more);
            Ok(())
        };
        let step = (capacity / 8).clamp(LEAST_GROWTH, MOST_GROWTH);
        match reserve(step).await {
            Err(Error::Full(_)) if step > LEAST_GROWTH => reserve(LEAST_GROWTH).await,
            result => result,
        }
    }

    /// Frees the pages that the last checkpoint replaced, once no root in use leads to them.
    pub fn free_retired(&self) {
        let mut cache = self.cache.borrow_mut();
        for number in self.allocator.borrow_mut().commit() {
            cache.remove(number);
        }
    }

    /// Describes the location of a page's first copy, for a message.
    pub fn location(&self, pointer: Pointer) -> String {
        self.runtime.disk().location(Area::MapA, offset_of(pointer.page().unwrap_or(0)))
    }

    pub(super) fn log(&self, message: impl FnOnce() -> String) {
        if self.on_damage == OnDamage::Heal && self.log_limiter.borrow_mut().allow() {
            tracing::error!("{}", message());
        }
    }

    /// Reads a page into `buffer`. If it is damaged in both copies, fills `buffer` with ones and
    /// returns false.
    async fn read_either_copy(&self, pointer: Pointer, buffer: &mut Buffer) -> Result<bool, Error> {
        let io = &self.runtime.io;
        let offset = offset_of(pointer.page().unwrap_or(0));
        let page = buffer.first_chunk_mut().expect("it is a page");
        let mut failure = None;
        for area in Area::MAPS {
            match io.read(area, offset, page).await {
                Ok(()) if pointer.matches(self.salt, page) => {}
                result => {
                    failure = result.err().or(failure);
                    continue;
                }
            }
            if area == Area::MapB && self.on_damage == OnDamage::Heal {
                let outcome = match io.write(Area::MapA, offset, page).await {
                    Ok(()) => "has been restored from its other copy".into(),
                    Err(error) => format!("its other copy serves; {}", error.with_cause()),
                };
                self.log(|| {
                    format!("the page at {} was bad, and {outcome}", self.location(pointer))
                });
            }
            return Ok(true);
        }
        if self.on_damage == OnDamage::Heal
            && let Some(error) = failure
        {
            return Err(Error::Unreadable {
                place: self.location(pointer),
                cause: error.with_cause(),
            });
        }
        let place = || self.location(pointer);
        self.log(|| Error::Damaged { what: "map", place: place() }.to_string());
        *page = *ONES;
        Ok(false)
    }

    /// Calls `look` with a page, which it leaves in the cache. The caller holds a pin.
    pub async fn read<R>(
        &self,
        pointer: Pointer,
        look: impl FnOnce(&Page) -> R,
    ) -> Result<R, Error> {
        let Some(number) = pointer.page() else {
            return Ok(look(if pointer.is_null() { ZEROS } else { ONES }));
        };
        loop {
            if let Some(page) = self.cache.borrow_mut().get(pointer) {
                return Ok(look(page));
            }
            if self.loading.borrow_mut().insert(number) {
                break;
            }
            self.loaded.until(|| !self.loading.borrow().contains(&number)).await;
        }
        let mut buffer = self.runtime.buffers.take(PAGE);
        let is_sound = self.read_either_copy(pointer, &mut buffer).await;
        self.loading.borrow_mut().remove(&number);
        self.loaded.notify();
        let page = buffer.first_chunk().expect("it is a page");
        if is_sound? {
            self.cache.borrow_mut().insert(pointer, page);
        }
        let result = look(page);
        self.runtime.buffers.give_back(buffer);
        Ok(result)
    }

    /// Reads the copy in `area` of each of `nodes`, concurrently. Returns the indices of those that
    /// are bad there.
    pub async fn read_copy(&self, area: Area, nodes: &mut [&mut Node]) -> Vec<usize> {
        let mut buffer = self.runtime.buffers.take(nodes.len() * PAGE);
        let transfer = |(index, node): (usize, &&mut Node)| {
            let offset = offset_of(node.pointer.page().unwrap_or(0));
            Transfer::new(area, offset, index * PAGE..(index + 1) * PAGE)
        };
        let mut transfers: Vec<_> = nodes.iter().enumerate().map(transfer).collect();
        self.runtime.io.read_all(&mut buffer, &mut transfers).await;
        let mut bad = Vec::new();
        for (index, (node, page)) in nodes.iter_mut().zip(buffer.as_chunks().0).enumerate() {
            if transfers[index].error.is_none() && node.pointer.matches(self.salt, page) {
                *node.page = *page;
            } else {
                bad.push(index);
            }
        }
        self.runtime.buffers.give_back(buffer);
        bad
    }

    /// Fills in the page of each of `nodes`, without adding any to the cache.
    pub async fn read_nodes(&self, nodes: &mut [Node]) -> Result<(), Error> {
        let mut missing = Vec::new();
        for node in nodes {
            if node.pointer.is_lost() {
                *node.page = *ONES;
                node.is_damaged = true;
            } else if let Some(page) = self.cache.borrow_mut().get(node.pointer) {
                *node.page = *page;
            } else if !node.pointer.is_null() {
                missing.push(node);
            }
        }
        for index in self.read_copy(Area::MapA, &mut missing).await {
            let node = &mut missing[index];
            let mut buffer = Buffer::new(PAGE);
            node.is_damaged = !self.read_either_copy(node.pointer, &mut buffer).await?;
            node.page.copy_from_slice(&buffer);
        }
        Ok(())
    }
}
