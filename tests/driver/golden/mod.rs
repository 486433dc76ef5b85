//! Golden tests: they compare what the binary prints, stores and sends with the files in
//! `expected/`. Users' scripts, stored catalogs and running supervisors depend on all of it, so no
//! refactoring may change it. These tests name nothing from the product's source.
//!
//! After a deliberate change, rewrite the expected files and review the diff:
//!
//! ```sh
//! VHOST_NVME_UPDATE_GOLDEN=1 cargo test --workspace --test driver golden
//! ```
//!
//! `catalog.json` is an input, and is never rewritten. Add each new field of a record to it.

mod catalog;
mod compare;
mod help;
mod json_output;
mod mask;
mod metrics;
mod openapi;
mod sample_catalog;
mod settings;
mod supervisor;
