//! Remote storage. Nothing here knows of a guest.
