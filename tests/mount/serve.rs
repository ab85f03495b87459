//! `ebbfs serve`.
