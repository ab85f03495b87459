//! Files: their records, their contents, and what snapshots keep of both.
//!
//! | module | job |
//! | --- | --- |
//! | `records` | inodes, names and attributes; `versions` keeps their old values, and `snapshots` lists the snapshots |
//! | `quotas` | the limits of folders, users and groups, and what they use |
//! | `contents` | where each byte of a file is, and the changes to that |
//! | `read`, `readahead` | reading file data from the shards |
//! | `snapshot_sweep`, `compaction` | the intents that free deleted snapshots and encode frames anew |
//! | `reference_search`, `tag_check` | the searches and checks of a scrub and of `snapshot list` |

mod compaction;
pub(super) mod contents;
mod quotas;
mod read;
mod readahead;
mod records;
mod reference_search;
mod snapshot_sweep;
mod snapshots;
mod tag_check;
mod versions;

pub use compaction::{FragmentJoining, FrameCompaction};
pub use contents::{Comparison, CopyRange, Encoding, Holding, Payload, Progress};
pub use read::{Bytes, FileReader, Reading};
pub(super) use readahead::{Drives, Streams};
pub use records::{ACL_NAMES, Files};
pub use reference_search::LostFiles;
pub(super) use reference_search::PrivateBytes;
pub use snapshot_sweep::SnapshotSweep;
pub use tag_check::TagCheck;
