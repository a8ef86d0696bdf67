from contextlib import nullcontext

import pytest
import torch

from rlhfcomp.chat_format.settings import GenerationSettings
from rlhfcomp.models import cpu_kernels
from rlhfcomp.models.cpu_kernels import packed_weights, plain_attention_for_gradients
from rlhfcomp.policy.batching import pad_left
from rlhfcomp.policy.policy import Policy
from tests.support.models import tiny_model, tiny_tokenizer

IDS, MASK = pad_left([[5, 6, 7, 8, 9], [10, 11, 12]], torch.device("cpu"))
packs_float32 = pytest.mark.skipif(
    torch.backends.cpu.get_cpu_capability() not in ("AVX2", "AVX512"), reason="Only x86 packs float32."
)


@pytest.fixture(autouse=True)
def tiny_layers_are_packed(monkeypatch):
    monkeypatch.setattr(cpu_kernels, "_FEWEST_WEIGHTS", 1)


@packs_float32
@pytest.mark.parametrize("architecture", ["llama", "gpt2"])
@pytest.mark.parametrize("packed_bytes", [0, 10_000, 2**30])
def test_float32_layers_pass_the_plain_gradient_however_many_are_packed(architecture, packed_bytes, monkeypatch):
    monkeypatch.setattr(cpu_kernels, "_MOST_PACKED_BYTES", packed_bytes)
    model = tiny_model(architecture).requires_grad_(False)

    def gradient(kernels):
        embeddings = model.get_input_embeddings()(IDS).requires_grad_()
        with kernels:
            logits = model(inputs_embeds=embeddings).logits
        return torch.autograd.grad(logits.square().mean(), embeddings)[0], logits.grad_fn.name()

    (ours, last_step), (theirs, _) = gradient(packed_weights(model)), gradient(nullcontext())
    assert "PackedLinear" in last_step
    torch.testing.assert_close(ours, theirs, atol=1e-4 * theirs.abs().max(), rtol=0)


@packs_float32
@torch.no_grad()
def test_the_head_is_packed_outside_a_forward_pass_too():
    model = tiny_model()
    head = Policy(model, tiny_tokenizer(), GenerationSettings()).head
    hidden = torch.randn(3, model.config.hidden_size, generator=torch.Generator().manual_seed(0))
    plain = model.lm_head(hidden)
    head.project(hidden)
    model.lm_head.weight.zero_()  # Only the packed copy can still give the plain logits.
    torch.testing.assert_close(head.project(hidden), plain)


@pytest.mark.skipif(not cpu_kernels._has_onednn_bfloat16(), reason="This processor has no bfloat16 products.")
@torch.no_grad()
def test_packed_weights_give_the_plain_logits_and_are_gone_afterwards():
    model = tiny_model(attention_bias=True).bfloat16()
    model.model.layers[0].self_attn.v_proj.bias.fill_(0.5)
    plain = model(IDS, MASK).logits
    with packed_weights(model):
        model(IDS, MASK)
        model.model.layers[0].mlp.up_proj.weight.zero_()  # Only the packed copy can still give the plain logits.
        torch.testing.assert_close(model(IDS, MASK).logits, plain, atol=0.02 * plain.abs().max(), rtol=0)
    assert not torch.allclose(model(IDS, MASK).logits, plain, atol=0.02 * plain.abs().max(), rtol=0)


@pytest.mark.skipif(not cpu_kernels._has_onednn_bfloat16(), reason="This processor has no bfloat16 products.")
@torch.no_grad()
def test_gpt2s_transposed_weights_are_packed_too():
    model = tiny_model("gpt2").bfloat16()
    plain = model(IDS, attention_mask=MASK).logits
    with packed_weights(model):
        model(IDS, attention_mask=MASK)
        model.transformer.h[0].attn.c_proj.weight.zero_()
        torch.testing.assert_close(model(IDS, attention_mask=MASK).logits, plain, atol=0.02 * plain.abs().max(), rtol=0)


def test_plain_attention_has_the_gradients_of_the_fused_kernel():
    model = tiny_model(num_attention_heads=4, num_key_value_heads=2)

    def gradient(attention):
        embeddings = model.get_input_embeddings()(IDS).detach().requires_grad_()
        with attention, torch.profiler.profile() as profile:
            logits = model(inputs_embeds=embeddings, attention_mask=MASK).logits
        fused = any("scaled_dot_product" in event.name for event in profile.events())
        return torch.autograd.grad(logits[MASK.bool()].square().sum(), embeddings)[0], fused

    (ours, ours_fused), (theirs, theirs_fused) = gradient(plain_attention_for_gradients()), gradient(nullcontext())
    assert (ours_fused, theirs_fused) == (False, True)
    torch.testing.assert_close(ours, theirs, atol=1e-5 * theirs.abs().max(), rtol=0)
