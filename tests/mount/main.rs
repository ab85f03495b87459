//! Tests on real mounts. They need root and /dev/fuse, and fail without them.

mod allow_root;
mod cli;
mod contents;
mod conversions;
mod domains;
mod fault_scripts;
mod filling;
mod healing;
mod init;
mod large_calls;
mod lifecycle;
mod machine;
mod media;
mod metadata;
mod names;
mod one_writer;
mod programs;
mod rebalancing;
mod repair_delay;
mod reporting;
mod rig;
mod shell;
mod site;
mod space;
mod stored_pool;
mod tuning;
