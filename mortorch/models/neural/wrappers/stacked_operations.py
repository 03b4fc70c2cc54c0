"""Stand-ins for the operations of a user's module that vmap refuses or runs slowly: draws, attention, recurrence.

Each rule has the signature of the torch function that it replaces, after a first argument `members`. It returns
`NotImplemented` for a case that it leaves to torch. If vmap refuses that case, the members run one by one.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch._C import _functorch
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from mortorch.models.neural.wrappers.member_draws import MemberDraws

_SHORT_ROW = 16  # a CPU's softmax is several times slower along rows that do not fill a vector register

State = tuple[Tensor, ...]
Step = Callable[[Tensor, Tensor, State], State]
"""From the projected input, the projected hidden state and the state to the next state."""


class StackedOperations(TorchFunctionMode):
    """Applies the rules within the vmap in which it is made. There, a tensor's member axis is hidden."""

    def __init__(self, size: int, draws: MemberDraws | None) -> None:
        super().__init__()
        self.size, self._draws, self.level = size, draws, _functorch.current_level()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, rule = kwargs or {}, _RULES.get(func)
        # The module's own generators, outputs and transforms are left alone.
        if rule and kwargs.get("generator") is kwargs.get("out") is None and _functorch.current_level() == self.level:
            result = rule(self, *args, **{name: value for name, value in kwargs.items() if name not in _UNSET})
            if result is not NotImplemented:
                return result
        return func(*args, **kwargs)

    @property
    def draws(self) -> MemberDraws:
        if self._draws is None:
            raise RuntimeError("the members have no random streams")
        return self._draws

    def shown(self, values: Tensor) -> Tensor:
        """[member, ...]. What the members share is repeated."""
        return _functorch._remove_batch_dim(values, self.level, self.size, 0)

    def hidden(self, values: Tensor) -> Tensor:
        return _functorch._add_batch_dim(values, 0, self.level)


# Dense and recurrent layers


def _affine(values: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """[member, row, input] to [member, row, output]."""
    if bias is not None and 2 * values.shape[1] < values.shape[2]:
        # Transposing the result is then cheaper than transposing the weight's gradient.
        return torch.baddbmm(bias.unsqueeze(2), weight, values.mT).mT.contiguous()
    return torch.bmm(values, weight.mT) if bias is None else torch.baddbmm(bias.unsqueeze(1), values, weight.mT)


def _linear(members: StackedOperations, input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    if weight.dim() != 2 or not input.numel() or (bias is not None and bias.dim() != 1):
        return functional.linear(input, weight, bias)
    values, is_matrix = members.shown(input), input.dim() == 2
    rows = values if is_matrix else values.reshape(members.size, -1, input.shape[-1])
    result = _affine(rows, members.shown(weight), None if bias is None else members.shown(bias))
    return members.hidden(result if is_matrix else result.view(*values.shape[:-1], -1))


def _gru_step(from_input: Tensor, from_hidden: Tensor, state: State) -> State:
    sizes = [2 * state[0].shape[-1], state[0].shape[-1]]
    (input_gates, input_new), (hidden_gates, hidden_new) = from_input.split(sizes, -1), from_hidden.split(sizes, -1)
    reset, update = (input_gates + hidden_gates).sigmoid_().chunk(2, -1)
    new = torch.addcmul(input_new, reset, hidden_new).tanh_()
    return (torch.lerp(new, state[0].to(new.dtype), update.to(new.dtype)),)


def _lstm_step(from_input: Tensor, from_hidden: Tensor, state: State) -> State:
    gates = from_input + from_hidden
    # Whole rows are several times faster than their slices, which outweighs the unused quarter.
    entry, forget, _, output = gates.sigmoid().chunk(4, -1)
    cell = torch.addcmul(forget * state[1], entry, gates.chunk(4, -1)[2].contiguous().tanh())
    return output * cell.tanh(), cell


def _tanh_step(from_input: Tensor, from_hidden: Tensor, state: State) -> State:
    return ((from_input + from_hidden).tanh_(),)


def _relu_step(from_input: Tensor, from_hidden: Tensor, state: State) -> State:
    return ((from_input + from_hidden).relu_(),)


def _cell(
    step: Step,
    members: StackedOperations,
    input: Tensor,
    hx: Tensor | Sequence[Tensor],
    w_ih: Tensor,
    w_hh: Tensor,
    b_ih: Tensor | None = None,
    b_hh: Tensor | None = None,
) -> Tensor | State:
    state = (hx,) if isinstance(hx, Tensor) else tuple(hx)
    projected = _linear(members, input, w_ih, b_ih), _linear(members, state[0], w_hh, b_hh)
    from_input, from_hidden = map(members.shown, projected)
    state = tuple(map(members.hidden, step(from_input, from_hidden, tuple(map(members.shown, state)))))
    return state[0] if isinstance(hx, Tensor) else state


def _recurrent(step: Step, members: StackedOperations, input: Tensor, hx: Any, weights: Any, *options: Any) -> Any:
    if isinstance(weights, Tensor) or not isinstance(options[0], bool):  # a packed sequence
        return NotImplemented
    has_biases, layers, dropout, training, bidirectional, batch_first = options
    directions = 1 + bidirectional
    per_sweep = len(weights) // (layers * directions)
    starts = [members.shown(part).unbind(1) for part in ([hx] if isinstance(hx, Tensor) else hx)]
    values, ends = members.shown(input.transpose(0, 1) if batch_first else input), []
    for layer in range(layers):
        if layer:
            values = members.shown(_dropout(members, members.hidden(values), dropout, training))
        outputs = []
        for direction in range(directions):
            sweep = layer * directions + direction
            of_sweep = [members.shown(weight) for weight in weights[sweep * per_sweep : (sweep + 1) * per_sweep]]
            start = tuple(part[sweep] for part in starts)
            output, end = _sweep(step, values, start, of_sweep, has_biases, backwards=direction == 1)
            outputs.append(output)
            ends.append(end)
        values = torch.cat(outputs, -1) if bidirectional else outputs[0]
    states = (torch.stack(parts, 1) for parts in zip(*ends, strict=True))
    return tuple(map(members.hidden, (values.transpose(1, 2) if batch_first else values, *states)))


def _sweep(
    step: Step, values: Tensor, state: State, weights: list[Tensor], has_biases: bool, backwards: bool
) -> tuple[Tensor, State]:
    """One layer in one direction over [member, time, example, input]. One product projects the inputs of all times."""
    input_bias, hidden_bias = weights[2:4] if has_biases else (None, None)
    projected = _affine(values.flatten(1, 2), weights[0], input_bias).unflatten(1, values.shape[1:3]).unbind(1)
    outputs = []
    for from_input in reversed(projected) if backwards else projected:
        state = step(from_input, _affine(state[0], weights[1], hidden_bias), state)
        if len(weights) % 2:  # an LSTM with proj_size
            state = _affine(state[0], weights[-1]), state[1]
        outputs.append(state[0])
    return torch.stack(outputs[::-1] if backwards else outputs, 1), state


# Attention


def _additive(mask: Tensor, like: Tensor) -> Tensor:
    """A boolean mask is true where attention is barred."""
    return torch.where(mask, -math.inf, 0.0).to(like.dtype) if mask.dtype == torch.bool else mask


def _attention_weights(query: Tensor, key: Tensor, mask: Tensor | None, scale: float | None = None) -> Tensor:
    scores = query @ key.mT * (query.shape[-1] ** -0.5 if scale is None else scale)
    softmax = torch.softmax
    if mask is not None:  # this one gives zeros where all keys are barred
        scores, softmax = scores + _additive(mask, scores), torch.ops.aten._safe_softmax
    if scores.is_cpu and scores.shape[-1] < _SHORT_ROW:
        return softmax(scores.movedim(-1, 0), 0).movedim(0, -1).contiguous()
    return softmax(scores, -1)


def _dot_product_attention(
    members: StackedOperations,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Tensor | None = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    scale: float | None = None,
    enable_gqa: bool = False,
) -> Any:
    if is_causal and attn_mask is not None:
        return NotImplemented
    if enable_gqa:
        key, value = (part.repeat_interleave(query.shape[-3] // part.shape[-3], -3) for part in (key, value))
    if is_causal:
        attn_mask = torch.ones(query.shape[-2], key.shape[-2], dtype=torch.bool, device=query.device).tril()
    if attn_mask is not None and attn_mask.dtype == torch.bool:
        attn_mask = ~attn_mask
    return _dropout(members, _attention_weights(query, key, attn_mask, scale), dropout_p) @ value


def _multi_head_attention(
    members: StackedOperations,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    embed_dim_to_check: int,
    num_heads: int,
    in_proj_weight: Tensor,
    in_proj_bias: Tensor | None,
    bias_k: Tensor | None,
    bias_v: Tensor | None,
    add_zero_attn: bool,
    dropout_p: float,
    out_proj_weight: Tensor,
    out_proj_bias: Tensor | None,
    training: bool = True,
    key_padding_mask: Tensor | None = None,
    need_weights: bool = True,
    attn_mask: Tensor | None = None,
    use_separate_proj_weight: bool = False,
    q_proj_weight: Any = None,
    k_proj_weight: Any = None,
    v_proj_weight: Any = None,
    static_k: Tensor | None = None,
    static_v: Tensor | None = None,
    average_attn_weights: bool = True,
    is_causal: bool = False,
) -> Any:
    """Torch's function hides its dropout from a mode. The inputs are [token, example, width], or lack the examples."""
    has_extra_keys = add_zero_attn or any(part is not None for part in (bias_k, bias_v, static_k, static_v))
    if has_extra_keys or (is_causal and attn_mask is None):
        return NotImplemented
    has_examples = query.dim() == 3
    matrices = (q_proj_weight, k_proj_weight, v_proj_weight) if use_separate_proj_weight else in_proj_weight.chunk(3)
    biases = (None,) * 3 if in_proj_bias is None else in_proj_bias.chunk(3)
    query, key, value = (  # [example, head, token, width of a head]
        _linear(members, tokens.transpose(0, 1) if has_examples else tokens[None], matrix, bias)
        .unflatten(-1, (num_heads, -1))
        .transpose(1, 2)
        for tokens, matrix, bias in zip((query, key, value), matrices, biases, strict=True)
    )
    mask = attn_mask.unflatten(0, (-1, num_heads)) if attn_mask is not None and attn_mask.dim() == 3 else attn_mask
    if key_padding_mask is not None:
        padding = _additive(key_padding_mask, query).reshape(len(query), 1, 1, -1)
        mask = padding if mask is None else padding + _additive(mask, query)
    weights = _dropout(members, _attention_weights(query, key, mask), dropout_p, training)
    output = _linear(members, (weights @ value).transpose(1, 2).flatten(2), out_proj_weight, out_proj_bias)
    output = output.transpose(0, 1) if has_examples else output[0]
    if not need_weights:
        return output, None
    weights = weights.mean(1) if average_attn_weights else weights
    return output, weights if has_examples else weights[0]


# Random draws


def _dropout(
    members: StackedOperations,
    input: Tensor,
    p: float = 0.5,
    training: bool = True,
    inplace: bool = False,
    *,
    shared_axes: int = 0,
) -> Tensor:
    """The last `shared_axes` are dropped as a whole."""
    if not 0 <= p <= 1:
        raise ValueError(f"dropout probability has to be between 0 and 1, but got {p}")
    if not training or p == 0:
        return input
    shape = (*input.shape[: input.dim() - shared_axes], *[1] * shared_axes)
    mask = members.hidden(members.draws.mask(shape, p, input.dtype).mul_(1 / (1 - p) if p < 1 else 0))
    return input.mul_(mask) if inplace else input * mask


def _channel_dropout(axes: int, members: StackedOperations, input: Tensor, *options: Any, **named: Any) -> Any:
    if input.dim() not in (axes + 1, axes + 2):
        return NotImplemented
    shared_axes = input.dim() - 2 if axes == 2 else axes  # dropout2d always takes the first axis for the examples
    return _dropout(members, input, *options, **named, shared_axes=shared_axes)


def _placed(members: StackedOperations, draws: Tensor, dtype: Any, device: Any) -> Tensor:
    return members.hidden(draws.to(device or torch.get_default_device(), dtype or torch.get_default_dtype()))


def _rand(members: StackedOperations, *sizes: Any, size: Any = None, dtype: Any = None, device: Any = None) -> Tensor:
    draws = members.draws.uniform(_shape(sizes, size))
    if dtype in (torch.float16, torch.bfloat16):  # rounding must not reach one
        draws = draws.clamp(max=1 - torch.finfo(dtype).eps / 2)
    return _placed(members, draws, dtype, device)


def _randn(members: StackedOperations, *sizes: Any, size: Any = None, dtype: Any = None, device: Any = None) -> Tensor:
    return _placed(members, members.draws.normal(_shape(sizes, size)), dtype, device)


def _shape(sizes: Sequence[Any], size: Sequence[int] | None) -> Sequence[int]:
    return size if size is not None else sizes[0] if isinstance(sizes[0], Sequence) else sizes


def _like(
    draw: Callable[..., Tensor], members: StackedOperations, input: Tensor, dtype: Any = None, device: Any = None
) -> Tensor:
    return draw(members, input.shape, dtype=dtype or input.dtype, device=device or input.device)


def _randint(members: StackedOperations, *given: Any, dtype: Any = None, device: Any = None, **named: Any) -> Any:
    *bounds, size = *given, *(named[name] for name in ("low", "high", "size") if name in named)
    low, high = bounds if len(bounds) == 2 else (0, *bounds)
    if not 0 < high - low < 2**24:  # beyond, 32 bits would favour some numbers
        return NotImplemented
    return _placed(members, members.draws.integers(size, high - low) + low, dtype or torch.int64, device)


def _randperm(members: StackedOperations, n: int, dtype: Any = None, device: Any = None) -> Tensor:
    return _placed(members, members.draws.integers([n], 2**31 - 1).argsort(stable=True), dtype or torch.int64, device)


def _bernoulli(members: StackedOperations, input: Tensor, p: Tensor | float | None = None) -> Tensor:
    return (_like(_rand, members, input, torch.float32) < (input if p is None else p)).to(input.dtype)


def _normal(members: StackedOperations, mean: Any = 0.0, std: Any = 1.0, size: Any = None, **place: Any) -> Tensor:
    if tensors := [part for part in (mean, std) if isinstance(part, Tensor)]:
        size, place = (
            torch.broadcast_tensors(*tensors)[0].shape,
            {"dtype": tensors[0].dtype, "device": tensors[0].device},
        )
    draws: Tensor = mean + std * _randn(members, size, **place)
    return draws.detach()  # torch.normal passes no gradient


def _normal_(members: StackedOperations, values: Tensor, mean: float = 0.0, std: float = 1.0) -> Tensor:
    return values.copy_(mean + std * _like(_randn, members, values))


def _uniform_(members: StackedOperations, values: Tensor, low: float = 0.0, to: float = 1.0) -> Tensor:
    return values.copy_(low + (to - low) * _like(_rand, members, values))


def _exponential_(members: StackedOperations, values: Tensor, lambd: float = 1.0) -> Tensor:
    return values.copy_(_like(_rand, members, values, torch.float32).log() / -lambd)


def _bernoulli_(members: StackedOperations, values: Tensor, p: Tensor | float = 0.5) -> Tensor:
    return values.copy_(_bernoulli(members, values, p))


def _empty(members: StackedOperations, *sizes: Any, size: Any = None, **place: Any) -> Tensor:
    """One for each member, so that it can be filled with draws, as `rsample` does."""
    return members.hidden(torch.empty((members.size, *_shape(sizes, size)), **place))


def _new(members: StackedOperations, like: Tensor, *given: Any, **named: Any) -> Any:
    if named or len(given) != 1 or not isinstance(given[0], torch.Size):
        return NotImplemented
    return _empty(members, given[0], dtype=like.dtype, device=like.device)


_UNSET = ("generator", "out")
_RULES: dict[Any, Callable[..., Any]] = {
    functional.linear: _linear,
    torch.gru: partial(_recurrent, _gru_step),
    torch.lstm: partial(_recurrent, _lstm_step),
    torch.rnn_tanh: partial(_recurrent, _tanh_step),
    torch.rnn_relu: partial(_recurrent, _relu_step),
    torch.gru_cell: partial(_cell, _gru_step),
    torch.lstm_cell: partial(_cell, _lstm_step),
    torch.rnn_tanh_cell: partial(_cell, _tanh_step),
    torch.rnn_relu_cell: partial(_cell, _relu_step),
    functional.scaled_dot_product_attention: _dot_product_attention,
    functional.multi_head_attention_forward: _multi_head_attention,
    functional.dropout: _dropout,
    functional.dropout1d: partial(_channel_dropout, 1),
    functional.dropout2d: partial(_channel_dropout, 2),
    functional.dropout3d: partial(_channel_dropout, 3),
    torch.rand: _rand,
    torch.randn: _randn,
    torch.rand_like: partial(_like, _rand),
    torch.randn_like: partial(_like, _randn),
    torch.randint: _randint,
    torch.randperm: _randperm,
    torch.bernoulli: _bernoulli,
    torch.normal: _normal,
    torch.empty: _empty,
    Tensor.new: _new,
    Tensor.bernoulli: _bernoulli,
    Tensor.bernoulli_: _bernoulli_,
    Tensor.normal_: _normal_,
    Tensor.uniform_: _uniform_,
    Tensor.exponential_: _exponential_,
}
