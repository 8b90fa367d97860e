"""Saves a small seeded model of each family, in odd shapes, with the logits that PyTorch gives for it.

    pip install torch transformers
    python scripts/models/family-fixtures.py test/fixtures/families [NAME ...]
"""

import json
import pathlib
import sys

import torch
import transformers

SHARED = dict(vocab_size=37, bos_token_id=1, eos_token_id=2)
ROTARY = dict(hidden_size=15, intermediate_size=21, num_hidden_layers=2, max_position_embeddings=48, rms_norm_eps=1e-5)
GPT2 = dict(n_embd=15, n_head=3, n_layer=2, n_positions=48)
LLAMA3 = dict(rope_type="llama3", factor=8.0, low_freq_factor=1.0, high_freq_factor=4.0, rope_theta=100.0)

MODELS = {
    "llama": transformers.LlamaConfig(
        **SHARED,
        **ROTARY,
        num_attention_heads=3,
        num_key_value_heads=1,
        head_dim=6,
        attention_bias=True,
        mlp_bias=True,
        rope_parameters=dict(LLAMA3, original_max_position_embeddings=32),
    ),
    "mistral": transformers.MistralConfig(
        **SHARED,
        **ROTARY,
        num_attention_heads=6,
        num_key_value_heads=2,
        head_dim=4,
        sliding_window=3,
        rope_parameters=dict(rope_type="linear", factor=2.0, rope_theta=500.0),
    ),
    "qwen2": transformers.Qwen2Config(
        **SHARED,
        **dict(ROTARY, hidden_size=18),
        num_attention_heads=3,
        num_key_value_heads=1,
        tie_word_embeddings=True,
    ),
    "qwen3": transformers.Qwen3Config(**SHARED, **ROTARY, num_attention_heads=6, num_key_value_heads=3, head_dim=10),
    "gpt2": transformers.GPT2Config(**SHARED, **GPT2),
    "gpt2-untied": transformers.GPT2Config(
        **SHARED,
        **dict(GPT2, n_layer=1),
        n_inner=23,
        activation_function="gelu",
        tie_word_embeddings=False,
    ),
}
TOKENS = 10


def randomize(model):
    """Unlike the usual start, no gain is 1 and no bias 0, and each projection keeps the size of its input."""
    for module in model.modules():
        for name, values in module.named_parameters(recurse=False):
            if name == "bias":
                values.uniform_(-0.5, 0.5)
            elif values.dim() == 1:
                values.uniform_(0.7, 1.3)
            elif values.shape[0] in (model.config.vocab_size, model.config.max_position_embeddings):
                values.uniform_(-1, 1)
            else:
                inputs = values.shape[1 if isinstance(module, torch.nn.Linear) else 0]
                values.uniform_(-1, 1).mul_((3 / inputs) ** 0.5)


def save(config, folder):
    torch.manual_seed(0)
    model = transformers.AutoModelForCausalLM.from_config(config)
    randomize(model)
    model.half().save_pretrained(folder)
    (folder / "generation_config.json").unlink()
    model = transformers.AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32).eval()
    ids = torch.randint(config.vocab_size, (TOKENS,))
    logits = [[round(value, 5) for value in row] for row in model(ids[None]).logits[0].tolist()]
    versions = {"torch": torch.__version__, "transformers": transformers.__version__}
    (folder / "reference.json").write_text(json.dumps({"versions": versions, "ids": ids.tolist(), "logits": logits}))


if __name__ == "__main__":
    out, *names = sys.argv[1:]
    with torch.no_grad():
        for name in names or MODELS:
            save(MODELS[name], pathlib.Path(out) / name)
