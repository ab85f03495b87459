//! Dense matrices of field elements. A matrix does not know its field; the operations take one.

use std::ops::{Index, IndexMut};

use super::{Element, Field, scale, subtract_scaled};

/// A row-major matrix, indexed by `(row, column)`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Matrix {
    rows: usize,
    columns: usize,
    entries: Vec<Element>,
}

impl Matrix {
    /// The matrix whose entry at `(row, column)` is `entry(row, column)`.
    pub fn from_fn(
        rows: usize,
        columns: usize,
        mut entry: impl FnMut(usize, usize) -> Element,
    ) -> Self {
        let mut entries = Vec::with_capacity(rows * columns);
        for row in 0..rows {
            entries.extend((0..columns).map(|column| entry(row, column)));
        }
        Self { rows, columns, entries }
    }

    pub(crate) fn zero(rows: usize, columns: usize) -> Self {
        Self { rows, columns, entries: vec![0; rows * columns] }
    }

    /// The number of rows.
    pub fn rows(&self) -> usize {
        self.rows
    }

    /// The number of columns.
    pub fn columns(&self) -> usize {
        self.columns
    }

    /// The entries of one row.
    pub fn row(&self, row: usize) -> &[Element] {
        &self.entries[row * self.columns..][..self.columns]
    }

    pub(crate) fn row_mut(&mut self, row: usize) -> &mut [Element] {
        &mut self.entries[row * self.columns..][..self.columns]
    }

    pub(crate) fn entries(&self) -> &[Element] {
        &self.entries
    }

    /// The product with a column vector.
    ///
    /// # Panics
    /// Unless `vector` has one element for each column.
    pub fn times<F: Field>(&self, field: &F, vector: &[Element]) -> Vec<Element> {
        assert_eq!(vector.len(), self.columns, "one element for each column");
        let dot = |row| {
            let terms = self.row(row).iter().zip(vector);
            terms.fold(0, |sum, (&a, &b)| field.add(sum, field.mul(a, b)))
        };
        (0..self.rows).map(dot).collect()
    }

    /// The inverse; `None` if the matrix is singular or not square.
    pub fn inverse<F: Field>(&self, field: &F) -> Option<Self> {
        let size = self.rows;
        if size != self.columns {
            return None;
        }
        let beside_identity = |row| {
            let unit = (0..size).map(|column| Element::from(column == row));
            self.row(row).iter().copied().chain(unit).collect()
        };
        let mut rows: Vec<Vec<Element>> = (0..size).map(beside_identity).collect();
        for column in 0..size {
            let found = (column..size).find(|&row| rows[row][column] != 0)?;
            rows.swap(column, found);
            let mut pivot = rows[column].clone();
            scale(field, &mut pivot, field.inv(rows[column][column]));
            for row in &mut rows {
                let factor = row[column];
                subtract_scaled(field, row, factor, &pivot);
            }
            rows[column] = pivot;
        }
        Some(Self::from_fn(size, size, |row, column| rows[row][size + column]))
    }
}

impl Index<(usize, usize)> for Matrix {
    type Output = Element;

    fn index(&self, (row, column): (usize, usize)) -> &Element {
        &self.row(row)[column]
    }
}

impl IndexMut<(usize, usize)> for Matrix {
    fn index_mut(&mut self, (row, column): (usize, usize)) -> &mut Element {
        &mut self.row_mut(row)[column]
    }
}
