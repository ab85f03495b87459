//! Keeps the manual true: its commands parse, its links resolve, and its task pages work as written.

mod page;
mod reader;
mod references;
mod story;
mod tasks;

pub use page::Page;
pub use reader::Reader;
