import torch

from rlhfcomp.methods.verdict_tr import tone
from tests.support.models import tiny_model, tiny_tokenizer
from tests.support.policies import tiny_policy


@torch.no_grad()
def test_the_directions_tell_describing_words_apart_but_not_common_ones():
    """Three columns of the head change no prediction, so any differences between tokens can be planted in them."""
    model, tokenizer = tiny_model(tie_word_embeddings=False), tiny_tokenizer()
    model.model.norm.weight[:3] = 0
    predicted = [
        (model(torch.tensor([tokenizer(text).input_ids])).logits[0] / 0.8).softmax(1) for text in tone._OPENINGS
    ]
    head = model.lm_head.weight
    describing, common = (
        torch.isin(torch.arange(len(head)), torch.cat(rows).mean(dim=0).topk(len(head) // 8).indices)
        for rows in ([each[-1:] for each in predicted], predicted)
    )
    signs = torch.randn(len(head), 3, generator=torch.Generator().manual_seed(0)).sign()
    head[:, :3] = 20 * signs * torch.stack([describing & ~common, describing | common, ~describing], dim=1)

    only_describing, also_common, others = tone.tone_directions(tiny_policy(model=model))[:3].norm(dim=1)
    assert only_describing > 1.5 * also_common
    assert only_describing > 3 * others
