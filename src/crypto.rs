//! The keys of an encrypted pool, and sealing bytes with them.
//!
//! The pool key is random, and never encrypts anything itself. Each message has a key of its own,
//! derived from the pool key, the message's purpose and a random salt, so no crash can make a nonce
//! repeat under one key. The pool key is stored wrapped, under a key that Argon2id derives from the
//! passphrase.

pub mod spelling;

use argon2::{Algorithm, Argon2, Block, Params, Version};
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce};
use ring::rand::{SecureRandom, SystemRandom};
use ring::{hkdf, hmac};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::error::{Error, Result};

pub const TAG_BYTES: usize = 16;
const SALT_BYTES: usize = 16;
const KEY_BYTES: usize = 32;
const BLINDED_BYTES: usize = 20;
/// The second choice of RFC 9106. The simulator opens thousands of pools, so it takes the least.
const MEMORY_KIB: u32 = if cfg!(test) { 8 } else { 64 << 10 };
const PASSES: u32 = 3;
/// A label can be checked only once its key is unwrapped, so it must not ask for unbounded work.
const MOST_MEMORY_KIB: u32 = 1 << 20;
const MOST_PASSES: u32 = 16;

pub type Salt = [u8; SALT_BYTES];
pub type LabelTag = [u8; 32];
pub type Passphrase = Zeroizing<Vec<u8>>;

/// What a message is. One that was sealed for one purpose cannot be opened for another.
#[derive(Clone, Copy)]
pub enum Purpose {
    Key,
    Data,
    Log,
    Index,
}

impl Purpose {
    fn name(self) -> &'static [u8] {
        match self {
            Purpose::Key => b"key",
            Purpose::Data => b"data",
            Purpose::Log => b"log",
            Purpose::Index => b"index",
        }
    }
}

pub struct Key {
    secret: Zeroizing<[u8; KEY_BYTES]>,
    root: hkdf::Prk,
    names: hmac::Key,
    labels: hmac::Key,
}

/// The pool key as the labels hold it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct WrappedKey {
    memory_kib: u32,
    passes: u32,
    salt: Salt,
    #[serde(with = "serde_bytes")]
    sealed: Vec<u8>,
}

pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    SystemRandom::new().fill(&mut bytes).expect("Linux has a source of random bytes");
    bytes
}

/// Every message has its own key, so a nonce only has to tell its chunks apart.
fn nonce(chunk: usize) -> Nonce {
    let mut bytes = [0; 12];
    bytes[4..].copy_from_slice(&(chunk as u64).to_be_bytes());
    Nonce::assume_unique_for_key(bytes)
}

impl Key {
    pub fn generate() -> Key {
        Key::new(Zeroizing::new(random()))
    }

    fn new(secret: Zeroizing<[u8; KEY_BYTES]>) -> Key {
        let root = hkdf::Prk::new_less_safe(hkdf::HKDF_SHA256, &*secret);
        let derive =
            |name: &[u8]| root.expand(&[name], hmac::HMAC_SHA256).expect("a key is short").into();
        let (names, labels) = (derive(b"names"), derive(b"labels"));
        Key { secret, root, names, labels }
    }

    fn cipher(&self, purpose: Purpose, salt: &Salt) -> LessSafeKey {
        let info = [purpose.name(), salt];
        LessSafeKey::new(self.root.expand(&info, &AES_256_GCM).expect("a key is short").into())
    }

    /// Encrypts `bytes` in place. Opening them takes the same `context`, the salt and the tag.
    pub fn encrypt(
        &self,
        purpose: Purpose,
        context: &[u8],
        bytes: &mut [u8],
    ) -> (Salt, [u8; TAG_BYTES]) {
        let (salt, context) = (random(), Aad::from(context));
        let tag = self.cipher(purpose, &salt).seal_in_place_separate_tag(nonce(0), context, bytes);
        (salt, tag.expect("a message is short").as_ref().try_into().expect("the cipher's tag"))
    }

    /// Decrypts `bytes` in place. `None` unless they are authentic.
    pub fn decrypt(
        &self,
        purpose: Purpose,
        context: &[u8],
        (salt, tag): (&Salt, &[u8]),
        bytes: &mut [u8],
    ) -> Option<()> {
        let (cipher, context, tag) =
            (self.cipher(purpose, salt), Aad::from(context), tag.try_into().ok()?);
        cipher.open_in_place_separate_tag(nonce(0), context, tag, bytes, 0..).ok().map(drop)
    }

    /// Encrypts file data in place. Each chunk of `chunk_bytes` gets a tag of its own in `tags`, so
    /// that it can be decrypted without the others.
    pub fn encrypt_chunks(&self, chunk_bytes: usize, text: &mut [u8], tags: &mut [u8]) -> Salt {
        assert_eq!(text.len().div_ceil(chunk_bytes) * TAG_BYTES, tags.len());
        let salt = random();
        let cipher = self.cipher(Purpose::Data, &salt);
        let chunks = text.chunks_mut(chunk_bytes).zip(tags.chunks_mut(TAG_BYTES));
        for (number, (chunk, tag)) in chunks.enumerate() {
            let made = cipher.seal_in_place_separate_tag(nonce(number), Aad::empty(), chunk);
            tag.copy_from_slice(made.expect("a chunk is short").as_ref());
        }
        salt
    }

    /// Decrypts the chunks from the number `first` on in place. `None` unless all are authentic.
    pub fn decrypt_chunks(
        &self,
        salt: &Salt,
        chunk_bytes: usize,
        first: usize,
        text: &mut [u8],
        tags: &[u8],
    ) -> Option<()> {
        if text.is_empty() || text.len().div_ceil(chunk_bytes) * TAG_BYTES != tags.len() {
            return None;
        }
        let cipher = self.cipher(Purpose::Data, salt);
        let chunks = text.chunks_mut(chunk_bytes).zip(tags.chunks(TAG_BYTES));
        (first..).zip(chunks).try_for_each(|(number, (chunk, tag))| {
            let (nonce, tag) = (nonce(number), tag.try_into().ok()?);
            cipher.open_in_place_separate_tag(nonce, Aad::empty(), tag, chunk, 0..).ok().map(drop)
        })
    }

    /// A message that carries its salt: the salt, the ciphertext and the tag.
    pub fn seal(&self, purpose: Purpose, context: &[u8], plain: &[u8]) -> Vec<u8> {
        let mut sealed = [&[0; SALT_BYTES], plain, &[0; TAG_BYTES]].concat();
        let (salt, rest) = sealed.split_at_mut(SALT_BYTES);
        let (text, tag) = rest.split_at_mut(plain.len());
        let made = self.encrypt(purpose, context, text);
        salt.copy_from_slice(&made.0);
        tag.copy_from_slice(&made.1);
        sealed
    }

    pub fn open(&self, purpose: Purpose, context: &[u8], sealed: &[u8]) -> Option<Vec<u8>> {
        let (salt, rest) = sealed.split_first_chunk()?;
        let (text, tag) = rest.split_last_chunk::<TAG_BYTES>()?;
        let mut bytes = text.to_vec();
        self.decrypt(purpose, context, (salt, tag), &mut bytes).map(|()| bytes)
    }

    /// What stands for `name` in the keys of the index. It differs for each `holder`.
    pub fn blind(&self, holder: u64, name: &[u8]) -> Vec<u8> {
        let tag = hmac::sign(&self.names, &[&holder.to_be_bytes(), name].concat());
        tag.as_ref()[..BLINDED_BYTES].to_vec()
    }

    pub fn label_tag(&self, label: &[u8]) -> LabelTag {
        hmac::sign(&self.labels, label).as_ref().try_into().expect("the hash's length")
    }

    pub fn is_label_tag(&self, label: &[u8], tag: &LabelTag) -> bool {
        hmac::verify(&self.labels, label, tag).is_ok()
    }

    pub fn wrap(&self, passphrase: &[u8]) -> WrappedKey {
        let mut wrapped = WrappedKey {
            memory_kib: MEMORY_KIB,
            passes: PASSES,
            salt: random(),
            sealed: Vec::new(),
        };
        let wrapper = wrapped.wrapper(passphrase).expect("the costs are within their limits");
        wrapped.sealed = wrapper.seal(Purpose::Key, &[], &*self.secret);
        wrapped
    }
}

impl WrappedKey {
    fn wrapper(&self, passphrase: &[u8]) -> Option<Key> {
        let params = Params::new(self.memory_kib, self.passes, 1, Some(KEY_BYTES)).ok();
        let is_bounded = self.memory_kib <= MOST_MEMORY_KIB && self.passes <= MOST_PASSES;
        let params = params.filter(|_| is_bounded)?;
        // The last of these blocks gives the secret, and Argon2 frees its own without wiping them.
        let mut memory = Zeroizing::new(vec![Block::new(); params.block_count()]);
        let mut secret = Zeroizing::new([0; KEY_BYTES]);
        Argon2::new(Algorithm::Argon2id, Version::V0x13, params)
            .hash_password_into_with_memory(passphrase, &self.salt, &mut *secret, &mut memory[..])
            .ok()?;
        Some(Key::new(secret))
    }

    /// The pool key, if it is wrapped under these very bytes.
    pub fn unwrap_exactly(&self, passphrase: &[u8]) -> Option<Key> {
        let opened = self.wrapper(passphrase)?.open(Purpose::Key, &[], &self.sealed)?;
        Some(Key::new(Zeroizing::new(Zeroizing::new(opened)[..].try_into().ok()?)))
    }

    /// Tries each spelling of the passphrase.
    pub fn unwrap(&self, passphrase: &[u8]) -> Result<Key> {
        spelling::all(passphrase).iter().find_map(|it| self.unwrap_exactly(it)).ok_or_else(|| {
            let oddity =
                spelling::oddity(passphrase).map_or(String::new(), |it| format!(" ({it})"));
            Error::Refused(format!(
                "the passphrase or key file is not this pool's{oddity}; nothing was changed"
            ))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_opens_only_unchanged_and_with_its_key_purpose_and_context() {
        let key = Key::generate();
        let sealed = key.seal(Purpose::Log, b"here", b"secret");
        assert_ne!(sealed, key.seal(Purpose::Log, b"here", b"secret"));
        assert_eq!(key.open(Purpose::Log, b"here", &sealed).unwrap(), b"secret");
        assert!(key.open(Purpose::Log, b"there", &sealed).is_none());
        assert!(key.open(Purpose::Index, b"here", &sealed).is_none());
        assert!(Key::generate().open(Purpose::Log, b"here", &sealed).is_none());
        for at in 0..sealed.len() {
            let mut changed = sealed.clone();
            changed[at] ^= 1;
            assert!(key.open(Purpose::Log, b"here", &changed).is_none());
            assert!(key.open(Purpose::Log, b"here", &sealed[..at]).is_none());
        }
    }

    #[test]
    fn a_wrapped_key_needs_its_passphrase_and_cannot_ask_for_unbounded_work() {
        let key = Key::generate();
        let wrapped = key.wrap(b"right");
        assert_eq!(wrapped.unwrap(b"right").unwrap().blind(1, b"a"), key.blind(1, b"a"));
        assert!(wrapped.unwrap(b"wrong").is_err());
        assert!(WrappedKey { memory_kib: u32::MAX, ..wrapped.clone() }.unwrap(b"right").is_err());
        assert!(WrappedKey { passes: u32::MAX, ..wrapped }.unwrap(b"right").is_err());
    }
}
