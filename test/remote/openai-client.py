"""Calls the proxy with OpenAI's client, and prints what came back."""

import json
import sys

import openai

client = openai.OpenAI(base_url=sys.argv[1], api_key="unused")
greedy = {"model": "tiny", "max_tokens": 4, "temperature": 0}
messages = [{"role": "user", "content": "ab"}]

chunks = client.chat.completions.create(messages=messages, stream=True, **greedy)
found = {
    "streamed": "".join(chunk.choices[0].delta.content for chunk in chunks),
    "models": [model.id for model in client.models.list()],
    "text": client.completions.create(prompt="ab", **greedy).choices[0].text,
    "chat": client.chat.completions.create(messages=messages, **greedy).choices[0].message.content,
}
try:
    client.completions.create(prompt="ab", logprobs=2, **greedy)
except openai.BadRequestError as error:
    found["refused"] = error.param
print(json.dumps(found))
