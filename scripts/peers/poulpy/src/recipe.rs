//! The plan and the key shapes of the bootstrap. Scales and the cosine are those of Poulpy's slots-to-coefficients-first
//! preset for N = 2^16; the presets themselves fix all 32768 slots and 15 or more levels, which costs more.

use anyhow::Result;
use poulpy_ckks::CoeffsMeta;
use poulpy_ckks::layouts::{
    BootstrappingKeysLayout, BootstrappingPipeline, BootstrappingPlan, BootstrappingTechniques, DFTOutputFormat,
    DFTPlan, DFTType, EncapsulationKeysLayout, EvalModPlan, EvalModType, SparseSecretEncapsulation,
};
use poulpy_ckks::polynomial::SplitStrategy;
use poulpy_core::layouts::{Base2K, Degree, Dnum, GGLWELayout, Rank, TorusPrecision};

pub const LOG_N: usize = 16;
pub const LIMB_BITS: usize = 52;
pub const SCALE_BITS: usize = 35;
pub const GUARD_BITS: usize = 6;
const RATIO_BITS: usize = 13;
/// The modulus at which a ciphertext is raised.
pub const BOTTOM_BITS: usize = SCALE_BITS + RATIO_BITS;

/// Poulpy's documentation gives 128 bits of security to a secret of this weight up to this modulus.
pub const SECRET_WEIGHT: usize = 1024;
const SECURE_MODULUS_BITS: usize = 1707;

fn transform(kind: DFTType, log_slots: usize, scale_bits: usize, headroom: usize) -> Result<DFTPlan> {
    let factors: Vec<_> = (0..3).map(|i| ((log_slots + i) / 3, 1)).collect();
    let meta = CoeffsMeta::from_delta_budget(scale_bits, headroom);
    Ok(DFTPlan::new(kind, factors, DFTOutputFormat::SplitRealAndImag, meta)?.with_optimal_bsgs(LOG_N))
}

pub fn plan(log_slots: usize) -> Result<BootstrappingPlan> {
    let techniques = BootstrappingTechniques {
        sparse_secret_encapsulation: Some(SparseSecretEncapsulation { hamming_weight: 32 }),
        ..Default::default()
    };
    let sine = EvalModPlan {
        eval_mod_type: EvalModType::CosHKEven,
        f_mod_degree: 30,
        f_mod_interval: 16,
        f_mod_log_interval_reduction: 3,
        f_mod_inv_degree: None,
        f_mod_log_delta: 58,
        log_msg_ratio: RATIO_BITS,
        coeffs_meta: CoeffsMeta::from_delta_budget(42, 4),
        scaling: None,
        split_strategy: SplitStrategy::MinDepth,
    };
    let to_slots = transform(DFTType::Encode, log_slots, 50, 3)?;
    let to_coefficients = transform(DFTType::Decode, log_slots, 30, 2)?.with_scaling(1.0)?;
    BootstrappingPlan::new(BootstrappingPipeline::S2CFirst, techniques, to_slots, sine, to_coefficients)?
        .with_c2s_guard_bits(GUARD_BITS)
}

pub fn modulus_bits(key: &GGLWELayout) -> usize {
    (key.k_offset.0 + key.dnum.0 * key.k_digit.0 + key.k_aux.0) as usize
}

/// The key with the fewest digits that switches a ciphertext of so many bits within the secure modulus.
pub fn key_shape(bits: usize) -> GGLWELayout {
    let with_digits = |digits: usize| {
        let digit_bits = bits.div_ceil(digits).next_multiple_of(LIMB_BITS);
        GGLWELayout {
            n: Degree(1 << LOG_N),
            base2k: Base2K(LIMB_BITS as u32),
            dnum: Dnum(digits as u32),
            k_digit: TorusPrecision(digit_bits as u32),
            k_aux: TorusPrecision((digit_bits + LOG_N) as u32),
            k_offset: TorusPrecision(0),
            rank_in: Rank(1),
            rank_out: Rank(1),
            stride: 1,
        }
    };
    let mut secure = (1..=bits).map(with_digits).filter(|key| modulus_bits(key) <= SECURE_MODULUS_BITS);
    secure.next().expect("too many levels for a secure modulus")
}

pub fn key_shapes(plan: &BootstrappingPlan, raised_bits: usize) -> BootstrappingKeysLayout {
    let widths = plan.key_widths(LOG_N, raised_bits, plan.input_k(BOTTOM_BITS), SCALE_BITS);
    // A ciphertext that has just been raised fills only the lowest bits, so one short digit switches it.
    let mut from_sparse = key_shape(plan.raised_window(BOTTOM_BITS));
    from_sparse.k_offset = TorusPrecision(raised_bits as u32 - from_sparse.k_digit.0);
    BootstrappingKeysLayout {
        rotation_keys: widths.rotation_keys.iter().map(|(&element, &bits)| (element, key_shape(bits).into())).collect(),
        tensor_key: key_shape(widths.tensor_key).into(),
        encapsulation: Some(EncapsulationKeysLayout {
            dense_to_sparse: key_shape(BOTTOM_BITS).into(),
            sparse_to_dense: Some(from_sparse.into()),
        }),
        first_factor_key: None,
        conversion_keys: None,
    }
}
