//! The field of bytes. Its polynomial and generator are part of the on-disk format.

use super::{Element, Field};

const POLYNOMIAL: Element = 0x11d;

/// Two periods, so that a sum of two logarithms needs no reduction.
static POWERS: [Element; 510] = {
    let mut powers = [1; 510];
    let mut exponent = 1;
    while exponent < powers.len() {
        let doubled = powers[exponent - 1] << 1;
        powers[exponent] = if doubled > 255 { doubled ^ POLYNOMIAL } else { doubled };
        exponent += 1;
    }
    powers
};

static LOGARITHMS: [u8; 256] = {
    let mut logarithms = [0; 256];
    let mut exponent = 0;
    while exponent < 255 {
        logarithms[POWERS[exponent] as usize] = exponent as u8;
        exponent += 1;
    }
    logarithms
};

/// GF(256) with the polynomial x⁸ + x⁴ + x³ + x² + 1 (0x11d) and the generator 2.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Gf256;

fn logarithm(a: Element) -> usize {
    usize::from(LOGARITHMS[usize::from(a)])
}

impl Field for Gf256 {
    fn order(&self) -> usize {
        256
    }

    fn characteristic(&self) -> usize {
        2
    }

    #[inline]
    fn add(&self, a: Element, b: Element) -> Element {
        a ^ b
    }

    #[inline]
    fn sub(&self, a: Element, b: Element) -> Element {
        a ^ b
    }

    #[inline]
    fn mul(&self, a: Element, b: Element) -> Element {
        if a == 0 || b == 0 {
            return 0;
        }
        POWERS[logarithm(a) + logarithm(b)]
    }

    fn inv(&self, a: Element) -> Element {
        assert_ne!(a, 0, "zero has no inverse");
        POWERS[255 - logarithm(a)]
    }

    fn exp(&self, exponent: isize) -> Element {
        POWERS[exponent.rem_euclid(255) as usize]
    }
}
