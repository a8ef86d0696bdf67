"""The learned adapter's gradients and directions, against autograd through the plain model and against PEFT."""

from contextlib import ExitStack
from dataclasses import replace

import pytest
import torch

from rlhfcomp.data.records import Prompt
from rlhfcomp.errors import UserError
from rlhfcomp.methods.adapter_settings import LearnedSettings
from rlhfcomp.methods.verdict_tr.adapter import calibrate_space
from rlhfcomp.methods.verdict_tr.gradients import Differentiator
from rlhfcomp.methods.zeroth_order.adapters.learned import principal_directions
from rlhfcomp.models.layout import block_of
from rlhfcomp.policy.edits import BASE
from rlhfcomp.samplers.requests import Request
from rlhfcomp.seeds import seeded
from tests.support.models import ARCHITECTURES, tiny_model, tiny_tokenizer
from tests.support.policies import plain_log_softmax, requests, sample, through_peft, tiny_policy

OTHER_KINDS = {
    "mixtral": {"num_local_experts": 4},
    "mamba": {"state_size": 4},
    "qwen3_5_text": {
        "layer_types": ["linear_attention", "full_attention"],
        "linear_key_head_dim": 8,
        "linear_value_head_dim": 8,
        "linear_num_key_heads": 2,
        "linear_num_value_heads": 2,
    },
}


def calibrated(architecture="llama", model=None, **settings):
    model = model or tiny_model(architecture, **OTHER_KINDS.get(architecture, {}))
    policy = tiny_policy(model=model.requires_grad_(False), max_new_tokens=6)
    differentiator = Differentiator(LearnedSettings(**settings), policy, prompt_tokens=16)
    replies = sample(policy, requests(16))
    return differentiator, calibrate_space(differentiator, replies, settings.get("gates", 16), seed=0), replies[:4]


def gradients(differentiator, space, replies, edit=BASE, variants=None):
    return torch.stack(differentiator.differentiate(replies, edit, lambda _, trace: space.gradient(trace), variants))


def autograd_gradient(model, space, reply):
    """Of one unpadded pass, in a LoRA that acts on the prompt's last 17 tokens, but never its first, and the reply."""
    theta = torch.zeros(space.dim, requires_grad=True)
    acts = (torch.arange(len(reply.context) + len(reply.tokens)) >= max(1, len(reply.context) - 17))[:, None]
    with ExitStack() as hooks:
        for name, change in space.edit(theta).layers.items():

            def add(_, inputs, output, change=change):
                return output + acts * (inputs[0] @ change.down.T @ change.up[0].T)

            hooks.enter_context(model.get_submodule(name).register_forward_hook(add))
        plain_log_softmax(model, reply)[range(len(reply.tokens)), reply.tokens].sum().backward()
    return theta.grad


def assert_close_rows(found, expected):
    assert ((found - expected).norm(dim=1) < 1e-3 * expected.norm(dim=1)).all()


@pytest.mark.parametrize("architecture", [*ARCHITECTURES, *OTHER_KINDS])
def test_gradients_are_autograds(architecture):
    differentiator, space, replies = calibrated(architecture)
    assert len({block_of(layer) for layer in space.gates}) == 2
    expected = torch.stack([autograd_gradient(differentiator.policy.model, space, reply) for reply in replies])
    assert_close_rows(gradients(differentiator, space, replies), expected)


@pytest.mark.parametrize("architecture", ["llama", "gpt2", "gemma2"])
@pytest.mark.parametrize("saved_states", [False, True])
def test_prompts_of_any_length_share_a_batch(architecture, saved_states):
    model = tiny_model(architecture, num_hidden_layers=4).requires_grad_(False)
    policy = tiny_policy(model=model, tokenizer=tiny_tokenizer(chat_template=None, bos=False), max_new_tokens=6)
    differentiator = Differentiator(LearnedSettings(), policy, prompt_tokens=16)
    asked = [Request(Prompt.from_text("a" + " a" * words), seed) for words in (0, 1, 2, 16, 17, 30) for seed in (0, 1)]
    replies = sample(policy, asked)
    assert {1, 2, 3} < {len(reply.context) for reply in replies}
    assert all(reply.middle for reply in replies) == bool(policy.packed)
    replies = replies if saved_states else [replace(reply, middle=None) for reply in replies]
    space = calibrate_space(differentiator, replies, 16, seed=0)
    expected = torch.stack([autograd_gradient(model, space, reply) for reply in replies])
    assert_close_rows(gradients(differentiator, space, replies), expected)


def test_each_reply_is_differentiated_at_its_own_adapter_as_peft_runs_it(tmp_path):
    differentiator, space, replies = calibrated()
    thetas = torch.randn(2, space.dim, generator=seeded("thetas")) / 5
    merged = [
        through_peft(differentiator.policy.model, space.edit(theta), tmp_path / str(row)).merge_and_unload()
        for row, theta in enumerate(thetas)
    ]
    expected = torch.stack([autograd_gradient(merged[row % 2], space, reply) for row, reply in enumerate(replies)])
    assert_close_rows(gradients(differentiator, space, replies, space.edit(thetas), [0, 1, 0, 1]), expected)
    assert (gradients(differentiator, space, replies) - expected).norm() > 0.1 * expected.norm()


class WithoutBackward(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        return x.clone()


@pytest.mark.parametrize("architecture", ["llama", "gemma2", "gpt2"])
def test_forward_only_gives_the_last_blocks_gradient_with_no_backward_pass(architecture, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(torch.autograd, "grad", lambda *_, **__: pytest.fail("A backward pass was made."))
        differentiator, space, replies = calibrated(architecture, backward=False)
        found = gradients(differentiator, space, replies)
    assert list(space.gates) == [differentiator.layout.residual_projections[-1]]
    assert_close_rows(
        found, torch.stack([autograd_gradient(differentiator.policy.model, space, reply) for reply in replies])
    )


def test_a_model_that_allows_no_backward_pass_is_tuned_forward_only(capsys):
    model = tiny_model()
    model.model.layers[1].self_attn.o_proj.register_forward_hook(lambda _, __, output: WithoutBackward.apply(output))
    _, space, _ = calibrated(model=model)
    assert list(space.gates) == ["model.layers.1.mlp.down_proj"]
    assert "with forward passes only, since a backward pass through this model fails" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("architecture", "layers", "advice"), [("mixtral", None, "adapter.kind to steer"), ("llama", [0], "Leave adapter")]
)
def test_what_forward_passes_cannot_do_is_refused(architecture, layers, advice):
    with pytest.raises(UserError, match=advice):
        calibrated(architecture, backward=False, layers=layers)


@pytest.mark.parametrize("architecture", ["llama", "gemma2"])
@torch.no_grad()
def test_the_token_bias_moves_each_logit_by_its_embeddings_weight(architecture, tmp_path):
    differentiator, space, replies = calibrated(architecture)
    model, weights = differentiator.policy.model, torch.randn(32, generator=seeded("weights"))
    tuned = through_peft(model, space.edit(space.token_bias(weights / 1000)), tmp_path)
    change = sum((plain_log_softmax(tuned, reply) - plain_log_softmax(model, reply)).sum(dim=0) for reply in replies)
    assert torch.corrcoef(torch.stack([change, model.get_output_embeddings().weight @ weights]))[0, 1] > 0.97


@torch.no_grad()
def test_the_first_token_is_left_alone(tmp_path):
    differentiator, space, replies = calibrated()
    model, ids = differentiator.policy.model, torch.tensor([replies[0].context])
    tuned = through_peft(model, space.edit(torch.randn(space.dim, generator=seeded("theta"))), tmp_path)
    change = (tuned(ids).logits - model(ids).logits)[0].norm(dim=1)
    assert change[0] < 1e-3 * change[1:].min()


def test_the_directions_for_an_optimizer_are_the_gradients_largest_parts():
    _, space, _ = calibrated(gates=2)
    theta = torch.randn(space.dim, generator=seeded("theta"))
    whole, two = (principal_directions(space, theta, count) for count in (2 * len(space.gates), 2))
    parts = torch.cat([basis.core.flatten(1) for basis in whole.values()], dim=1)
    torch.testing.assert_close(parts.sum(dim=0) / parts.sum(dim=0).norm(), theta / theta.norm())
    assert parts.norm(dim=1).diff().max() <= 0
    torch.testing.assert_close(torch.cat([basis.core.flatten(1) for basis in two.values()], dim=1), parts[:2])


@torch.no_grad()
def test_long_replies_get_a_direction_that_favours_stopping_later_in_the_reply(tmp_path):
    policy = tiny_policy(model=tiny_model().requires_grad_(False), max_new_tokens=96)
    replies = sample(policy, requests(32))
    space = calibrate_space(Differentiator(LearnedSettings(), policy, prompt_tokens=16), replies, 16, seed=0)
    tuned = through_peft(policy.model, space.edit(space.token_bias(space.stop_weights / 10, gate=1)), tmp_path)
    change = torch.cat([plain_log_softmax(tuned, reply) - plain_log_softmax(policy.model, reply) for reply in replies])
    late = torch.cat([torch.arange(len(reply.tokens)) >= 32 for reply in replies])
    rise = change[late].mean(dim=0) - change[~late].mean(dim=0)
    assert rise.argmax() in policy.template.stop_ids
    assert calibrated()[1].stop_weights is None
