"""Writes what PyTorch answers to ten short chats or texts, as a reference for the encrypted model.

    pip install torch transformers
    python scripts/models/decoder-reference.py reference.json [--model ID|DIR] [--prompt TEXT] [--new-tokens N] [--all-logits]
"""

import argparse
import json

import torch
import transformers

CHATS = [
    "What is the capital of France?",
    "What is 7 times 8?",
    "Name a yellow fruit.",
    "Translate 'good morning' into Spanish.",
    "Write a Python function that reverses a string.",
    "Who wrote Hamlet?",
    "Is the sun a star? Answer yes or no.",
    "Continue: 2, 4, 6, 8,",
    "Wie heißt die Hauptstadt von Italien?",
    "Tell me a joke.",
]
# For a model without a chat template.
TEXTS = [
    "The capital of France is",
    "def fib(n):\n    if n < 2:\n        return",
    "1, 1, 2, 3, 5, 8,",
    "오늘은 맑다 🎉",
    "Q",
    "no no no no no no no no",
    " \n\t\n\n  ",
    "Thanks.<|endoftext|>BREAKING: Stocks",
    "https://www.example.org/?id=",
    '"Warum nicht?", fragte sie',
]


def encode(tokenizer, prompt):
    if tokenizer.chat_template is None:
        return tokenizer(prompt)["input_ids"]
    messages = [{"role": "user", "content": prompt}]
    text = tokenizer.apply_chat_template(messages, tokenize=False, add_generation_prompt=True)
    return tokenizer(text, add_special_tokens=False)["input_ids"]


def answer(model, tokenizer, prompt, new_tokens, all_logits):
    ids = encode(tokenizer, prompt)
    greedy, steps = [], []
    # No cache and no stop at the end token: each step is one plain forward pass.
    for _ in range(new_tokens):
        logits = model(torch.tensor([ids + greedy])).logits[0, -1]
        top = logits.topk(2)
        step = {"topTokens": top.indices.tolist(), "topLogits": top.values.tolist()}
        if all_logits:
            step["logits"] = [round(value, 5) for value in logits.tolist()]
        steps.append(step)
        greedy.append(step["topTokens"][0])
    return {"prompt": prompt, "ids": ids, "greedy": greedy, "text": tokenizer.decode(greedy), "steps": steps}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out")
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("--prompt", help="one prompt in place of the ten")
    parser.add_argument("--new-tokens", type=int, default=4)
    parser.add_argument("--all-logits", action="store_true", help="save every logit of each step, not only the top two")
    args = parser.parse_args()

    tokenizer = transformers.AutoTokenizer.from_pretrained(args.model)
    model = transformers.AutoModelForCausalLM.from_pretrained(args.model, dtype=torch.float32).eval()
    prompts = CHATS if tokenizer.chat_template else TEXTS
    if args.prompt is not None:
        prompts = [args.prompt]
    with torch.no_grad():
        cases = [answer(model, tokenizer, prompt, args.new_tokens, args.all_logits) for prompt in prompts]
    versions = {"torch": torch.__version__, "transformers": transformers.__version__}
    with open(args.out, "w", encoding="utf-8") as file:
        json.dump({"model": args.model, "versions": versions, "cases": cases}, file)


if __name__ == "__main__":
    main()
