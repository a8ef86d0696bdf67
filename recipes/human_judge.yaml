# accelerate launch scripts/tune_adapter.py --config recipes/human_judge.yaml
#
# Lets you pick the more cheerful reply, on a page whose link the run prints.
# It takes at most 160 clicks: 128 for tuning, and 32 for the held-out test.
model: openai-community/gpt2
data: {path: demo/openings.txt, held_out: 32}
judge:
  kind: human
  criterion: The better reply is the more cheerful one.
generation: {max_new_tokens: 32, temperature: 0.7}
budget: {judge_calls: 128}
output_dir: runs/human_judge
