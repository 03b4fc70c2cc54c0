"""What a fused operator leaves to torch's own: hooks, transforms, tracing and derivatives of gradients."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.nn import functional

_HOOK_KINDS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")


def has_hooks(layers: Iterable[nn.Module]) -> bool:
    """Whether a hook waits for one of the layers to be called."""
    return any(getattr(layer, kind) for layer in layers for kind in _HOOK_KINDS) or any(
        getattr(nn.modules.module, f"_global{kind}") for kind in _HOOK_KINDS
    )


def is_transformed() -> bool:
    """Whether `torch.func`, forward-mode differentiation or a tracer has to see every operator."""
    return (
        torch._C._are_functorch_transforms_active()
        or forward_ad._current_level >= 0
        or torch.compiler.is_exporting()
        or torch._C._is_tracing()
    )


def needs_plain_gradients(upstream: Tensor) -> bool:
    """Within a backward pass: whether it is differentiated in turn, or runs for a batch of gradients."""
    return torch.is_grad_enabled() or is_transformed() or torch._C._functorch.is_legacy_batchedtensor(upstream)


def plain_gradients(inputs: Sequence[Tensor], by_maximum: bool, upstream: Tensor) -> list[Tensor | None]:
    """The gradients of fused blocks, computed anew. `inputs` are the images, and each block's weight and bias."""
    pool, keeps_graph = functional.max_pool2d if by_maximum else functional.avg_pool2d, torch.is_grad_enabled()
    with torch.enable_grad():
        # Views, since the images of a recursive forecast depend on the weights, and that path must not count here.
        images, *parameters = views = [values.view_as(values) for values in inputs]
        members, pooled = len(images), images.transpose(0, 1).flatten(1, 2)
        for weight, bias in zip(parameters[::2], parameters[1::2], strict=True):
            pooled = pool(functional.conv2d(pooled, weight.flatten(0, 1), bias.flatten(), groups=members).relu(), 2)
        output = pooled.unflatten(1, (members, -1)).transpose(0, 1)
    wanted = [values for values in views if values.requires_grad]
    gradients = iter(torch.autograd.grad(output, wanted, upstream, create_graph=keeps_graph))
    return [next(gradients) if values.requires_grad else None for values in views]
