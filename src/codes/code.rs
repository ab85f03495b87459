//! A systematic linear code, held as its parity matrix. The matrix always has the shape that the
//! rung and α give.

use super::{Error, Rung};
use crate::gf::{Field, Gf256, Matrix};

/// The most sub-symbols in a shard. More would cut reads too small for a disk.
pub(super) const MAX_ALPHA: usize = 64;

pub(super) fn check_alpha(alpha: usize) -> Result<(), Error> {
    match alpha {
        1..=MAX_ALPHA => Ok(()),
        _ => Err(Error(format!("alpha must be from 1 to {MAX_ALPHA}, not {alpha}"))),
    }
}

/// A code whose shards each hold α sub-symbols. α is 1 unless the ladder has piggybacks.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Code<F: Field = Gf256> {
    field: F,
    rung: Rung,
    alpha: usize,
    parity: Matrix,
}

impl<F: Field> Code<F> {
    pub(super) fn new(field: &F, rung: Rung, parity: Matrix) -> Self {
        let alpha = parity.rows() / rung.r;
        assert_eq!((parity.rows(), parity.columns()), (rung.r * alpha, rung.k * alpha));
        Self { field: field.clone(), rung, alpha, parity }
    }

    /// The numbers of data and parity shards.
    pub fn rung(&self) -> Rung {
        self.rung
    }

    /// The number of sub-symbols in each shard.
    pub fn alpha(&self) -> usize {
        self.alpha
    }

    /// The matrix that gives the parities from the data: row `parity * alpha + sub`, column
    /// `shard * alpha + sub`. The paper's P is its transpose.
    pub fn parity(&self) -> &Matrix {
        &self.parity
    }

    pub(super) fn field(&self) -> &F {
        &self.field
    }

    /// Independent copies of this code side by side, with `alpha` sub-symbols in all.
    pub(super) fn repeated_to(self, alpha: usize) -> Self {
        if alpha == self.alpha {
            return self;
        }
        let copy = |index: usize| index % alpha / self.alpha;
        let inner = |index: usize| index / alpha * self.alpha + index % self.alpha;
        let parity = Matrix::from_fn(self.rung.r * alpha, self.rung.k * alpha, |row, column| {
            if copy(row) == copy(column) { self.parity[(inner(row), inner(column))] } else { 0 }
        });
        Self::new(&self.field, self.rung, parity)
    }
}

impl Code {
    /// [`Code::parity`], row by row.
    pub fn parity_bytes(&self) -> Vec<u8> {
        self.parity.entries().iter().map(|&entry| entry as u8).collect()
    }

    /// The code that [`Code::parity_bytes`] came from. Checks the shape, not that it is MDS.
    pub fn from_parity_bytes(rung: Rung, alpha: usize, bytes: &[u8]) -> Result<Self, Error> {
        rung.checked()?;
        check_alpha(alpha)?;
        let (rows, columns) = (rung.r.saturating_mul(alpha), rung.k.saturating_mul(alpha));
        if rows.checked_mul(columns) != Some(bytes.len()) {
            return Err(Error(format!(
                "the parity matrix of {rung} with alpha {alpha} has {rows} x {columns} entries, \
                 not {}",
                bytes.len()
            )));
        }
        let entry = |row, column| u8::into(bytes[row * columns + column]);
        Ok(Self::new(&Gf256, rung, Matrix::from_fn(rows, columns, entry)))
    }
}
