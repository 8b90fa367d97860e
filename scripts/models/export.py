"""Exports the third-party models that check.ts compares, each laid out for both transformers.js hosts.

    python scripts/models/export.py FOLDER NAME...

Optimum needs transformers 4 and the onnxruntime-genai builder needs 5, so use two environments:

    pip install 'optimum-onnx[onnxruntime]==0.1.0' torch==2.8.0 accelerate
    python scripts/models/export.py FOLDER distilgpt2 t5-small smollm2-optimum

    pip install onnxruntime-genai==0.18.0 torch==2.8.0 'transformers>=5' onnx onnx-ir
    python scripts/models/export.py FOLDER smollm2-genai smollm2-genai-q4
"""

import json
import shutil
import subprocess
import sys
from pathlib import Path


def run(*arguments: object) -> None:
    subprocess.run([sys.executable, "-m", *map(str, arguments)], check=True)


def smollm2_weights(root: Path) -> Path:
    """The published weights are bfloat16. This saves them as a float32 checkpoint."""
    folder = root / "smollm2-checkpoint"
    if not folder.exists():
        from transformers import AutoModelForCausalLM, AutoTokenizer

        source = "HuggingFaceTB/SmolLM2-135M-Instruct"
        AutoModelForCausalLM.from_pretrained(source, dtype="float32").save_pretrained(folder)
        AutoTokenizer.from_pretrained(source).save_pretrained(folder)
    return folder


def optimum(source: object, task: str, folder: Path, *flags: str) -> None:
    run("optimum.exporters.onnx", "--model", source, "--task", task, "--opset", 14, *flags, folder)


def pin_head_size(graph: Path, size: int) -> None:
    """The builder leaves the cache's head size open, and stock transformers.js then takes it to be 0."""
    import onnx

    model = onnx.load(graph, load_external_data=False)
    for value in [*model.graph.input, *model.graph.output]:
        for dim in value.type.tensor_type.shape.dim:
            if dim.dim_param == "kv_cache_dim":
                dim.dim_value = size
    graph.write_bytes(model.SerializeToString())


def genai(root: Path, precision: str, folder: Path) -> None:
    checkpoint = smollm2_weights(root)
    run(
        "onnxruntime_genai.models.builder",
        "-i",
        checkpoint,
        "-o",
        folder,
        "-p",
        precision,
        "-e",
        "cpu",
        "-c",
        root / "genai-cache",
    )
    for name in ("config.json", "generation_config.json"):
        shutil.copy(checkpoint / name, folder)
    pin_head_size(folder / "model.onnx", json.loads((folder / "config.json").read_text())["head_dim"])


def lay_out(folder: Path) -> None:
    graphs = folder / "onnx"
    graphs.mkdir(exist_ok=True)
    for file in folder.glob("*.onnx*"):
        file.rename(graphs / file.name)
    for unmerged in ("decoder_model.onnx", "decoder_with_past_model.onnx"):
        (graphs / unmerged).unlink(missing_ok=True)
    if (graphs / "model.onnx").exists():
        (graphs / "decoder_model_merged.onnx").hardlink_to(graphs / "model.onnx")
    # @xenova/transformers reads only the older spelling of merges, as "a b".
    path = folder / "tokenizer.json"
    tokenizer = json.loads(path.read_text())
    if "merges" in tokenizer["model"]:
        tokenizer["model"]["merges"] = [m if isinstance(m, str) else " ".join(m) for m in tokenizer["model"]["merges"]]
        path.write_text(json.dumps(tokenizer))


def lower_ir_version(graph: Path) -> None:
    """Optimum stamps a merged decoder with IR 9, which the runtime of @xenova/transformers refuses."""
    import onnx

    model = onnx.load(graph)
    model.ir_version = 8
    onnx.save(model, graph)


def quantize(folder: Path) -> None:
    """Adds the q8 and fp16 files of a decoder."""
    import onnx
    from onnxruntime.quantization import quantize_dynamic
    from onnxruntime.transformers.float16 import convert_float_to_float16

    graph = folder / "onnx" / "model.onnx"
    quantize_dynamic(graph, graph.with_name("model_quantized.onnx"))
    onnx.save(convert_float_to_float16(onnx.load(graph)), graph.with_name("model_fp16.onnx"))


EXPORTS = {
    "distilgpt2": lambda root, to: optimum("distilbert/distilgpt2", "text-generation-with-past", to),
    "t5-small": lambda root, to: optimum("google-t5/t5-small", "text2text-generation-with-past", to),
    "smollm2-optimum": lambda root, to: optimum(smollm2_weights(root), "text-generation-with-past", to),
    "smollm2-genai": lambda root, to: genai(root, "fp32", to),
    "smollm2-genai-q4": lambda root, to: genai(root, "int4", to),
}

if __name__ == "__main__":
    if len(sys.argv) < 3 or not set(sys.argv[2:]) <= set(EXPORTS):
        sys.exit(f"{__doc__}\nNames: {', '.join(EXPORTS)}")
    target = Path(sys.argv[1]).resolve()
    for name in sys.argv[2:]:
        shutil.rmtree(target / name, ignore_errors=True)
        EXPORTS[name](target, target / name)
        lay_out(target / name)
        if name == "distilgpt2":
            quantize(target / name)
        if name.endswith("-q4"):
            (target / name / "onnx" / "model.onnx").rename(target / name / "onnx" / "model_q4.onnx")
        if name == "t5-small":
            lower_ir_version(target / name / "onnx" / "decoder_model_merged.onnx")
