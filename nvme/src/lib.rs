//! What the NVMe specifications define: commands, statuses, registers, Identify and log pages.
//!
//! Definitions only, with no I/O. Section numbers are those of NVM Express 1.4 and NVMe over
//! Fabrics 1.1. Fields keep the specifications' abbreviations, and one that counts from zero ends
//! in `_z`. Enumerations are open: an unknown code is an ordinary value.
#![no_std]
#![forbid(unsafe_code)]

#[cfg(target_endian = "big")]
compile_error!("the structures hold NVMe's little-endian fields as native integers");

/// Declares an open enumeration: a transparent integer with named values.
#[macro_export]
macro_rules! open_enum {
    ($(#[$meta:meta])* $vis:vis $name:ident: $repr:ty { $($variant:ident = $value:expr,)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
        #[derive(zerocopy::FromBytes, zerocopy::IntoBytes, zerocopy::Immutable)]
        #[derive(zerocopy::KnownLayout)]
        #[repr(transparent)]
        $vis struct $name(pub $repr);

        #[allow(missing_docs, reason = "the names are the specification's")]
        impl $name {
            $(pub const $variant: Self = Self($value);)*
        }

        impl core::fmt::Debug for $name {
            fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
                match *self {
                    $(Self::$variant => f.write_str(stringify!($variant)),)*
                    Self(other) => write!(f, "{other:#x}"),
                }
            }
        }
    };
}

/// Declares a wire structure, and pins its size at compile time.
#[macro_export]
macro_rules! wire_struct {
    ($(#[$meta:meta])* $vis:vis $name:ident [$size:expr] { $($fields:tt)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[derive(zerocopy::FromBytes, zerocopy::IntoBytes, zerocopy::Immutable)]
        #[derive(zerocopy::KnownLayout)]
        #[repr(C)]
        #[allow(missing_docs, reason = "the field names are the specification's")]
        $vis struct $name { $($fields)* }

        const _: () = assert!(size_of::<$name>() == $size);

        impl Default for $name {
            fn default() -> Self {
                zerocopy::FromZeros::new_zeroed()
            }
        }
    };
}

pub mod admin;
mod command;
pub mod discovery;
pub mod fabrics;
pub mod identify;
pub mod layout;
pub mod log;
pub mod nvm;
pub mod registers;
mod status;

pub use command::{Command, Completion, DataPointer, NSID_ALL, SglDescriptor, SglKind};
pub use status::Status;

/// Fills a fixed-width field with `text`, cut to fit and padded with `pad`.
#[must_use]
pub fn padded<const N: usize>(text: &str, pad: u8) -> [u8; N] {
    let mut field = [pad; N];
    let length = text.len().min(N);
    field[..length].copy_from_slice(&text.as_bytes()[..length]);
    field
}
