//! The ways in which one passphrase comes to be different bytes.
//!
//! A keyboard may compose an accent with its letter or not. An editor picks an encoding and line
//! ends, and hides spaces at the end of a line. Earlier releases wrapped a key under the very bytes
//! that they were given, so opening a pool tries those first, and then each other spelling of the
//! same text.

use icu_normalizer::{ComposingNormalizerBorrowed, DecomposingNormalizerBorrowed};
use zeroize::Zeroizing;

use super::Passphrase;

type Text = Zeroizing<String>;

const BYTE_ORDER_MARK: char = '\u{feff}';
const NO_BREAK_SPACE: char = '\u{a0}';

/// It counts first, because a string that grows leaves copies that are not wiped.
fn collect<I: Iterator<Item = char>>(chars: impl Fn() -> I) -> Text {
    let mut text = Text::new(String::with_capacity(chars().map(char::len_utf8).sum()));
    text.extend(chars());
    text
}

fn joined<'a, I: Iterator<Item = &'a str>>(lines: impl Fn() -> I, end: &'a str) -> Text {
    collect(|| lines().flat_map(|line| [end, line]).skip(1).flat_map(str::chars))
}

fn composed(text: &str) -> Text {
    collect(|| ComposingNormalizerBorrowed::new_nfc().normalize_iter(text.chars()))
}

fn decomposed(text: &str) -> Text {
    collect(|| DecomposingNormalizerBorrowed::new_nfd().normalize_iter(text.chars()))
}

fn is_printable(text: &Text) -> bool {
    !text.is_empty() && text.chars().all(|it| !it.is_control() || it.is_ascii_whitespace())
}

/// Reading a key file drops the line ends at its end, and with them half of a last big-endian unit.
fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Option<Text> {
    let units = || bytes.chunks(2).map(|pair| unit([pair[0], *pair.get(1).unwrap_or(&b'\n')]));
    char::decode_utf16(units()).try_for_each(|it| it.map(drop)).ok()?;
    let whole = collect(|| char::decode_utf16(units()).flatten());
    let line = whole.trim_start_matches(BYTE_ORDER_MARK).trim_end_matches(['\r', '\n']);
    Some(collect(|| line.chars())).filter(is_printable)
}

/// The text of bytes that leave no doubt about their encoding.
fn certain_text(bytes: &[u8]) -> Option<Text> {
    match bytes {
        [0xff, 0xfe, ..] => from_utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] => from_utf16(bytes, u16::from_be_bytes),
        _ => str::from_utf8(bytes).ok().map(|text| collect(|| text.chars())),
    }
}

/// Every text that the bytes may be. Without a byte order mark, UTF-16 shows by its zero bytes.
fn texts(bytes: &[u8]) -> Vec<Text> {
    let mut texts = Vec::from_iter(certain_text(bytes));
    if texts.is_empty() {
        let latin_1 = collect(|| bytes.iter().copied().map(char::from));
        texts.extend(Some(latin_1).filter(is_printable));
    }
    if bytes.contains(&0) && !matches!(bytes, [0xff, 0xfe, ..] | [0xfe, 0xff, ..]) {
        texts.extend(from_utf16(bytes, u16::from_le_bytes));
        texts.extend(from_utf16(bytes, u16::from_be_bytes));
    }
    texts
}

/// The spelling to wrap a key under: composed UTF-8, or `given` itself if that is not text.
pub fn usual(given: &[u8]) -> Passphrase {
    certain_text(given)
        .map_or_else(|| given.to_vec(), |it| composed(&it).as_bytes().to_vec())
        .into()
}

/// The spellings to try, each once. They start with `given`, and include the usual one.
pub(super) fn all(given: &[u8]) -> Vec<Passphrase> {
    let mut spellings = vec![Passphrase::new(given.to_vec())];
    for text in texts(given) {
        let lines = || text.split("\r\n").flat_map(|part| part.split(['\r', '\n']));
        let (unix, windows) = (joined(lines, "\n"), joined(lines, "\r\n"));
        let trimmed = joined(|| unix.trim_end().lines().map(str::trim_end), "\n");
        let spaced =
            collect(|| trimmed.chars().map(|it| if it == NO_BREAK_SPACE { ' ' } else { it }));
        for lines in [text, unix, windows, trimmed, spaced].into_iter().filter(|it| !it.is_empty())
        {
            for form in [composed(&lines), decomposed(&lines), lines] {
                if spellings.iter().all(|known| **known != form.as_bytes()) {
                    spellings.push(form.as_bytes().to_vec().into());
                }
            }
        }
    }
    spellings
}

/// What is odd about a passphrase that opens nothing, if anything is.
pub(super) fn oddity(given: &[u8]) -> Option<&'static str> {
    let is_blank = |it: char| it.is_whitespace() || it.is_control();
    match certain_text(given).filter(|text| !text.contains('\0')) {
        None => Some("it is not UTF-8 text, so if it holds a typed passphrase, save it as UTF-8"),
        Some(text) if text.starts_with(is_blank) || text.ends_with(is_blank) => {
            Some("it begins or ends with a space or another invisible character, which counts")
        }
        Some(text) if text.contains('\n') => Some("it has several lines, and all of them count"),
        Some(_) => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const COMPOSED: &str = "cr\u{e8}me br\u{fb}l\u{e9}e";
    const DECOMPOSED: &str = "cre\u{300}me bru\u{302}le\u{301}e";
    const MIXED: &str = "cr\u{e8}me bru\u{302}le\u{301}e";

    fn opens(given: &[u8], wrapped_under: &[u8]) -> bool {
        all(given).iter().any(|spelling| **spelling == wrapped_under)
    }

    #[test]
    fn accents_match_however_they_were_and_are_composed() {
        for given in [COMPOSED, DECOMPOSED, MIXED] {
            assert_eq!(*usual(given.as_bytes()), COMPOSED.as_bytes());
            for earlier in [COMPOSED, DECOMPOSED, given] {
                assert!(opens(given.as_bytes(), earlier.as_bytes()));
            }
            assert!(!opens(given.as_bytes(), b"creme brulee"));
        }
    }

    #[test]
    fn other_encodings_and_line_ends_match() {
        for unit in [u16::to_le_bytes, u16::to_be_bytes] {
            for (mark, end) in [("\u{feff}", "\r\n"), ("\u{feff}", ""), ("", "\n"), ("", "")] {
                let text = format!("{mark}{DECOMPOSED}{end}");
                let file = Vec::from_iter(text.encode_utf16().flat_map(unit));
                let read = file.strip_suffix(b"\n").unwrap_or(&file);
                assert!(opens(read, COMPOSED.as_bytes()) && opens(read, read), "{text:?}");
            }
        }
        assert!(opens(b"cr\xe8me br\xfbl\xe9e", COMPOSED.as_bytes()));
        assert!(opens(b"a\r\nb", b"a\nb") && opens(b"a\nb", b"a\r\nb"));
        assert!(opens(b"a\rb", b"a\nb") && opens(b"a \nb\t\n  ", b"a\nb"));
        assert!(opens("a\u{a0}b".as_bytes(), b"a b") && !opens(b"a  b", b"a b"));
    }

    #[test]
    fn any_bytes_open_what_was_wrapped_under_their_usual_spelling_and_plain_text_is_tried_once() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let mut given = rng.choice([&b""[..], b"\xff\xfe", b"\xfe\xff"]).unwrap().to_vec();
            given.extend((0..rng.usize(1..12)).map(|_| rng.u8(..) >> rng.u8(..8)));
            assert!(opens(&given, &usual(&given)) && !usual(&given).is_empty(), "{given:?}");
        }
        assert_eq!(all(b"correct horse").len(), 1);
    }
}
