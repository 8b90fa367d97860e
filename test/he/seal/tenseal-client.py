"""A client on TenSEAL's binding of SEAL, with its defaults. It talks through files in the current folder."""

import json
import sys

import tenseal.sealapi as seal

with open("plan.json", encoding="utf-8") as file:
    plan = json.load(file)

parameters = seal.EncryptionParameters(seal.SCHEME_TYPE.CKKS)
parameters.set_poly_modulus_degree(2 * len(plan["slots"]))
parameters.set_coeff_modulus([seal.Modulus(int(prime)) for prime in plan["primes"]])
context = seal.SEALContext(parameters, True, seal.SEC_LEVEL_TYPE.NONE)
encoder = seal.CKKSEncoder(context)
plain, cipher = seal.Plaintext(), seal.Ciphertext()

if sys.argv[1] == "encrypt":
    secret = seal.KeyGenerator(context).secret_key()
    secret.save("secret.seal")
    encoder.encode(plan["slots"], plan["scale"], plain)
    seal.Encryptor(context, secret).encrypt_symmetric(plain, cipher)
    cipher.save("scores.seal")
else:
    secret = seal.SecretKey()
    secret.load(context, "secret.seal")
    cipher.load(context, "result.seal")
    seal.Decryptor(context, secret).decrypt(cipher, plain)
    print(json.dumps(encoder.decode_double(plain)))
