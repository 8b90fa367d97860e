//! Times Poulpy's fastest stock preset on one thread, through its own driver: see docs/benchmarks.md.

use std::time::Instant;

use anyhow::Result;
use poulpy_ckks::presets::bootstrapping::n16_d35_k685_p19_s2c_ffr_ci;
use poulpy_ckks::test_suite::presets::{BootstrappingPresetRun, CIBackend, preset_for_backend};
#[cfg(not(target_feature = "avx512ifma"))]
use poulpy_cpu_avx::NTT4x30Avx as Backend;
#[cfg(target_feature = "avx512ifma")]
use poulpy_cpu_avx512::NTT3x42Ifma as Backend;

fn main() -> Result<()> {
    let preset = preset_for_backend::<Backend, CIBackend<Backend>>(&n16_d35_k685_p19_s2c_ffr_ci()?)?;
    // Setting up bootstraps once already, so the memory is warm.
    let mut run = BootstrappingPresetRun::<Backend>::setup_ci(preset);
    let start = Instant::now();
    run.bootstrap();
    let seconds = start.elapsed().as_secs_f64();
    let bits = run.precision().0.min_log2_prec;
    println!("{}: {seconds:.2} s, {bits:.1} bits", run.preset().name());
    Ok(())
}
