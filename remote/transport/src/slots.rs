//! A table of fixed capacity, for commands in flight.

use std::ops::{Index, IndexMut};

use crate::Tag;

/// Holds values under small tags. It allocates only when made, and reuses the tag freed last, so
/// a shallow queue stays in the cache.
#[derive(Debug)]
pub struct Slots<T> {
    values: Vec<Option<T>>,
    free: Vec<Tag>,
    capacity: usize,
}

impl<T> Slots<T> {
    /// Makes room for `capacity` values.
    pub fn new(capacity: Tag) -> Self {
        let capacity = usize::from(capacity);
        Self { values: Vec::with_capacity(capacity), free: Vec::with_capacity(capacity), capacity }
    }

    /// How many values it holds.
    pub fn len(&self) -> usize {
        self.values.len() - self.free.len()
    }

    /// Whether it holds none.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Whether `insert` would fail.
    pub fn is_full(&self) -> bool {
        self.len() == self.capacity
    }

    /// Stores `value`.
    ///
    /// # Panics
    /// If the table is full.
    pub fn insert(&mut self, value: T) -> Tag {
        assert!(!self.is_full(), "the caller checks for room");
        let tag = self.free.pop().unwrap_or_else(|| {
            self.values.push(None);
            (self.values.len() - 1) as Tag
        });
        self.values[usize::from(tag)] = Some(value);
        tag
    }

    /// Takes out the value under `tag`.
    pub fn remove(&mut self, tag: Tag) -> Option<T> {
        let value = self.values.get_mut(usize::from(tag))?.take()?;
        self.free.push(tag);
        Some(value)
    }

    /// The value under `tag`, which may have come from a peer.
    pub fn get(&self, tag: Tag) -> Option<&T> {
        self.values.get(usize::from(tag))?.as_ref()
    }

    /// Like [`Self::get`], for changing the value.
    pub(crate) fn get_mut(&mut self, tag: Tag) -> Option<&mut T> {
        self.values.get_mut(usize::from(tag))?.as_mut()
    }

    /// Every value, to be changed.
    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.values.iter_mut().flatten()
    }

    /// Every value, with its tag.
    pub fn iter(&self) -> impl Iterator<Item = (Tag, &T)> {
        (0..).zip(&self.values).filter_map(|(tag, value)| Some((tag, value.as_ref()?)))
    }
}

impl<T> Index<Tag> for Slots<T> {
    type Output = T;

    fn index(&self, tag: Tag) -> &T {
        self.values[usize::from(tag)].as_ref().expect("the tag is in use")
    }
}

impl<T> IndexMut<Tag> for Slots<T> {
    fn index_mut(&mut self, tag: Tag) -> &mut T {
        self.get_mut(tag).expect("the tag is in use")
    }
}
