//! Tests on real mounts. They need root and /dev/fuse, and fail without them.

mod cli;

mod contents;
mod names;
mod programs;
mod shell;
mod space;

mod site;
