//! Records that each describe a range of some address space, keyed by where that range starts. The
//! ranges of one space never overlap.

use std::ops::Range;

use crate::error::Result;
use crate::meta::Tables;
use crate::meta::schema::{Extent, Key, Past, Record, Reference, Share};

/// Records are joined only up to this length, which bounds the work of dropping one.
pub const LONGEST_BYTES: u64 = 8 << 20;

pub trait Span: Copy {
    fn len(&self) -> u64;
    /// What describes `len` of its bytes, from `skip` on. With `skip` at its end, this is what a
    /// record has to be in order to continue it.
    fn part(&self, skip: u64, len: u64) -> Self;
}

impl Span for Extent {
    fn len(&self) -> u64 {
        self.len
    }
    fn part(&self, skip: u64, len: u64) -> Self {
        Extent { offset: self.offset + skip, len, ..*self }
    }
}

impl Span for Reference {
    fn len(&self) -> u64 {
        self.len
    }
    fn part(&self, skip: u64, len: u64) -> Self {
        Reference { address: self.address + skip, len }
    }
}

impl Span for Share {
    fn len(&self) -> u64 {
        self.len
    }
    fn part(&self, _: u64, len: u64) -> Self {
        Share { len, ..*self }
    }
}

impl Span for Past {
    fn len(&self) -> u64 {
        self.len
    }
    fn part(&self, skip: u64, len: u64) -> Self {
        Past { address: self.address.map(|address| address + skip), len }
    }
}

/// The part of a span that lies within `range`, which may be empty.
pub fn clip<S: Span>((start, span): (u64, S), range: &Range<u64>) -> (u64, S) {
    let [from, to] = [range.start, range.end].map(|edge| edge.clamp(start, start + span.len()));
    (from, span.part(from - start, to.saturating_sub(from)))
}

/// The records of `space` that overlap `range`, whole and in order.
pub fn overlapping<P: Key + Copy, S: Span + Record<Key = (P, u64)>>(
    tables: &Tables,
    space: P,
    range: Range<u64>,
) -> impl Iterator<Item = Result<(u64, S)>> {
    let Range { start, end } = range;
    let scan =
        move |first, last, backwards| tables.scan::<S>((space, first)..=(space, last), backwards);
    let around = (start < end).then(|| scan(0, start, true).take(1)).into_iter().flatten();
    let later = std::iter::once(()).filter(move |()| start.saturating_add(1) < end);
    let found = around.chain(later.flat_map(move |()| scan(start + 1, end - 1, false)));
    let found = found.map(|entry| entry.map(|((_, at), span)| (at, span)));
    found.filter(move |entry| !matches!(entry, Ok((at, span)) if at + span.len() <= start))
}

/// Like `overlapping`, for a caller that wants them all. It takes one search and not two.
pub fn all_overlapping<P: Key + Copy, S: Span + Record<Key = (P, u64)>>(
    tables: &Tables,
    space: P,
    range: Range<u64>,
) -> Result<Vec<(u64, S)>> {
    let mut found = Vec::new();
    if range.is_empty() {
        return Ok(found);
    }
    for entry in tables.scan::<S>((space, 0)..=(space, range.end - 1), true) {
        let ((_, at), span) = entry?;
        found.extend((at + span.len() > range.start).then_some((at, span)));
        if at <= range.start {
            break;
        }
    }
    found.reverse();
    Ok(found)
}

/// Adds a record where `space` has none, and joins it to the one before if it continues that.
pub fn insert<P: Key + Copy, S: Span + PartialEq + Record<Key = (P, u64)>>(
    tables: &mut Tables,
    space: P,
    (start, span): (u64, S),
) -> Result<()> {
    let before = overlapping::<P, S>(tables, space, start.saturating_sub(1)..start).next();
    let is_continued = |(_, old): &(u64, S)| {
        old.len() + span.len() <= LONGEST_BYTES && old.part(old.len(), span.len()) == span
    };
    match before.transpose()?.filter(is_continued) {
        Some((at, old)) => tables.put(&(space, at), &old.part(0, old.len() + span.len())),
        None => tables.put(&(space, start), &span),
    }
    Ok(())
}

/// Takes `range` out of `space`, and returns the parts that were in it, in order.
pub fn remove<P: Key + Copy, S: Span + Record<Key = (P, u64)>>(
    tables: &mut Tables,
    space: P,
    range: Range<u64>,
) -> Result<Vec<(u64, S)>> {
    let found = all_overlapping::<P, S>(tables, space, range.clone())?;
    for &whole in &found {
        let [before, after] = [0..range.start, range.end..u64::MAX].map(|it| clip(whole, &it));
        match before.1.len() {
            0 => tables.delete::<S>(&(space, whole.0)),
            _ => tables.put(&(space, whole.0), &before.1),
        }
        if after.1.len() > 0 {
            tables.put(&(space, after.0), &after.1);
        }
    }
    Ok(found.into_iter().map(|whole| clip(whole, &range)).collect())
}

/// The parts of `range` that lie between `spans`, which are in order.
pub fn gaps<S: Span>(range: Range<u64>, spans: &[(u64, S)]) -> Vec<Range<u64>> {
    let starts = [range.start].into_iter().chain(spans.iter().map(|(at, span)| at + span.len()));
    let ends = spans.iter().map(|(at, _)| *at).chain([range.end]);
    let between = starts.zip(ends).map(|(start, end)| start.max(range.start)..end.min(range.end));
    between.filter(|gap| !gap.is_empty()).collect()
}
