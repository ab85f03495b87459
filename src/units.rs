//! Rates, sizes, durations and text as people type and read them. Every error quotes the input,
//! names the cause and shows a form that works.

use std::fmt::{Display, Write};
use std::time::{Duration, UNIX_EPOCH};

/// The largest annual failure rate, as a fraction. A rate counts failures in a disk-year, so it
/// may pass 100%. Staying under 1000% means that a comma can only be a decimal mark.
pub const MAX_RATE: f64 = 9.99;

const SIZE_UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];

/// Seconds since the Unix epoch, as a date and time in UTC.
pub fn format_time(time_s: u64) -> impl Display {
    /// The formatter stops at the end of the year 9999.
    const LAST_S: u64 = 253_402_300_799;
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(time_s.min(LAST_S)))
}

/// A finite number with a decimal point or a decimal comma.
pub fn parse_decimal(text: &str) -> Option<f64> {
    let number: f64 = text.trim().replace(',', ".").parse().ok()?;
    // Adding zero turns -0 into 0.
    number.is_finite().then_some(number + 0.0)
}

/// A percentage such as `1.5%`, `1.5 %` or `1,5%`, as a fraction.
pub fn parse_rate(text: &str) -> Result<f64, String> {
    let text = text.trim();
    let digits = text.strip_suffix(['%', '％']);
    let Some(percent) = parse_decimal(digits.unwrap_or(text)) else {
        return Err(format!("{} is not a rate; write a percentage such as 1.5%", quoted(text)));
    };
    if digits.is_none() && percent >= 0.0 {
        return Err(format!(
            "the rate {} is ambiguous: it could be a percentage or a fraction; \
             write it with a % sign, such as {text}%",
            quoted(text)
        ));
    }
    check_rate(percent / 100.0).map_err(|cause| format!("the rate {} {cause}", quoted(text)))
}

/// Passes a fraction that can be a failure rate. The error completes "the rate ...".
pub fn check_rate(rate: f64) -> Result<f64, String> {
    if (0.0..=MAX_RATE).contains(&rate) {
        Ok(rate)
    } else if rate < 0.0 {
        Err("is negative; the lowest is 0%".to_owned())
    } else {
        Err(format!("is over the limit of {}", format_rate(MAX_RATE)))
    }
}

/// Bytes. As in coreutils, `4M` and `4MiB` count in 1024s and `4MB` in 1000s. Case is ignored.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let text = text.trim();
    let invalid = || format!("{} is not a size; write one such as 512K or 4MiB", quoted(text));
    let (digits, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let multiplier = size_multiplier(&unit.to_lowercase()).ok_or_else(invalid)?;
    let digits = digits.trim();
    let (whole, fraction) = digits.split_once(['.', ',']).unwrap_or((digits, ""));
    let all_digits = format!("{whole}{fraction}");
    if all_digits.is_empty() || !all_digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err(invalid());
    }
    if digits.contains(',') && fraction.len() == 3 {
        return Err(format!(
            "the size {} is ambiguous: the comma could mark decimals or thousands; \
             use a point or leave it out",
            quoted(text)
        ));
    }
    let too_large = || format!("the size {} is too large; the limit is 16 EiB", quoted(text));
    let scale = 10u128.checked_pow(fraction.len() as u32).ok_or_else(invalid)?;
    let mantissa: u128 = all_digits.parse().map_err(|_| too_large())?;
    if multiplier == 1 && !mantissa.is_multiple_of(scale) {
        return Err(format!(
            "the size {} is not a whole number of bytes; add a unit",
            quoted(text)
        ));
    }
    let bytes = mantissa.checked_mul(multiplier).ok_or_else(too_large)? / scale;
    u64::try_from(bytes).map_err(|_| too_large())
}

fn size_multiplier(unit: &str) -> Option<u128> {
    if matches!(unit, "" | "b" | "byte" | "bytes") {
        return Some(1);
    }
    let (prefix, rest) = unit.split_at_checked(1)?;
    let power = "kmgtpe".find(prefix)? as u32 + 1;
    match rest {
        "" | "i" | "ib" => Some(1024u128.pow(power)),
        "b" => Some(1000u128.pow(power)),
        _ => None,
    }
}

/// A duration such as `0`, `30s`, `10m`, `1h 30m` or `30d`.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let text = text.trim();
    match parse_decimal(text) {
        Some(0.0) => return Ok(Duration::ZERO),
        Some(number) if number > 0.0 => {
            return Err(format!(
                "the duration {} has no unit; add s, m, h or d, such as {text}s",
                quoted(text)
            ));
        }
        _ => {}
    }
    // Lower case keeps `10M` from meaning ten months.
    let duration =
        humantime::parse_duration(&text.to_lowercase().replace(',', ".")).map_err(|_| {
            format!("{} is not a duration; write one such as 30s, 10m or 7d", quoted(text))
        })?;
    // The limit lets callers add any duration to a clock without overflow.
    if duration > Duration::from_hours(1000 * 8766) {
        return Err(format!("the duration {} is over the limit of 1000 years", quoted(text)));
    }
    Ok(duration)
}

/// A fraction as a percentage of three significant digits: `0.5%`, `5.24%`, `16%`.
pub fn format_rate(rate: f64) -> String {
    format!("{}%", three_digits(rate * 100.0))
}

/// Three significant digits in binary units: `512 B`, `4 MiB`, `1.88 GiB`.
pub fn format_size(bytes: u64) -> String {
    let mut value = bytes as f64;
    let mut unit = 0;
    while value >= 1023.5 {
        value /= 1024.0;
        unit += 1;
    }
    format!("{} {}", three_digits(value), SIZE_UNITS[unit])
}

/// The two largest units: `250ms`, `45s`, `1h 30m`, `30d`.
pub fn format_duration(duration: Duration) -> String {
    let seconds = duration.as_secs();
    let (major, major_unit, minor, minor_unit) = match seconds {
        0 if duration.as_millis() > 0 => return format!("{}ms", duration.as_millis()),
        0..60 => return format!("{seconds}s"),
        60..3600 => (seconds / 60, 'm', seconds % 60, 's'),
        3600..86_400 => (seconds / 3600, 'h', seconds % 3600 / 60, 'm'),
        _ => (seconds / 86_400, 'd', seconds % 86_400 / 3600, 'h'),
    };
    if minor == 0 {
        format!("{major}{major_unit}")
    } else {
        format!("{major}{major_unit} {minor}{minor_unit}")
    }
}

/// Three significant digits, or all the whole ones, without trailing zeros.
pub fn three_digits(value: f64) -> String {
    let decimals = (2.0 - value.abs().log10().floor()).clamp(0.0, 6.0) as usize;
    let text = format!("{value:.decimals$}");
    if text.contains('.') {
        text.trim_end_matches('0').trim_end_matches('.').to_owned()
    } else {
        text
    }
}

/// Text that a terminal shows and does not obey: control characters, marks that reorder text and
/// bytes that are not UTF-8 become escapes.
pub fn printable(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            let reorders = matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
            if character.is_control() || reorders {
                text.extend(character.escape_default());
            } else {
                text.push(character);
            }
        }
        for byte in chunk.invalid() {
            // Writing to a String cannot fail.
            let _ = write!(text, "\\x{byte:02x}");
        }
    }
    text
}

pub fn format_seconds(seconds: u64) -> String {
    format_duration(Duration::from_secs(seconds))
}

/// "1 disk", "3 disks".
pub fn count<N: Display + PartialEq + From<u8>>(number: N, noun: &str) -> String {
    let ending = if number == N::from(1) { "" } else { "s" };
    format!("{number} {noun}{ending}")
}

/// Someone's input, made safe and short enough for an error message.
pub fn quoted(text: &str) -> String {
    match text.char_indices().nth(40) {
        Some((end, _)) => format!("\"{}...\"", printable(&text.as_bytes()[..end])),
        None => format!("\"{}\"", printable(text.as_bytes())),
    }
}

/// A text file's contents: UTF-8 or UTF-16, with or without a byte-order mark.
pub fn decode_text(bytes: &[u8]) -> Result<String, String> {
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            return Err("the text is UTF-32; save it as UTF-8".to_owned());
        }
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => decode_utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => decode_utf16(bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let valid = &bytes[..error.utf8_error().valid_up_to()];
            let line = valid.iter().filter(|&&byte| byte == b'\n').count() + 1;
            format!("line {line} is not UTF-8 text; save the file as UTF-8")
        })?,
    };
    if text.contains('\0') {
        return Err("the file is binary, not text; save it as UTF-8 text".to_owned());
    }
    Ok(text.trim_start_matches('\u{feff}').to_owned())
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, rest) = bytes.as_chunks::<2>();
    char::decode_utf16(pairs.iter().copied().map(unit))
        .collect::<Result<String, _>>()
        .ok()
        .filter(|_| rest.is_empty())
        .ok_or_else(|| "the text looks like UTF-16 but is damaged; save it as UTF-8".to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[track_caller]
    fn refused<T: std::fmt::Debug>(result: Result<T, String>, cause: &str) {
        let message = result.unwrap_err();
        assert!(message.contains(cause), "{message}");
    }

    #[test]
    fn rates_are_read_as_people_type_them() {
        for text in ["1.5%", "1.5 %", "1,5%", " 1,50\u{a0}% ", "+1.5%"] {
            assert_eq!(parse_rate(text), Ok(0.015), "{text}");
        }
        assert_eq!(parse_rate("150%"), Ok(1.5));
        assert_eq!(parse_rate("-0%").map(format_rate).unwrap(), "0%");
    }

    #[test]
    fn doubtful_rates_are_refused_with_the_cause() {
        refused(parse_rate("0.5"), "ambiguous");
        refused(parse_rate("-1%"), "negative");
        refused(parse_rate("1000%"), "limit of 999%");
        for text in ["", "%", "NaN%", "inf%", "1.5%%", "1,0.5%"] {
            refused(parse_rate(text), "not a rate");
        }
    }

    #[test]
    fn sizes_follow_coreutils() {
        for text in ["4M", "4MiB", "4 MiB", "4m", "4096k", "4194304", "4194304 B"] {
            assert_eq!(parse_size(text), Ok(4 << 20), "{text}");
        }
        assert_eq!(parse_size("4MB"), Ok(4_000_000));
        assert_eq!(parse_size("1,5G"), Ok(3 << 29));
        assert_eq!(parse_size("18446744073709551615"), Ok(u64::MAX));
        refused(parse_size("16EiB"), "too large");
        refused(parse_size("4,096K"), "ambiguous");
        refused(parse_size("1.5"), "whole number");
        for text in ["", "M", "-4M", "4X", "4é", "1.2.3M"] {
            refused(parse_size(text), "not a size");
        }
    }

    #[test]
    fn durations_need_a_unit_unless_zero() {
        for (text, seconds) in
            [("0", 0), ("30s", 30), ("10M", 600), ("1,5 h", 5400), ("30d", 2_592_000)]
        {
            assert_eq!(parse_duration(text), Ok(Duration::from_secs(seconds)), "{text}");
        }
        refused(parse_duration("30"), "no unit");
        refused(parse_duration("-3s"), "not a duration");
        refused(parse_duration("5000y"), "limit");
    }

    #[test]
    fn figures_are_shown_briefly() {
        assert_eq!([0.005, 0.052_37, 0.1, 1.0].map(format_rate), ["0.5%", "5.24%", "10%", "100%"]);
        assert_eq!(
            [0, 1000, (1 << 20) - 1, 2_013_265_920, u64::MAX].map(format_size),
            ["0 B", "1000 B", "1 MiB", "1.88 GiB", "16 EiB"]
        );
        assert_eq!(
            [0, 250, 45_000, 5_400_000, 172_800_000]
                .map(Duration::from_millis)
                .map(format_duration),
            ["0s", "250ms", "45s", "1h 30m", "2d"]
        );
    }

    #[test]
    fn names_cannot_steer_a_terminal() {
        assert_eq!(printable(b"caf\xc3\xa9\x1b[2J\n\xff"), "café\\u{1b}[2J\\n\\xff");
        assert_eq!(printable("a\u{202e}b".as_bytes()), "a\\u{202e}b");
    }

    #[test]
    fn text_is_decoded_from_what_editors_save() {
        for text in ["\u{feff}día", "día"] {
            let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.as_bytes(), &little, &big] {
                assert_eq!(decode_text(bytes).unwrap(), "día");
            }
        }
        refused(decode_text(b"a\nd\xeda"), "line 2");
        refused(decode_text(b"\xff\xfea"), "damaged");
        refused(decode_text(b"PK\x03\x04\0"), "binary");
    }
}
