"""Compiles CUDA source from standard input to PTX on standard output. Usage: nvrtc.py LIBRARY_FOLDER OPTION..."""

import ctypes
import sys
from pathlib import Path

folder = Path(sys.argv[1])
options = [option.encode() for option in sys.argv[2:]]
# NVRTC opens its builtins by name, and finds them only if they are loaded already.
ctypes.CDLL(str(next(folder.glob("libnvrtc-builtins.so.*"))))
nvrtc = ctypes.CDLL(str(next(folder.glob("libnvrtc.so.*"))))
program = ctypes.c_void_p()


def fetch(name: str) -> str:
    size = ctypes.c_size_t()
    getattr(nvrtc, f"{name}Size")(program, ctypes.byref(size))
    text = ctypes.create_string_buffer(size.value + 1)
    getattr(nvrtc, name)(program, text)
    return text.value.decode()


nvrtc.nvrtcCreateProgram(ctypes.byref(program), sys.stdin.buffer.read(), b"kernels.cu", 0, None, None)
failed = nvrtc.nvrtcCompileProgram(program, len(options), (ctypes.c_char_p * len(options))(*options))
log = fetch("nvrtcGetProgramLog").strip()
if failed or log:
    sys.exit(log or f"NVRTC failed with error {failed}.")
sys.stdout.write(fetch("nvrtcGetPTX"))
