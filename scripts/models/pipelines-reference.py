"""Writes four tiny random BERTs that have only a vocab.txt, and what Python's pipelines answer on them.

python scripts/models/pipelines-reference.py test/fixtures/pipelines
"""

import json
import string
import sys
from pathlib import Path

import torch
import transformers

out = Path(sys.argv[1])
LETTERS = string.ascii_lowercase
WORDS = "the old ferry left harbour maria works for in munich cafe rent is due how tall ##ing ##ens si ##em".split()
VOCABULARY = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *".,!?'-", *LETTERS, *(f"##{c}" for c in LETTERS), *WORDS]
VOCABULARY += ["か", "σ", "##σ", "中", "\U00020000"]
CONTEXT = 32
TEXTS = [
    "The old ferry left the harbour.",
    "María works for Siemens in Munich!",
    "",
    "Café\u200b 中\U00020000中 が ΣΣ 🚲🍋 don't\tx€y [MASK]",
]
LONG = "the old ferry left " * 10
PAIRS = [["how tall", "the ferry is old"], [LONG, "rent is due"], ["how tall", LONG], [LONG, LONG + "in munich"]]
MODELS = {
    "bare": ("BertModel", {}),
    "labels": ("BertForSequenceClassification", {"id2label": dict(enumerate(["bad", "fair", "good"]))}),
    "one-label": ("BertForSequenceClassification", {"num_labels": 1}),
    "entities": ("BertForTokenClassification", {"id2label": dict(enumerate(["O", "B-PER", "I-PER", "I-LOC"]))}),
}


def make(name):
    architecture, fields = MODELS[name]
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 16}
    config = transformers.BertConfig(
        vocab_size=len(VOCABULARY), max_position_embeddings=CONTEXT, initializer_range=0.25, **sizes, **fields
    )
    torch.manual_seed(3)
    getattr(transformers, architecture)(config).save_pretrained(out / name)
    (out / name / "vocab.txt").write_text("\n".join(VOCABULARY) + "\n", encoding="utf-8")
    return str(out / name)


extract = transformers.pipeline("feature-extraction", make("bare"))
classify = transformers.pipeline("text-classification", make("labels"))
rank = transformers.pipeline("text-classification", make("one-label"))
find = transformers.pipeline("token-classification", make("entities"))
cutting = {"truncation": True, "max_length": CONTEXT}
strategies = ["none", "simple", "first", "average", "max"]
reference = {
    "texts": TEXTS,
    "pairs": PAIRS,
    "ids": [extract.tokenizer(text).input_ids for text in TEXTS],
    "pairTokens": [dict(rank.tokenizer(*pair, **cutting)) for pair in PAIRS],
    "states": [extract(text)[0] for text in TEXTS],
    "labels": classify(TEXTS, top_k=None),
    "ranks": [rank({"text": text, "text_pair": pair}, **cutting) for text, pair in PAIRS],
    "entities": {strategy: find(TEXTS, aggregation_strategy=strategy) for strategy in strategies},
}
rounded = json.loads(json.dumps(reference, default=lambda x: x.item()), parse_float=lambda x: round(float(x), 5))
(out / "reference.json").write_text(json.dumps(rounded, ensure_ascii=False) + "\n", encoding="utf-8")
