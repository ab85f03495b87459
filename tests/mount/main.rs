//! Tests on real mounts. They need root and /dev/fuse, and fail without them.

mod cli;

mod site;
