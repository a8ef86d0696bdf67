"""A key-value cache that is not copied whole at every token."""

from typing import Any

import torch
from torch import Tensor
from transformers import Cache
from transformers.cache_utils import DynamicLayer


class ReservedLayer(DynamicLayer):
    """Keys and values are views into buffers with room for the tokens to come."""

    def __init__(self, grown: DynamicLayer, rows: Tensor, room: int) -> None:
        super().__init__()
        self.lazy_initialization(grown.keys, grown.values)
        self._buffers = [_reserve(states, rows, room) for states in (grown.keys, grown.values)]
        self._show(len(rows), grown.get_seq_length())

    def update(self, key_states: Tensor, value_states: Tensor, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        start = self.get_seq_length()
        self._show(len(key_states), start + key_states.shape[2])
        self.keys[:, :, start:], self.values[:, :, start:] = key_states, value_states
        return self.keys, self.values

    def reorder_cache(self, beam_idx: Tensor) -> None:
        """Only rows that change place are copied."""
        moved = (beam_idx != torch.arange(len(beam_idx), device=beam_idx.device)).nonzero()[:, 0]
        for buffer in self._buffers:
            buffer[moved] = buffer[beam_idx[moved]]
        self._show(len(beam_idx), self.get_seq_length())

    def _show(self, rows: int, tokens: int) -> None:
        self.keys, self.values = (buffer[:rows, :, :tokens] for buffer in self._buffers)


def spread(cache: Cache, rows: Tensor, room: int) -> None:
    """Continue with these rows, and set aside room for more tokens in the plain attention layers."""
    for index, layer in enumerate(cache.layers):
        if type(layer) is DynamicLayer and layer.get_seq_length() > 0 and layer.keys.ndim == 4:
            cache.layers[index] = ReservedLayer(layer, rows, room)
        else:
            layer.reorder_cache(rows)


def _reserve(states: Tensor, rows: Tensor, room: int) -> Tensor:
    _, heads, tokens, width = states.shape
    buffer = states.new_empty(len(rows), heads, tokens + room, width)
    buffer[:, :, :tokens] = states[rows]
    return buffer
