"""Saves a small seeded encoder of each family, in odd shapes, with what PyTorch gives for a padded batch of texts.

    pip install torch transformers
    python scripts/models/encoder-fixtures.py test/fixtures/encoders [NAME ...]
"""

import importlib
import json
import pathlib
import sys

import torch
import transformers as t

randomize = importlib.import_module("family-fixtures").randomize

SIZES = dict(vocab_size=37, max_position_embeddings=42)
BERT = dict(SIZES, hidden_size=15, intermediate_size=21, num_attention_heads=3, num_hidden_layers=1)
ROBERTA = dict(BERT, type_vocab_size=1, layer_norm_eps=1e-5)

MODELS = {
    "bert": lambda: t.BertForSequenceClassification(t.BertConfig(**dict(BERT, num_hidden_layers=2), num_labels=1)),
    "distilbert": lambda: t.DistilBertForSequenceClassification(
        t.DistilBertConfig(**SIZES, dim=18, hidden_dim=13, n_heads=6, n_layers=1, num_labels=3)
    ),
    "roberta": lambda: t.RobertaForTokenClassification(
        t.RobertaConfig(**dict(ROBERTA, num_attention_heads=1), num_labels=5)
    ),
    "xlm-roberta": lambda: t.XLMRobertaForSequenceClassification(
        t.XLMRobertaConfig(**dict(ROBERTA, hidden_size=36, intermediate_size=70))
    ),
    "mpnet": lambda: t.MPNetModel(t.MPNetConfig(**BERT)),
}
LENGTHS = [2, 9, 16, 40]


def rounded(values):
    return [round(value, 5) for value in values.flatten().tolist()]


def save(make, folder):
    torch.manual_seed(0)
    model = make()
    randomize(model)
    model.half().save_pretrained(folder)
    model = model.float().eval()
    shape = (len(LENGTHS), max(LENGTHS))
    mask = torch.arange(shape[1]) < torch.tensor(LENGTHS)[:, None]
    ids = torch.randint(2, model.config.vocab_size, shape).where(mask, model.config.pad_token_id)
    # A text may hold the padding's token itself, which takes no position in some families.
    ids[1, 3] = model.config.pad_token_id
    inputs = dict(input_ids=ids, attention_mask=mask.long())
    types = torch.randint(getattr(model.config, "type_vocab_size", 1), shape)
    if hasattr(model.config, "type_vocab_size"):
        inputs["token_type_ids"] = types
    states = model.base_model(**inputs).last_hidden_state
    logits = getattr(model(**inputs), "logits", None)
    texts = []
    for i, length in enumerate(LENGTHS):
        text = dict(ids=ids[i, :length].tolist(), types=types[i, :length].tolist(), states=rounded(states[i, :length]))
        if logits is not None:
            text["logits"] = rounded(logits[i, :length] if logits.dim() == 3 else logits[i])
        texts.append(text)
    versions = {"torch": torch.__version__, "transformers": t.__version__}
    (folder / "reference.json").write_text(json.dumps({"versions": versions, "texts": texts}))


if __name__ == "__main__":
    out, *names = sys.argv[1:]
    with torch.no_grad():
        for name in names or MODELS:
            save(MODELS[name], pathlib.Path(out) / name)
