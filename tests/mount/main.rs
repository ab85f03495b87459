//! Tests on real mounts. They need root and /dev/fuse, and fail without them.

mod allow_root;
mod cli;
mod contents;
mod conversions;
mod fault_scripts;
mod healing;
mod init;
mod lifecycle;
mod media;
mod names;
mod programs;
mod rig;
mod shell;
mod site;
mod space;
mod stored_pool;
mod tuning;
