//! What the NVMe specifications define. No I/O.
