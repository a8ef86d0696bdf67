# accelerate launch scripts/tune_adapter.py --config recipes/fifty_clicks.yaml
#
# Lets you pick the more cheerful reply, on a page whose link the run prints. Change the criterion to teach your own.
# It takes 50 clicks to tune, and 32 more for the held-out test.
model: openai-community/gpt2
data: {path: demo/openings.txt, held_out: 32}
judge:
  kind: human
  criterion: The better reply is the more cheerful one.
generation: {max_new_tokens: 32, temperature: 0.7}
budget: {judge_calls: 50}
replay: {rounds: 2}
verdict_tr: {extra_replies: 512}  # The model writes these while you read.
output_dir: runs/fifty_clicks
