"""Compiles the Triton kernels for GPUs that need not be there, with the arguments that the operator launches."""

import re

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from mortorch.models.neural.kernels import triton_operator

WARP = 32
POINTERS = {torch.float32: "*fp32", torch.uint8: "*u8"}


def compile_only(kernel, grid, *arguments, num_warps=4, **constants):
    kinds = [POINTERS[value.dtype] if isinstance(value, torch.Tensor) else "i32" for value in arguments]
    signature = dict(zip(kernel.arg_names, kinds + ["constexpr"] * len(constants), strict=True))
    # As at a launch, a number that is 1 becomes a constant.
    ones = {name: 1 for name, value in zip(signature, arguments, strict=False) if isinstance(value, int) and value == 1}
    source = ASTSource(kernel, signature | dict.fromkeys(ones, "constexpr"), constants | ones)
    options = triton_operator.COMPILER_OPTIONS | {"num_warps": num_warps}
    for capability in (75, 80, 90):
        built = triton.compile(source, GPUTarget("cuda", capability, WARP), options)
        assert built.asm["cubin"]
        assert not re.search(r"\b(atom|red)\.", built.asm["ptx"]), "atomic sums would not repeat exactly"
        print(kernel.__name__, re.search(r"\.target (sm_\d+)", built.asm["ptx"])[1])


def blocks(examples, filters, size, by_maximum, learns):
    shapes = (2, filters, 1, size, size), (2, filters, filters, size, size)
    layers = [(torch.zeros(shape, requires_grad=learns), torch.zeros(shape[:2])) for shape in shapes]
    result = triton_operator.convolve_blocks(torch.zeros(2, examples, 1, 101, 10), layers, by_maximum)
    if learns:
        result.sum().backward()


if __name__ == "__main__":
    triton_operator.launch = compile_only
    blocks(100, 10, 3, by_maximum=False, learns=True)
    blocks(1, 20, 2, by_maximum=True, learns=True)
    blocks(50, 5, 3, by_maximum=True, learns=False)
