# accelerate launch scripts/tune_adapter.py --config recipes/comparison_tr.yaml
#
# The paper's ComparisonTR on a small adapter of GPT-2. Add --optimizer.method lazy-tr for the lazy version.
model: openai-community/gpt2
data: {path: demo/openings.txt, held_out: 64}
judge: {kind: function, function: demo/rewards.py:score}
adapter: {kind: steer, dim: 12}
replay: {rounds: 1}
optimizer: {method: comparison-tr, radius: 3.0}
generation: {max_new_tokens: 16, temperature: 0.7}
budget: {judge_calls: 256, comparisons: 10000}
output_dir: runs/comparison_tr
