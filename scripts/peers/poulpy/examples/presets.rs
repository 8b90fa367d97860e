//! Times Poulpy's stock presets on one thread, through the driver that its own benchmarks use: see docs/peers.md.

use std::time::Instant;

use anyhow::Result;
use poulpy_ckks::presets::bootstrapping::{n16_d35_k685_p19_s2c_ffr_ci, n16_d35_k733_p20_s2c};
use poulpy_ckks::test_suite::presets::{BootstrappingPresetRun, CIBackend, preset_for_backend};
#[cfg(not(target_feature = "avx512ifma"))]
use poulpy_cpu_avx::NTT4x30Avx as Backend;
#[cfg(target_feature = "avx512ifma")]
use poulpy_cpu_avx512::NTT3x42Ifma as Backend;

type Run = BootstrappingPresetRun<Backend>;

/// Setting up has bootstrapped once already, so the memory is warm.
fn report(run: &mut Run, slots: &str) {
    let start = Instant::now();
    run.bootstrap();
    let seconds = start.elapsed().as_secs_f64();
    let bits = run.precision().0.min_log2_prec;
    println!("{}, {slots} slots: {seconds:.2} s, {bits:.1} bits", run.preset().name());
}

fn main() -> Result<()> {
    let tuned = preset_for_backend::<Backend, CIBackend<Backend>>;
    report(&mut Run::setup_ci(tuned(&n16_d35_k685_p19_s2c_ffr_ci()?)?), "complex");
    let mut run = Run::setup(tuned(&n16_d35_k733_p20_s2c()?)?);
    report(&mut run, "complex");
    report(&mut run.with_real_slots(), "real");
    Ok(())
}
