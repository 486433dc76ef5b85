//! Code that only tests and fuzzers use. It is no part of the API.

pub mod blk;
pub mod nvme;

/// Fails to compile unless a type has this size, and each of its fields has this offset.
#[cfg(test)]
macro_rules! assert_layout {
    ($type:ty, $size:literal, { $($field:ident: $offset:literal),* $(,)? }) => {
        const _: () = assert!(size_of::<$type>() == $size);
        $(const _: () = assert!(std::mem::offset_of!($type, $field) == $offset);)*
    };
}
#[cfg(test)]
pub(crate) use assert_layout;
