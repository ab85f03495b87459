//! Records that each describe a range of some address space, keyed by where that range starts. The
//! ranges of one space never overlap.

use std::ops::{Range, RangeInclusive};

use crate::error::Result;
use crate::meta::Tables;
use crate::meta::schema::{Extent, Key, Past, Record, Reference, Share};

/// Records are joined only up to this length, because format 2's writers drop one in a single step.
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

/// The parts of `spans` that lie within `range`.
pub fn clip_all<S: Span>(
    spans: impl IntoIterator<Item = (u64, S)>,
    range: &Range<u64>,
) -> Vec<(u64, S)> {
    spans.into_iter().map(|span| clip(span, range)).filter(|(_, span)| span.len() > 0).collect()
}

/// The first `limit` records of `space` that overlap `range`, whole and in order. If there are
/// more, it moves the end of `range` to where the next one starts.
pub fn first<P: Key + Copy, S: Span + Record<Key = (P, u64)>>(
    tables: &Tables,
    space: P,
    range: &mut Range<u64>,
    limit: usize,
) -> Result<Vec<(u64, S)>> {
    let scan = |starts: RangeInclusive<u64>, backwards| {
        let found = tables.scan::<S>((space, *starts.start())..=(space, *starts.end()), backwards);
        found.map(|entry| entry.map(|((_, at), span)| (at, span)))
    };
    first_of(scan, S::len, range, limit)
}

/// Like `first`, for any records that `scan` finds by where they start, in either direction.
pub fn first_of<R, I: Iterator<Item = Result<(u64, R)>>>(
    scan: impl Fn(RangeInclusive<u64>, bool) -> I,
    len: impl Fn(&R) -> u64,
    range: &mut Range<u64>,
    limit: usize,
) -> Result<Vec<(u64, R)>> {
    let mut found = Vec::new();
    if range.is_empty() {
        return Ok(found);
    }
    // A range seldom holds more than the limit, and from its end it takes one search and not two.
    for entry in scan(0..=range.end - 1, true) {
        let (at, record) = entry?;
        found.extend((at + len(&record) > range.start).then_some((at, record)));
        if at <= range.start || found.len() > limit {
            break;
        }
    }
    if found.len() <= limit {
        found.reverse();
        return Ok(found);
    }
    let around = scan(0..=range.start, true).next().transpose()?;
    let around = around.filter(|(at, record)| at + len(record) > range.start).map(Ok);
    let all = around.into_iter().chain(scan(range.start + 1..=range.end - 1, false));
    found = all.take(limit + 1).collect::<Result<_>>()?;
    range.end = found.pop().expect("there are more than the limit").0;
    Ok(found)
}

/// The record of `space` that holds the byte before `offset`.
pub fn before<P: Key + Copy, S: Span + Record<Key = (P, u64)>>(
    tables: &Tables,
    space: P,
    offset: u64,
) -> Result<Option<(u64, S)>> {
    Ok(first(tables, space, &mut (offset.saturating_sub(1)..offset), 1)?.pop())
}

/// Adds a record where `space` has none, and joins it to the one before if it continues that.
pub fn insert<P: Key + Copy, S: Span + PartialEq + Record<Key = (P, u64)>>(
    tables: &mut Tables,
    space: P,
    (start, span): (u64, S),
) -> Result<()> {
    let is_continued = |(_, old): &(u64, S)| {
        old.len() + span.len() <= LONGEST_BYTES && old.part(old.len(), span.len()) == span
    };
    match before::<P, S>(tables, space, start)?.filter(is_continued) {
        Some((at, old)) => tables.put(&(space, at), &old.part(0, old.len() + span.len())),
        None => tables.put(&(space, start), &span),
    }
    Ok(())
}

/// Takes `range` out of the records `found`, which are whole and are all that `space` has there.
pub fn remove<P: Key + Copy, S: Span + Record<Key = (P, u64)>>(
    tables: &mut Tables,
    space: P,
    range: &Range<u64>,
    found: &[(u64, S)],
) {
    for &whole in found.iter().filter(|whole| clip(**whole, range).1.len() > 0) {
        let [before, after] = [0..range.start, range.end..u64::MAX].map(|it| clip(whole, &it));
        match before.1.len() {
            0 => tables.delete::<S>(&(space, whole.0)),
            _ => tables.put(&(space, whole.0), &before.1),
        }
        if after.1.len() > 0 {
            tables.put(&(space, after.0), &after.1);
        }
    }
}

/// The parts of `range` that lie between `spans`, which are in order.
pub fn gaps<S: Span>(range: Range<u64>, spans: &[(u64, S)]) -> Vec<Range<u64>> {
    let starts = [range.start].into_iter().chain(spans.iter().map(|(at, span)| at + span.len()));
    let ends = spans.iter().map(|(at, _)| *at).chain([range.end]);
    let between = starts.zip(ends).map(|(start, end)| start.max(range.start)..end.min(range.end));
    between.filter(|gap| !gap.is_empty()).collect()
}
