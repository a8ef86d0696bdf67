# accelerate launch scripts/tune_adapter.py --config recipes/local_judge.yaml
#
# Lets a language model on this machine pick the more cheerful reply. This judge has not been run from the hub.
# Small models judge badly, so measure it, or your own --judge.model, first with: rlhfcomp check-judge
model: openai-community/gpt2
data: {path: demo/openings.txt, held_out: 32}
judge:
  kind: local
  model: Qwen/Qwen2.5-1.5B-Instruct
  criterion: The better reply is the more cheerful one.
generation: {max_new_tokens: 32, temperature: 0.7}
budget: {judge_calls: 256}  # Two calls for each pair, one in each order.
output_dir: runs/local_judge
