//! Encoding and decoding speed beside ISA-L, on one core: `cargo bench --bench codes`.
//!
//! ISA-L is loaded at run time, so no build needs a C library. Both libraries apply the same
//! matrix to the same buffers, in alternating rounds, and must produce the same bytes.

use std::ffi::{CStr, c_int, c_void};
use std::hint::black_box;
use std::mem::transmute;
use std::time::{Duration, Instant};

use ebbfs::codes::{Code, Construction, Error, Plan, Step, Symbol, build};
use ebbfs::gf::Gf256;

const ROUNDS: usize = 41;
const ROUND_TIME: Duration = Duration::from_millis(5);
const BUFFER_SIZES_KIB: [usize; 3] = [4, 64, 256];

type InitTables = unsafe extern "C" fn(c_int, c_int, *const u8, *mut u8);
type EncodeData =
    unsafe extern "C" fn(c_int, c_int, c_int, *const u8, *const *const u8, *const *mut u8);

struct Isal {
    init_tables: InitTables,
    encode_data: EncodeData,
}

impl Isal {
    fn load() -> Option<Self> {
        // SAFETY: the names end in NUL, the library stays loaded, and the two types above are the
        // signatures in ISA-L's erasure_code.h.
        unsafe {
            let library = libc::dlopen(c"libisal.so.2".as_ptr(), libc::RTLD_NOW);
            if library.is_null() {
                return None;
            }
            let find =
                |name: &CStr| Some(libc::dlsym(library, name.as_ptr())).filter(|f| !f.is_null());
            Some(Self {
                init_tables: transmute::<*mut c_void, InitTables>(find(c"ec_init_tables")?),
                encode_data: transmute::<*mut c_void, EncodeData>(find(c"ec_encode_data")?),
            })
        }
    }

    /// ISA-L's equivalent of `step.apply(inputs, outputs)`, with its tables and pointers prepared.
    fn prepare<'a>(
        &'a self,
        step: &Step,
        inputs: &'a [&[u8]],
        outputs: &'a mut [&mut [u8]],
    ) -> impl Fn() + 'a {
        let (k, rows, length) = (inputs.len(), outputs.len(), inputs[0].len());
        let matrix: Vec<u8> =
            (0..rows).flat_map(|row| step.matrix().row(row)).map(|&e| e as u8).collect();
        assert_eq!(matrix.len(), k * rows);
        assert!(
            inputs.iter().all(|b| b.len() == length) && outputs.iter().all(|b| b.len() == length)
        );
        let (k, rows, length) = (k as c_int, rows as c_int, length as c_int);
        let mut tables = vec![0; 32 * matrix.len()];
        // SAFETY: ISA-L reads k * rows coefficients and writes 32 bytes for each.
        unsafe { (self.init_tables)(k, rows, matrix.as_ptr(), tables.as_mut_ptr()) };
        let sources: Vec<_> = inputs.iter().map(|input| input.as_ptr()).collect();
        let targets: Vec<_> = outputs.iter_mut().map(|output| output.as_mut_ptr()).collect();
        // SAFETY: the buffers have the counts and length passed, and are borrowed for 'a.
        move || unsafe {
            (self.encode_data)(length, k, rows, tables.as_ptr(), sources.as_ptr(), targets.as_ptr())
        }
    }
}

/// GB of input a second, over one round.
fn rate(input_bytes: usize, mut work: impl FnMut()) -> f64 {
    let (start, mut calls) = (Instant::now(), 0);
    while start.elapsed() < ROUND_TIME {
        (0..8).for_each(|_| work());
        calls += 8;
    }
    (calls * input_bytes) as f64 / start.elapsed().as_secs_f64() / 1e9
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn measure(label: &str, plan: &Plan, buffer_kib: usize, isal: Option<&Isal>) {
    let [step] = plan.steps() else {
        panic!("a scalar code encodes and decodes in one step");
    };
    let (length, k) = (buffer_kib * 1024, step.reads().len());
    let mut buffers = vec![vec![0; length + 64]; k + step.writes().len()];
    let mut rng = fastrand::Rng::with_seed(1);
    // Both libraries are fastest on whole cache lines.
    let mut aligned = buffers.iter_mut().map(|buffer| {
        rng.fill(buffer);
        let start = buffer.as_ptr().align_offset(64);
        &mut buffer[start..start + length]
    });
    let inputs: Vec<&[u8]> = aligned.by_ref().take(k).map(|buffer| &*buffer).collect();
    let mut outputs: Vec<&mut [u8]> = aligned.collect();

    let (mut ours, mut theirs) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        ours.push(rate(k * length, || step.apply(black_box(&inputs), &mut outputs)));
        if let Some(isal) = isal {
            let expected = outputs.concat();
            outputs.iter_mut().for_each(|output| output.fill(0));
            theirs.push(rate(k * length, isal.prepare(step, &inputs, &mut outputs)));
            assert!(outputs.concat() == expected, "{label}: ebbfs and ISA-L disagree");
        }
    }
    let ratios: Vec<_> = ours.iter().zip(&theirs).map(|(ours, theirs)| ours / theirs).collect();
    print!("{label:<22}{buffer_kib:>4} KiB{:>12.1}", median(ours));
    if isal.is_some() {
        print!("{:>12.1}{:>8.2}", median(theirs), median(ratios));
    }
    println!();
}

fn decode(code: &Code, lost: usize) -> Result<Plan, Error> {
    let erased: Vec<_> = (0..lost).collect();
    let wanted: Vec<_> = erased.iter().map(|&shard| Symbol { stripe: 0, shard, sub: 0 }).collect();
    Plan::recover(code, &wanted, &erased)
}

fn time_planning() -> Result<(), Error> {
    let (_, codes) = build(Gf256, Construction::Auto, &"5+2,10+3,20+4".parse()?)?;
    let (narrow, wide) = ([&codes[0]; 4], [&codes[2]]);
    println!();
    for (label, from, to) in
        [("4 x 5+2 -> 20+4", &narrow[..], &wide[..]), ("20+4 -> 4 x 5+2", &wide, &narrow)]
    {
        let round = |_| {
            let start = Instant::now();
            black_box(Plan::convert(from, to, &[])).map(|_| start.elapsed().as_secs_f64() * 1e3)
        };
        let times_ms = (0..ROUNDS).map(round).collect::<Result<_, _>>()?;
        println!("planning {label} with alpha 6: {:.2} ms", median(times_ms));
    }
    Ok(())
}

fn main() -> Result<(), Error> {
    let isal = Isal::load();
    println!("Medians of {ROUNDS} rounds. GB/s counts the k buffers read.");
    let compared = if isal.is_some() {
        "  ISA-L GB/s   ratio"
    } else {
        println!("libisal.so.2 is not installed (Debian: libisal2), so ebbfs is measured alone.");
        ""
    };
    println!("\njob                     buffer  ebbfs GB/s{compared}");
    let (_, codes) = build(Gf256, Construction::Auto, &"6+3,12+3,24+3".parse()?)?;
    for buffer_kib in BUFFER_SIZES_KIB {
        for code in &codes {
            for (job, plan) in [
                ("encode", Plan::encode(code)),
                ("decode 3 lost", decode(code, 3)?),
                ("decode 1 lost", decode(code, 1)?),
            ] {
                measure(&format!("{:<5}{job}", code.rung()), &plan, buffer_kib, isal.as_ref());
            }
        }
    }
    time_planning()
}
