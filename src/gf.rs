//! Finite fields, matrices over them, and the vectorised product of a matrix and byte buffers.
//!
//! Pools use [`Gf256`]. [`Gf`] is any other small field, so that the code which runs a pool also
//! reproduces the examples in the literature.

mod gf256;
mod matrix;
mod multiplier;
mod prime_power;

use std::fmt::Debug;

pub use gf256::Gf256;
pub use matrix::Matrix;
pub(crate) use multiplier::Multiplier;
pub use prime_power::Gf;
pub(crate) use prime_power::characteristic_of;

/// An element of a field of order pᵐ: an integer below pᵐ whose digits in base p are the
/// coefficients of a polynomial.
pub type Element = u16;

/// A finite field. Its methods may panic on an [`Element`] that is not below [`Field::order`].
pub trait Field: Clone + Debug + Eq + Send + Sync {
    /// The number of elements, q.
    fn order(&self) -> usize;

    /// The prime that divides the order.
    fn characteristic(&self) -> usize;

    /// `a + b`.
    fn add(&self, a: Element, b: Element) -> Element;

    /// `a - b`.
    fn sub(&self, a: Element, b: Element) -> Element;

    /// `a * b`.
    fn mul(&self, a: Element, b: Element) -> Element;

    /// `1 / a`.
    ///
    /// # Panics
    /// If `a` is zero.
    fn inv(&self, a: Element) -> Element;

    /// The field's generator raised to `exponent`, which may be negative.
    fn exp(&self, exponent: isize) -> Element;
}

/// `target -= factor * source`, the step of every elimination.
pub(crate) fn subtract_scaled<F: Field>(
    field: &F,
    target: &mut [Element],
    factor: Element,
    source: &[Element],
) {
    if factor == 0 {
        return;
    }
    for (entry, &term) in target.iter_mut().zip(source) {
        if term != 0 {
            *entry = field.sub(*entry, field.mul(factor, term));
        }
    }
}

/// `target *= factor`.
pub(crate) fn scale<F: Field>(field: &F, target: &mut [Element], factor: Element) {
    for entry in target {
        *entry = field.mul(*entry, factor);
    }
}
