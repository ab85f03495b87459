//! The text by which a receiver tells a sender where it stopped.

use std::fmt;
use std::str::FromStr;

use crate::encoding::mix;
use crate::error::{Error, Result};
use crate::meta::schema::{Ino, Position, Receiving};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Token {
    /// Stands for the snapshot and its base.
    pub pair: u64,
    pub position: Position,
}

impl Token {
    pub fn pair(identity: u128, base: Option<u128>) -> u64 {
        identity as u64 ^ base.map_or(0, |base| mix(base as u64))
    }

    pub fn of(receiving: &Receiving) -> Token {
        Token {
            pair: Token::pair(receiving.identity, receiving.base),
            position: receiving.position,
        }
    }
}

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Position { stage, ino, offset } = self.position;
        write!(f, "{:016x}-{stage:x}-{:x}-{offset:x}", self.pair, ino.0)
    }
}

impl FromStr for Token {
    type Err = Error;

    fn from_str(text: &str) -> Result<Token> {
        let fields = text.trim().split('-').map(|field| u64::from_str_radix(field, 16).ok());
        match fields.collect::<Option<Vec<_>>>().as_deref() {
            Some(&[pair, stage @ 0..3, ino, offset]) if Ino(ino) < Ino::RECEIVED_END => {
                Ok(Token { pair, position: Position { stage: stage as u8, ino: Ino(ino), offset } })
            }
            _ => Err(Error::Refused(
                "that is not a token for --resume; `ebbfs status` on the receiving pool shows it"
                    .into(),
            )),
        }
    }
}
