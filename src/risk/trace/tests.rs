use super::*;

fn parse(text: &str) -> Trace {
    Trace::parse(text.as_bytes()).unwrap_or_else(|error| panic!("{text:?}: {error}"))
}

#[test]
fn saved_forms_read_the_same_as_a_clean_file() {
    let clean = Trace {
        common: vec![Point { day: 0.0, afr: 0.051 }, Point { day: 1095.0, afr: 0.014 }],
        disks: BTreeMap::new(),
    };
    for text in [
        "day,afr\n0,5.1%\n1095,1.4%\n",
        "\u{feff}DAY,AFR\r\n0,5.1%\r\n1095,1.4%",
        "day,afr\r0,5.1%\r1095,1.4%\r",
        "0,5.1%\n1095,1.4%",
        "0;5,1%\n1095;1,4%",
        "day afr\n0   5.1%\n1095 1.4%",
        "sep=;\nDay;Failure rate;;\n;;\n0;5,1 %;;\n\n1 095;1,4 %;;\n",
        "Failure rate, by day\nExported 2024-05-01\n\nDay\tAFR (%)\n0\t5,1\n1095\t1,4",
        "# a note, with 5%\n\"Day\",\"afrPercent\"\n\"0\",\"5,1\"\n\"1095\",\"1,4\"",
        "note,afr_fraction,disk,time\n\"new, shiny\",0.051,,1\nold,1.4E-02,all,1096",
        "age (years),afr\n3,1.4%\n0,5.1%\n0,5.1%",
        "# year,afr\n0,5.1%\n#1,9%\n3,1.4%",
        "time,afr\n0,5.1%\n3y,1.4%",
        "timestamp,afr\n1600000000,5.1%\n1694608000,1.4%",
        "hours,afr\n0,5.1%\n26280,1.4%",
        "date,afr\n2021-01-15,5.1%\n2024-01-15,1.4%",
        "date,afr\n2021-01,5.1%\nJan 2024,1.4%",
        "date,afr\n20210115,5.1%\n20240115,1.4%",
        "date,afr\n44211,5.1%\n45306,1.4%",
        "date,afr\n15/01/2021,5.1%\n15/1/24,1.4%",
        "date,afr\n1/15/2021 1:00 PM,5.1%\n1/15/2024 13:00,1.4%",
        "date;afr\n01.02.2021;5,1%\n01.02.2024;1,4%",
        "date,afr\n15-Jan-21,5.1%\n\"January 15, 2024\",1.4%",
        "quarter,drive_count,drive_days,failures,afr\n2021-01-01,9,900,1,5.1%\n2024-01-01,8,800,0,1.4%",
        "Quarter,Drive Days,AFR\nQ1 2021,900,5.1%\n2024-Q1,800,1.4%",
        "quarter,afr\n1,5.1%\n13,1.4%",
        "date,quarter,model,afr\n2021-01-15,1,X,5.1%\n2024-01-15,1,X,1.4%",
        "drive_age_years,drive_years,survival_rate,afr\n0,90,99%,5.1%\n3,80,95%,1.4%",
        "day,drive_count,afr\n0,1000,5.1%\n1095,1050,1.4%",
        "day,Drive Size,failure rate per year\n0,4TB,5.1%\n1095,8TB,1.4%",
        "date,afr\n2021-01-15T00:00:00Z,5.1%\n2024-01-15T05:30:00+05:30,1.4%",
    ] {
        assert_eq!(parse(text), clean, "{text:?}");
        let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(Trace::parse(&utf16).as_ref(), Ok(&clean), "{text:?}");
    }
}

#[test]
fn one_clear_date_settles_the_order_of_the_rest() {
    assert_eq!(parse("date,afr\n01/02/2024,1%\n13/02/2024,2%").last_day(), 12.0);
    assert_eq!(parse("date,afr\n01/02/2024,1%\n02/13/2024,2%").last_day(), 42.0);
}

#[test]
fn doubtful_files_are_refused_with_the_line_and_the_cause() {
    for (text, line, cause) in [
        ("day,afr\n\n0,0.5", "line 3", "percent or a fraction"),
        ("date,afr\n01/01/2024,1%\n01/02/2024,2%", "line 3", "day or the month"),
        ("date,afr\n13/01/2024,1%\n01/14/2024,2%", "line 2", "day or the month"),
        ("date,afr\n2023-02-29,1%", "line 2", "not a day number or a date"),
        ("date,afr\n2024-01-01,1%\n30,2%", "line 3", "mixes"),
        ("day;afr\n0;1%\n1.095;2%", "line 3", "thousands"),
        ("day,afr_percent\n0,1,5", "line 2", "decimals"),
        ("day,afr_percent,note\n0,1,5%", "line 2", "decimals"),
        ("day\tafr\n0\t1,5%\n1.095\t2%", "line 3", "thousands"),
        ("day,afr\n#REF!,1%\n5,2%", "line 2", "not a day number"),
        ("0,1,5%", "line 1", "header"),
        ("0,x\n1,2%", "line 1", "not a rate"),
        ("day,afr\nsoon,x\n1,2%", "line 2", "not a day number"),
        ("day,afr\n0,1%\n6m,2%", "line 3", "not a day number"),
        ("day,afr,rate\n0,1%,2%", "line 1", "both be the rate"),
        ("day,afr\n0,1%\n0,2%", "line 3", "line 2 already"),
        ("day,afr\n0,1%\n5,", "line 3", "missing"),
        ("day,afr\n0,-1%", "line 2", "negative"),
        ("day,afr_percent\n0,NaN", "line 2", "not a rate"),
        ("day,afr\n0,1%\n1e6,1%", "line 3", "200 years"),
        ("model,drive_count,drive_days,afr\nX,9,900,1%\nY,8,800,2%", "line 1", "drive_days"),
        ("Model,Avg. Age (months),Drive Days,AFR\nX,9,900,1%", "line 1", "Avg. Age (months)"),
        ("diskYears;afr\n9;1%\n8;2%", "line 1", "diskYears"),
        ("# drive_days,afr\n900,1%\n800,2%", "line 1", "drive_days"),
        ("mtbf_hours afr\n900 1%", "line 1", "mtbf_hours"),
        ("capacity_tb,afr\n4,1%\n8,2%", "line 1", "capacity_tb"),
        ("day,survival_rate\n0,99%", "line 1", "not an annual"),
        ("day,failure rate per month\n0,1%", "line 1", "not an annual"),
        ("day,drives,afr\n0,1000,1%\n9,1050,2%", "line 2", "count the drives or name them"),
        ("model,age,afr\nX,300,1%\nY,900,2%", "line 3", "one model"),
        ("quarter,afr\n2024 Q5,1%", "line 2", "not a day number"),
        ("day,afr\n", "", "no rows"),
        ("\n", "", "empty"),
    ] {
        let error = Trace::parse(text.as_bytes()).unwrap_err();
        assert!(error.starts_with(line) && error.contains(cause), "{text:?}: {error}");
    }
}

#[test]
fn oversized_input_is_refused() {
    let rows = "0,1%\n".repeat(MAX_ROWS + 100);
    assert!(Trace::parse(rows.as_bytes()).unwrap_err().contains("limit of 1000000 rows"));
    let file = tempfile::NamedTempFile::new().unwrap();
    file.as_file().set_len(MAX_FILE_BYTES + 1).unwrap();
    assert!(Trace::load(file.path()).unwrap_err().contains("limit of 64 MiB"));
}

#[test]
fn a_disk_leaves_the_common_rows_at_its_own_first_row() {
    let trace = parse("day,disk,afr\n0,,1%\n10,d3,80%\n20,,2%");
    let rates = |disk| [0.0, 10.0, 99.0].map(|day| trace.afr(Some(disk), day).unwrap());
    assert_eq!(rates("d3"), [0.01, 0.8, 0.8]);
    assert_eq!(rates("d4"), [0.01, 0.01, 0.02]);
}

#[test]
fn mangled_files_never_panic_or_give_a_bad_point() {
    let pieces = [
        ",", ";", "\n", "\"", "%", "é", ":", "/", "-", ".", " ", "t", "1", "2024", "1e308", "y",
        "may", "q",
    ];
    let mut rng = fastrand::Rng::with_seed(6);
    for _ in 0..20_000 {
        let cell: String =
            (0..rng.usize(1..9)).map(|_| pieces[rng.usize(..pieces.len())]).collect();
        if let Ok(trace) = Trace::parse(format!("year,afr\n{cell},1%\n{cell}1,2%").as_bytes()) {
            assert!(trace.common.iter().all(|p| (0.0..=73_000.0).contains(&p.day)), "{cell:?}");
        }
    }
}
