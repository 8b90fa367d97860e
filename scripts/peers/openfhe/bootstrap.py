"""The OpenFHE peer of the benchmarks: see docs/benchmarks.md. It prints one line of JSON."""

import argparse
import json
import math
import time
from importlib import metadata

import numpy as np
import openfhe as fhe

SECURE_LOG_N = 16
SECRET = fhe.SecretKeyDist.SPARSE_ENCAPSULATED
TO_SLOTS_DEPTH = 3
TO_COEFFICIENTS_DEPTH = 2
LEVEL_BUDGET = [TO_SLOTS_DEPTH, TO_COEFFICIENTS_DEPTH]
DIGITS = 3
# The widest scale at which three digits stay within the bound on the modulus, which OpenFHE checks.
SCALE_BITS = 54
WORD_BITS = 60
REPETITIONS = 2


def make_context(log_n: int, slots: int, depth: int) -> fhe.CryptoContext:
    params = fhe.CCParamsCKKSRNS()
    params.SetRingDim(1 << log_n)
    params.SetSecurityLevel(fhe.HEStd_128_classic if log_n == SECURE_LOG_N else fhe.HEStd_NotSet)
    params.SetSecretKeyDist(SECRET)
    params.SetScalingTechnique(fhe.FLEXIBLEAUTO)
    params.SetFirstModSize(WORD_BITS)
    params.SetScalingModSize(SCALE_BITS)
    params.SetNumLargeDigits(DIGITS)
    params.SetMultiplicativeDepth(depth)
    params.SetBatchSize(slots)
    context = fhe.GenCryptoContext(params)
    for feature in (fhe.PKE, fhe.KEYSWITCH, fhe.LEVELEDSHE, fhe.ADVANCEDSHE, fhe.FHE):
        context.Enable(feature)
    context.EvalBootstrapSetup(levelBudget=LEVEL_BUDGET, slots=slots, BTSlotsEncoding=True)
    return context


def log_modulus(context: fhe.CryptoContext, secret: fhe.PrivateKey, depth: int) -> int:
    """The bindings do not give the special primes, so they are counted from the size of a key."""
    key_bytes = len(fhe.SerializeEvalMultKeyString(fhe.BINARY, secret.GetKeyTag()))
    primes = key_bytes // (DIGITS * 2 * context.GetRingDimension() * 8)
    return depth * SCALE_BITS + (primes - depth) * WORD_BITS


def measure(log_n: int, slots: int, levels: int) -> dict[str, object]:
    depth = fhe.CryptoContext.GetBootstrapDepth(LEVEL_BUDGET, SECRET) + levels
    context = make_context(log_n, slots, depth)
    keys = context.KeyGen()
    context.EvalMultKeyGen(keys.secretKey)
    context.EvalBootstrapKeyGen(keys.secretKey, slots)

    # OpenFHE counts levels from the top. Its bootstrap needs one beyond the first transform, and so leaves one fewer
    # than asked: a longer chain would cost it a digit or precision.
    input_level = depth - TO_COEFFICIENTS_DEPTH - 1
    values = np.random.default_rng(1).uniform(-1, 1, slots)
    worn = context.Encrypt(keys.publicKey, context.MakeCKKSPackedPlaintext(values, level=input_level, slots=slots))
    seconds = math.inf
    for _ in range(REPETITIONS):
        start = time.perf_counter()
        fresh = context.EvalBootstrap(worn)
        seconds = min(seconds, time.perf_counter() - start)

    decrypted = np.array(context.Decrypt(fresh, keys.secretKey).GetRealPackedValue())
    unpaid_rescalings = fresh.GetNoiseScaleDeg() - 1
    return {
        "seconds": seconds,
        "slots": slots,
        "worstBits": -math.log2(np.abs(decrypted - values).max()),
        "levelsLeft": input_level - fresh.GetLevel() - unpaid_rescalings,
        "logModulus": log_modulus(context, keys.secretKey, depth),
        "version": ".".join(metadata.version("openfhe").split(".")[:3]),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--log-n", type=int, default=SECURE_LOG_N, help="a smaller ring is insecure, and checks logic")
    parser.add_argument("task", choices=["bootstrap"])
    parser.add_argument("slots", type=int)
    parser.add_argument("levels", type=int, help="beyond the depth of the bootstrap")
    arguments = parser.parse_args()
    print(json.dumps(measure(arguments.log_n, arguments.slots, arguments.levels)))
