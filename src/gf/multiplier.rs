//! A GF(256) matrix times byte buffers, on the widest vector instructions that the CPU has.
//!
//! This is the only user of `rusty_erasure`. It calls the kernels directly, because that crate's
//! own matrix type stops at 256 rows and columns together.

use std::collections::BTreeMap;

use rusty_erasure::kernel::Kernels;

use super::Matrix;

/// A matrix with its multiplication tables prepared.
#[derive(Clone, Debug)]
pub(crate) struct Multiplier {
    kernels: Kernels,
    rows: usize,
    columns: usize,
    blocks: Vec<Block>,
}

/// Rows that are non-zero in the same columns. The kernels multiply by zero at full price, and
/// the matrices of piggybacked codes and of splits are mostly zero.
#[derive(Clone, Debug)]
struct Block {
    rows: Vec<usize>,
    columns: Vec<usize>,
    tables: Vec<u8>,
    /// A single row of ones, which is how the default code rebuilds one lost shard.
    is_sum: bool,
}

impl Multiplier {
    pub(crate) fn new(matrix: &Matrix) -> Self {
        Self::with_kernels(matrix, rusty_erasure::best_kernels())
    }

    fn with_kernels(matrix: &Matrix, kernels: Kernels) -> Self {
        let mut rows_by_support: BTreeMap<Vec<usize>, Vec<usize>> = BTreeMap::new();
        for row in 0..matrix.rows() {
            let support = (0..matrix.columns()).filter(|&column| matrix[(row, column)] != 0);
            rows_by_support.entry(support.collect()).or_default().push(row);
        }
        let prepare = |(columns, rows): (Vec<usize>, Vec<usize>)| {
            let coefficients: Vec<u8> = rows
                .iter()
                .flat_map(|&row| columns.iter().map(move |&column| matrix[(row, column)] as u8))
                .collect();
            Block {
                tables: (kernels.init)(&coefficients),
                is_sum: rows.len() == 1 && coefficients.iter().all(|&factor| factor == 1),
                rows,
                columns,
            }
        };
        Self {
            kernels,
            rows: matrix.rows(),
            columns: matrix.columns(),
            blocks: rows_by_support.into_iter().map(prepare).collect(),
        }
    }

    /// Overwrites each output with its row's combination of the inputs.
    pub(crate) fn apply(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        assert_eq!(inputs.len(), self.columns, "one input for each column");
        assert_eq!(outputs.len(), self.rows, "one output for each row");
        let Some(length) = outputs.first().map(|output| output.len()) else {
            return;
        };
        assert!(
            inputs.iter().all(|input| input.len() == length)
                && outputs.iter().all(|output| output.len() == length),
            "buffers of one length"
        );
        if let [block] = &self.blocks[..]
            && block.columns.len() == self.columns
        {
            return self.multiply(block, inputs, outputs);
        }
        let mut unwritten: Vec<&mut [u8]> = outputs.iter_mut().map(|out| &mut **out).collect();
        for block in &self.blocks {
            let inputs: Vec<_> = block.columns.iter().map(|&column| inputs[column]).collect();
            let take = |&row: &usize| std::mem::take(&mut unwritten[row]);
            let mut outputs: Vec<_> = block.rows.iter().map(take).collect();
            self.multiply(block, &inputs, &mut outputs);
        }
    }

    fn multiply(&self, block: &Block, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        match inputs {
            [] => outputs.iter_mut().for_each(|output| output.fill(0)),
            [only] if block.is_sum => outputs[0].copy_from_slice(only),
            _ if block.is_sum => rusty_erasure::raid::xor_gen(inputs, outputs[0])
                .expect("two or more buffers of one length"),
            _ => (self.kernels.encode)(&block.tables, inputs, outputs),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::gf::{Element, Gf256};

    fn assert_matches_scalar(matrix: &Matrix, kernels: Kernels, length: usize, seed: u64) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut buffers = |count| -> Vec<Vec<u8>> {
            (0..count).map(|_| (0..length).map(|_| rng.u8(..)).collect()).collect()
        };
        let (inputs, mut outputs) = (buffers(matrix.columns()), buffers(matrix.rows()));
        Multiplier::with_kernels(matrix, kernels).apply(
            &inputs.iter().map(Vec::as_slice).collect::<Vec<_>>(),
            &mut outputs.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>(),
        );
        let bytes_at = |buffers: &[Vec<u8>], at: usize| -> Vec<Element> {
            buffers.iter().map(|buffer| buffer[at].into()).collect()
        };
        for at in 0..length {
            let expected = matrix.times(&Gf256, &bytes_at(&inputs, at));
            assert_eq!(bytes_at(&outputs, at), expected, "{} at {at} of {length}", kernels.name);
        }
    }

    #[test]
    fn every_kernel_matches_scalar_arithmetic_for_any_shape_and_length() {
        let mut rng = fastrand::Rng::with_seed(1);
        let names = ["auto", "scalar", "ssse3", "avx2", "gfni", "neon"];
        let shapes =
            [(1, 1), (2, 0), (1, 4), (2, 5), (3, 6), (5, 3), (24, 144), (3, 255), (9, 300)];
        for kernels in names.into_iter().filter_map(rusty_erasure::kernels_named) {
            for (rows, columns) in shapes {
                let dense = Matrix::from_fn(rows, columns, |_, _| rng.u16(1..256));
                let sparse = Matrix::from_fn(rows, columns, |row, column| {
                    if (row + column) % 3 == 0 { rng.u16(..256) } else { 0 }
                });
                let ones = Matrix::from_fn(rows, columns, |row, column| (column >= row).into());
                for length in [0, 1, 31, 64, 255] {
                    assert_matches_scalar(&ones, kernels, length, rng.u64(..));
                    assert_matches_scalar(&dense, kernels, length, rng.u64(..));
                    assert_matches_scalar(&sparse, kernels, length, rng.u64(..));
                }
            }
        }
    }
}
