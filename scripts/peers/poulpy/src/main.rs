//! The Poulpy peer of docs/benchmarks.md. `poulpy-peer bootstrap SLOTS LEVELS` prints one line of JSON.

mod recipe;

use std::{env, fs::File, io::Read, time::Instant};

use anyhow::{Result, bail};
use poulpy_ckks::api::*;
use poulpy_ckks::layouts::*;
use poulpy_ckks::{CKKSInfos, CKKSLayout, GLWEPlaintextMeta, Scale, SetCKKSInfos, SlotsKind};
use poulpy_core::api::*;
use poulpy_core::layouts::*;
#[cfg(not(target_feature = "avx512ifma"))]
use poulpy_cpu_avx::NTT4x30Avx as Backend;
#[cfg(target_feature = "avx512ifma")]
use poulpy_cpu_avx512::NTT3x42Ifma as Backend;
use poulpy_hal::api::{ScratchOwnedAlloc, ScratchOwnedBorrow};
use poulpy_hal::layouts::{GaloisElement, Module, ScratchOwned};
use poulpy_hal::source::Source;

use recipe::{BOTTOM_BITS, GUARD_BITS, LIMB_BITS, LOG_N, SCALE_BITS};

const ALL_SLOTS: usize = 1 << (LOG_N - 1);
const SCRATCH_BYTES: usize = 2 << 30;
const REPETITIONS: usize = 3;
/// The version that Cargo.toml pins.
const VERSION: &str = "0.10.0";

fn real_at(scale_bits: usize) -> GLWEPlaintextMeta {
    GLWEPlaintextMeta { scale: Scale::Log(scale_bits), slots: SlotsKind::Real, log_sparsity: 0 }
}

fn layout(bits: usize) -> CKKSLayout {
    let glwe_layout = GLWELayout { n: Degree(1 << LOG_N), base2k: LIMB_BITS.into(), k: bits.into(), rank: Rank(1) };
    CKKSLayout { glwe_layout, meta: real_at(SCALE_BITS) }
}

fn randomness() -> Result<Source> {
    let mut seed = [0; 32];
    File::open("/dev/urandom")?.read_exact(&mut seed)?;
    Ok(Source::new(seed))
}

fn main() -> Result<()> {
    let args: Vec<String> = env::args().skip(1).collect();
    match args.as_slice() {
        [task, slots, levels] if task == "bootstrap" => measure(slots.parse()?, levels.parse()?),
        _ => bail!("expected: bootstrap SLOTS LEVELS"),
    }
}

fn measure(slots: usize, levels: usize) -> Result<()> {
    let log_slots = slots.ilog2() as usize;
    let replica_bits = LOG_N - 1 - log_slots;
    let plan = recipe::plan(log_slots)?;
    let input_bits = plan.input_k(BOTTOM_BITS);
    let raised_bits = plan.bootstrap_k(input_bits + levels * SCALE_BITS, SCALE_BITS);
    let (shapes, widest) = (recipe::key_shapes(&plan, raised_bits), recipe::key_shape(raised_bits));

    let module = Module::<Backend>::new(1 << LOG_N);
    let mut memory = ScratchOwned::<Backend>::alloc(SCRATCH_BYTES);
    let scratch = &mut memory.borrow();
    let (secrets, errors, masks) = (&mut randomness()?, &mut randomness()?, &mut randomness()?);

    let mut raw_secret = module.glwe_secret_alloc_from_infos(&layout(raised_bits).glwe_layout);
    module.glwe_secret_fill_ternary_hw(&mut raw_secret, recipe::SECRET_WEIGHT, secrets);
    let mut secret = module.glwe_secret_prepared_alloc_from_infos(&layout(raised_bits).glwe_layout);
    module.glwe_secret_prepare(&mut secret, &raw_secret);
    let mut raw_keys = plan.generate_keys(&module, &raw_secret, &shapes, secrets, errors, masks, scratch)?;
    let replica_steps: Vec<i64> = (log_slots..LOG_N - 1).map(|bit| 1 << bit).collect();
    for &step in &replica_steps {
        let element = module.galois_element(step);
        let mut key = module.glwe_automorphism_key_alloc_from_infos(&GLWEAutomorphismKeyLayout::from(widest));
        module.glwe_automorphism_key_encrypt_sk(&mut key, element, &raw_secret, errors, masks, scratch);
        raw_keys.rotation_keys.insert(element, key);
    }
    let keys = raw_keys.prepare(&module, scratch);
    drop(raw_keys);
    let context = BootstrappingContextPrepared::<Backend, f64>::compile(&module, LIMB_BITS.into(), &plan, scratch)?;

    let mut sample = Source::new([1; 32]);
    let values: Vec<f64> = (0..slots).map(|_| sample.next_f64(-1.0, 1.0)).collect();
    let (values, mut imaginary) = (values.repeat(ALL_SLOTS / slots), vec![0.0; ALL_SLOTS]);
    let mut plain = module.ckks_plaintext_alloc_from_slots(ALL_SLOTS, LIMB_BITS.into(), (SCALE_BITS + 8).into());
    plain.set_meta(real_at(SCALE_BITS));
    module.ckks_encode_slots_host_into(&mut plain, &values, &imaginary, scratch)?;

    // Poulpy's one-call bootstrap takes all slots. These are its stages, with a sum over the replicas after the raise.
    // That sum multiplies by their number, which then serves as part of the guard bits.
    let lift = EvalModPlan { f_mod_log_delta: BOTTOM_BITS + GUARD_BITS - replica_bits, ..*plan.eval_mod() };
    let allocate = |bits: usize| module.ckks_ciphertext_alloc_from_glwe_infos(&layout(bits));
    let (mut seconds, mut levels_left, mut last) = (f64::INFINITY, 0, None);
    for _ in 0..REPETITIONS {
        let [mut input, mut raised, mut moved, mut output] =
            [input_bits, raised_bits, raised_bits, raised_bits].map(allocate);
        module.ckks_encrypt_sk(&mut input, &plain, &secret, errors, masks, scratch)?;

        let start = Instant::now();
        module.ckks_dft_matrix_eval_assign(&mut input, context.slots_to_coeffs(), keys.rotation_keys(), scratch)?;
        module.ckks_bootstrap_mod_up(&mut raised, &input, &lift, &keys, scratch)?;
        raised.set_meta(real_at(BOTTOM_BITS + GUARD_BITS));
        for &step in &replica_steps {
            module.ckks_rotate_into(step, &mut moved, &raised, keys.rotation_keys(), scratch)?;
            module.ckks_add_assign(&mut raised, &moved, scratch)?;
        }
        module.ckks_dft_matrix_eval_assign(&mut raised, context.coeffs_to_slots(), keys.rotation_keys(), scratch)?;
        module.ckks_conjugate_into(&mut moved, &raised, keys.rotation_keys(), scratch)?;
        module.ckks_add_assign(&mut raised, &moved, scratch)?;
        raised.set_slots(SlotsKind::Real);
        let sine = context.eval_mod().expect("the plan has a sine");
        module.ckks_eval_mod(&mut output, &raised, sine, &keys.tensor_key, scratch)?;
        output.set_log_delta(output.log_delta() - GUARD_BITS);
        output.set_meta(real_at(SCALE_BITS));
        seconds = seconds.min(start.elapsed().as_secs_f64());

        levels_left = (output.k().as_usize() - input_bits) / SCALE_BITS;
        last = Some(output);
    }

    let mut decrypted = vec![0.0; ALL_SLOTS];
    module.ckks_decrypt(&mut plain, &last.expect("there is a repetition"), &secret, scratch)?;
    module.ckks_decode_slots_host_into(&plain, &mut decrypted, &mut imaginary, scratch)?;
    let worst = decrypted.iter().zip(&values).map(|(a, b)| (a - b).abs()).fold(0.0, f64::max);
    let (bits, modulus) = (-worst.log2(), recipe::modulus_bits(&widest));
    println!(
        "{{\"seconds\":{seconds},\"slots\":{slots},\"worstBits\":{bits},\"levelsLeft\":{levels_left},\
         \"logModulus\":{modulus},\"version\":\"{VERSION}\"}}"
    );
    Ok(())
}
