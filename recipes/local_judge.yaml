# accelerate launch scripts/tune_adapter.py --config recipes/local_judge.yaml
#
# Lets a language model on this machine pick the more cheerful reply. The demo model is the judge so that
# this runs with no hub, but it is too small to follow a criterion, and the run will say so. Name a larger
# instruction-tuned model with --judge.model, and measure it first with: rlhfcomp check-judge
model: demo
data: {path: demo/prompts.txt, held_out: 32}
judge:
  kind: local
  model: demo
  criterion: The better reply is the more cheerful one.
generation: {max_new_tokens: 32, temperature: 0.7}
budget: {judge_calls: 256}  # Two calls for each pair, one in each order.
output_dir: runs/local_judge
