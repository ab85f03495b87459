use std::time::Duration;

use super::*;

fn description() -> Description {
    Description {
        is_encrypted: false,
        pool_id: "0123abcd".into(),
        ladder: "2+2,4+2".parse().unwrap(),
        construction: "grs-doubly".parse().unwrap(),
        shard_size_bytes: 4 << 20,
        disks: vec!["/srv/d0".into(), "/srv/é \"1\"\n".into()],
    }
}

fn parse(text: &str) -> Result<Config> {
    let path = Path::new("/var/pool/ebbfs.toml");
    Source { path, text }.parse()
}

/// A new pool's file with `lines` at the top.
fn with(lines: &str) -> Result<Config> {
    parse(&format!("{lines}\n{}", render(&description(), false).unwrap()))
}

fn error_of(lines: &str) -> String {
    with(lines).err().unwrap().to_string()
}

#[test]
fn a_new_file_reads_back_and_its_commented_settings_are_the_defaults() {
    let text = render(&description(), false).unwrap();
    let (top, _rates) = text.split_once("#[rates]").unwrap();
    let config = parse(&top.replace("\n# ", "\n## ").replace("\n#", "\n")).unwrap();
    config.check_layout(&description(), Path::new("f")).unwrap();
    assert_eq!(config.disks, description().disks);
    let (read, default) = (config.settings, Settings::default());
    assert_eq!(read.design_afr, default.design_afr);
    assert_eq!(read.repair_hours, default.repair_hours);
    assert_eq!(read.min_age, default.min_age);
    assert_eq!(read.rate_cap_bytes_per_s, default.rate_cap_bytes_per_s);
    assert_eq!(read.scrub_interval, default.scrub_interval);
    assert_eq!(read.disk_timeout, default.disk_timeout);
}

#[test]
fn values_are_read_as_people_type_them() {
    let lines = "design_afr = '1,5 %'\nrate_cap = '4M/s'\nscrub_interval = 'Never'\nmin_age = 0";
    let settings = with(lines).unwrap().settings;
    assert_eq!(settings.design_afr, 0.015);
    assert_eq!(settings.rate_cap_bytes_per_s, Some(4 << 20));
    assert_eq!(settings.scrub_interval, None);
    assert_eq!(settings.min_age, Duration::ZERO);
}

#[test]
fn a_mistake_names_its_line_and_the_remedy() {
    for (line, remedy) in [
        ("scrub_intervall = '1d'", "`scrub_interval`"),
        ("Design-AFR = '5%'", "`design_afr`"),
        ("design_afr = 0.16", "% sign"),
        ("disk_timeout = 30", "30s"),
        ("repair_hours = nan", "such as 24"),
        ("alert_command = 'mail root'", "list"),
        ("design_afr = 1.5%", "in quotes"),
        ("source = 'trace'", "under a [rates] line"),
        ("rates.min_age = '1h'", "above the [rates] line"),
        ("rates.source = 'smart'", "unknown value `smart`"),
        ("min_age\u{a0}= '1h'", "no-break space"),
        ("min_age = “1h”", "straight quotes"),
    ] {
        let error = error_of(&format!("# note\n{line}"));
        assert!(error.contains("line 2:") && error.contains(remedy), "{error}");
    }
}

#[test]
fn a_setting_with_no_effect_is_warned_of() {
    let warnings = |lines| with(lines).unwrap().warnings().join("\n");
    assert!(warnings("rates.trace = 'a.csv'").contains("source = \"trace\""));
    assert_eq!(
        warnings("rates = {trace = 'a', disk = [{path = '/srv/d0/', source = 'trace'}]}"),
        ""
    );
}

#[test]
fn a_later_version_is_named_before_its_unknown_keys() {
    let error = parse("new_key = 1\nformat_version = 2").err().unwrap();
    assert!(error.to_string().contains("unknown format version 2"));
}

#[test]
fn listed_paths_may_be_relative_or_end_in_a_slash() {
    let path = |listed: &str| disk_path(Path::new("/var/pool"), Path::new(listed));
    assert_eq!(path("../my disks/d0/").as_os_str(), "/var/my disks/d0");
    assert_eq!(path("/srv/./d1/").as_os_str(), "/srv/d1");
}

#[test]
fn edits_keep_comments_and_line_ends_of_a_file_from_windows() {
    let temp = tempfile::tempdir().unwrap();
    let path = temp.path().join("ebbfs.toml");
    let text = render(&description(), false).unwrap();
    let text = text.replace("\"2+2,4+2\"", "\"2+2,4+2\" # mine");
    let text = text.replace(",\n]", ", # top shelf\n]");
    fs::write(&path, format!("\u{feff}{}", text.replace('\n', "\r\n"))).unwrap();

    list_disk(&path, Path::new("/srv/d2")).unwrap();
    list_disk(&path, Path::new("/srv/d2")).unwrap();
    unlist_disk(&path, Path::new("/srv/d0")).unwrap();
    set_ladder(&path, &"2+2".parse().unwrap(), description().construction).unwrap();

    let disks = Config::read(&path).unwrap().disks;
    assert_eq!(disks, [description().disks[1].clone(), "/srv/d2".into()]);
    let text = fs::read_to_string(&path).unwrap();
    assert!(text.contains("ladder = \"2+2\" # mine\r\n"), "{text}");
    assert!(text.contains("# top shelf\r\n    \"/srv/d2\","), "{text}");
}

#[test]
fn the_shipped_examples_are_valid_and_use_the_default_ladders() {
    for count in [6, 12, 27] {
        let path = format!("{}/config/{count}-disks.toml", env!("CARGO_MANIFEST_DIR"));
        let config = Config::read(Path::new(&path)).unwrap();
        let chosen = crate::pool::ladder::choose(count, Construction::Auto).unwrap();
        assert_eq!((config.disks.len(), config.warnings()), (count, Vec::new()));
        assert_eq!(config.ladder.to_string(), chosen.to_string());
    }
}
