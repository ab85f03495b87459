//! The jobs that `scripts/bench` runs on a mounted filesystem. Each prints its rate.
//!
//! Usage: workload JOB DIRECTORY [NUMBER...]

mod contents;
mod files;
mod fsync;
mod large;
mod timing;

use std::path::Path;

const MIB: usize = 1 << 20;
const BLOCK: usize = 4096;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let [job, dir, numbers @ ..] = &args[..] else {
        return Err("usage: workload JOB DIRECTORY [NUMBER...]".into());
    };
    let numbers = numbers.iter().map(|text| text.parse()).collect::<Result<Vec<usize>, _>>()?;
    let (dir, file) = (Path::new(dir), Path::new(dir).join("large"));
    let rate = match (job.as_str(), &numbers[..]) {
        ("write", &[mibs]) => large::write(&file, mibs),
        ("write-together", &[writers, mibs]) if writers > 0 => {
            large::write_together(dir, writers, mibs)
        }
        ("write-shuffled", &[mibs]) => large::write_shuffled(&file, mibs),
        ("read", []) => large::read(&file),
        ("verify", []) => large::verify(&file),
        ("verify-while-input", []) => large::verify_while_input(&file),
        ("verify-random", &[readers, count]) => large::verify_at_random(&file, readers, count),
        ("random-read", &[count]) => large::at_random(&file, count, false),
        ("random-write", &[count]) => large::at_random(&file, count, true),
        ("fsync", &[count]) => fsync::append_and_sync(&dir.join("log"), count),
        ("fsync-beside-copy", &[mibs]) => fsync::beside_copy(dir, mibs),
        ("small", &[count]) => files::small_files(dir, count),
        ("write-series", &[count, kibs]) => files::write_series(dir, count, kibs << 10, false),
        ("write-synced-series", &[count, kibs]) => {
            files::write_series(dir, count, kibs << 10, true)
        }
        ("verify-series", &[count, kibs]) => files::verify_series(dir, count, kibs << 10),
        ("create", &[count]) => files::create_numbered(dir, count),
        ("lookup", &[total, count]) => files::visit_numbered(dir, total, count, false),
        ("delete", &[total, count]) => files::visit_numbered(dir, total, count, true),
        _ => return Err(format!("no job {job} takes {} numbers", numbers.len()).into()),
    }?;
    let decimals = if rate < 100.0 { 3 } else { 0 };
    println!("{rate:.decimals$}");
    Ok(())
}
