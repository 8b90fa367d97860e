"""Prints PyTorch's answers for some texts, in the form that encoder-check.ts takes.

python scripts/models/encoder-reference.py MODEL TEXT... > reference.json
"""

import json
import sys

import torch
import transformers

name, *texts = sys.argv[1:]
[architecture] = transformers.AutoConfig.from_pretrained(name).architectures
classifies = architecture.endswith("Classification")
model = (getattr(transformers, architecture) if classifies else transformers.AutoModel).from_pretrained(name).eval()
tokenizer = transformers.AutoTokenizer.from_pretrained(name)


@torch.no_grad()
def case(text):
    ids = tokenizer(text, return_tensors="pt").input_ids
    output = model(ids)[0][0]
    values = output.flatten() if classifies else torch.nn.functional.normalize(output.mean(0), dim=0)
    return {"texts": [text], "ids": ids[0].tolist(), "values": values.tolist()}


print(json.dumps({name: [case(text) for text in texts]}))
